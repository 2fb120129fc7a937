"""What a table's columns are called, and what the text above them says."""

import re
from itertools import zip_longest

from scelab.inputs.tables.delimited import Sheet

NAMES = {name: name for name in ("x", "y", "z", "r", "density", "weight", "potential")}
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
"""These give way to a column that spells its name out."""
ATOMIC = ("bohr", "a0", "au", "a.u.", "hartree", "ha", "eh")
LENGTHS = dict.fromkeys((*ATOMIC[:4], "bohrs"), "bohr")
LENGTHS |= dict.fromkeys(
    ("angstrom", "angstroms", "angstroem", "ang", "å", "a", "ångström"), "angstrom"
)
HEADING = re.compile(
    r"([^\W\d_]+(?: density)?)(?:\([xyzr, ]+\))?(?:\s*(?:[(\[/_.]| in )\s*([^)\]]*?)\s*[)\].]?)?"
)
UNNAMED = re.compile(
    r"|(v|x|var|col|column|unnamed:|spalte) ?\d+|[a-e](\([xy]\d?\))?|\[,\d\]", re.IGNORECASE
)
"""What R, MATLAB, Excel and Origin call a column that has no name."""
MENTIONS = {
    "angstrom": r"[aå]ngstr(o|oe|ö)ms?\b|\bang\b|(?<!\w)å(?!\w)",
    "bohr": r"\bbohrs?\b|\ba\.u\.|atomic units",
    "another length": r"\b(nm|pm|nanomet(er|re)s?|picomet(er|re)s?)\b",
    "another energy": r"\b(m?ev|ry|rydbergs?|kcal|kj)\b",
    "radial": r"\bradial\b|\b(rho|n)\s*\(r\)|4\s*\*?\s*pi\s*\*?\s*r",
}


def heading(field: str) -> tuple[str, str]:
    """A column's name, if it is one that we know, and its unit."""
    text = " ".join(field.lower().split())
    for spelling, plain in (
        ("electron_density", "density"),
        ("v_ext", "v"),
        ("a.u.", "au"),
        ("a.u", "au"),
    ):
        text = text.replace(spelling, plain)
    match = HEADING.fullmatch(text)
    return (NAMES.get(match[1], ""), (match[2] or "").strip(".")) if match else ("", "")


def mentions(sheet: Sheet) -> set[str]:
    text = " ".join(sheet.remarks).lower()
    return {
        what
        for what, pattern in MENTIONS.items()
        if re.search(pattern, re.sub(r"\d:\d\d(:\d\d)? *pm", "", text))
    }


def header_of(sheet: Sheet) -> list[str] | None:
    """The last line above the data that names columns. numpy.savetxt makes it a comment, with its
    own spacing.
    """
    for comment, fields in reversed(_with_units_joined(sheet.preamble)):
        unsplit = len(fields) == 1
        if unsplit:
            fields = re.split(r"\s*[,;]\s*(?![^(]*\))|\s+(?![(\[])", fields[0])
        elif sheet.separator == " ":
            fields = [field.strip(",;") for field in fields]
        known = sum(bool(heading(field)[0]) for field in fields)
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
    """Some programs put the units in a row of their own below the names, and Origin a row of
    comments below that.
    """
    for at in (-2, -3):
        if len(preamble) < -at:
            break
        comment, names = preamble[at]
        remark, units = preamble[at + 1]
        known = [sum(bool(heading(field)[0]) for field in row) for row in (names, units)]
        if known[0] >= 2 and not known[1] and len(units) <= len(names) and (comment or not remark):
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
