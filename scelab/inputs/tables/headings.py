"""What a table's columns are called, and what the text above them says."""

import re
from itertools import zip_longest
from typing import NamedTuple

from scelab.inputs.tables.delimited import Sheet

NAMES = {name: name for name in ("x", "y", "z", "r", "density", "weight", "potential")}
"""These are the known names of columns, by each of their spellings."""
NAMES |= dict.fromkeys(("rho", "dens", "electron density", "\N{GREEK SMALL LETTER RHO}"), "density")
NAMES |= {
    "n": "n",
    "weights": "weight",
    "w": "w",
    "v": "potential",
    "vext": "potential",
    "radius": "r",
}
WEAK = {"n": "density", "w": "weight"}
"""These short names give way to a column that spells its name out."""
ATOMIC_LENGTHS = ("bohr", "a0", "au", "a.u.")
"""These are the spellings of the atomic unit of length."""
ATOMIC_ENERGIES = ("hartree", "ha", "eh")
"""These are the spellings of the atomic unit of energy."""
ATOMIC = ATOMIC_LENGTHS + ATOMIC_ENERGIES
"""A potential's heading may give any of these units."""
LENGTHS = dict.fromkeys((*ATOMIC_LENGTHS, "bohrs"), "bohr")
"""These are the units of length, by each of their spellings."""
LENGTHS |= dict.fromkeys(
    ("angstrom", "angstroms", "angstroem", "ang", "å", "a", "ångström"), "angstrom"
)
HEADING = re.compile(
    r"([^\W\d_]+(?: density)?)(?:\([xyzr, ]+\))?(?:\s*(?:[(\[/_.]| in )\s*([^)\]]*?)\s*[)\].]?)?"
)
"""This pattern splits a heading into its name and its unit."""
UNNAMED = re.compile(
    r"|(v|x|var|col|column|unnamed:|spalte) ?\d+|[a-e](\([xy]\d?\))?|\[,\d\]", re.IGNORECASE
)
"""This pattern finds what R, MATLAB, Excel and Origin call a column that has no name."""
MENTIONS = {
    "angstrom": r"[aå]ngstr(o|oe|ö)ms?\b|\bang\b|(?<!\w)å(?!\w)",
    "bohr": r"\bbohrs?\b|\ba\.u\.|atomic units",
    "another length": r"\b(nm|pm|nanomet(er|re)s?|picomet(er|re)s?)\b",
    "another energy": r"\b(m?ev|ry|rydbergs?|kcal|kj)\b",
    "radial": r"\bradial\b|\b(rho|n)\s*\(r\)|4\s*\*?\s*pi\s*\*?\s*r",
}
"""These patterns find what the text above a table says about its units and its kind."""


class Heading(NamedTuple):
    """A column's `name`, which is empty unless it is a known one, and its `unit`, if it has one."""

    name: str
    unit: str


def heading(field: str) -> Heading:
    """Return the name and the unit that a field of a header gives its column."""
    text = " ".join(field.lower().split())
    for spelling, plain in (
        ("electron_density", "density"),
        ("v_ext", "v"),
        ("a.u.", "au"),
        ("a.u", "au"),
    ):
        text = text.replace(spelling, plain)
    match = HEADING.fullmatch(text)
    if not match:
        return Heading("", "")
    return Heading(NAMES.get(match[1], ""), (match[2] or "").strip("."))


def _count_known(fields: list[str]) -> int:
    """Return how many of the fields are known names of columns."""
    return sum(bool(heading(field).name) for field in fields)


def mentions(sheet: Sheet) -> set[str]:
    """Return the entries of MENTIONS that the text around a table's numbers has."""
    text = " ".join(sheet.remarks).lower()
    without_times = re.sub(r"\d:\d\d(:\d\d)? *pm", "", text)  # That pm is no picometre.
    return {what for what, pattern in MENTIONS.items() if re.search(pattern, without_times)}


def header_of(sheet: Sheet) -> list[str] | None:
    """Return the fields of the last line above the data that names columns, if there is one.

    It may be a comment with its own spacing, as `numpy.savetxt` writes it.
    """
    for comment, fields in reversed(_with_units_joined(sheet.preamble)):
        unsplit = len(fields) == 1
        if unsplit:
            fields = re.split(r"\s*[,;]\s*(?![^(]*\))|\s+(?![(\[])", fields[0])
        elif sheet.separator == " ":
            fields = [field.strip(",;") for field in fields]
        known = _count_known(fields)
        if len(fields) > 1 and all(UNNAMED.fullmatch(field) for field in fields):
            continue
        if unsplit and not comment and known < 2:
            continue
        if (
            len(fields) == sheet.width
            and (known or not comment)
            and (known >= 2 or not comment or len(fields) == 2)
        ):
            return fields
        if known >= 2 and (known == len(fields) or (sheet.separator != " " and not comment)):
            return fields
    return None


def _with_units_joined(preamble: list[tuple[bool, list[str]]]) -> list[tuple[bool, list[str]]]:
    """Return the lines above the data, with any row of units joined to the names above it.

    Some programs put the units in a row of their own, and Origin puts a row of comments below that.
    """
    for at in (-2, -3):
        if len(preamble) < -at:
            break
        comment, names = preamble[at]
        remark, units = preamble[at + 1]
        if (
            _count_known(names) >= 2
            and not _count_known(units)
            and len(units) <= len(names)
            and (comment or not remark)
        ):
            if remark and (
                len(units) != len(names)
                or units[0].strip("()[]").lower() not in (*LENGTHS, "nm", "pm")
            ):
                break
            pairs = zip_longest(names, (unit.strip("()[]-") for unit in units))
            return [
                *preamble[:at],
                (comment, [f"{name} ({unit})" if unit else name for name, unit in pairs]),
            ]
    return preamble
