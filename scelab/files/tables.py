"""Tables of values on sites, and cost matrices."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
from scipy.constants import physical_constants

from scelab.errors import InputError
from scelab.files.delimited import Sheet, read_sheet
from scelab.files.text import read_arrays
from scelab.model.arrays import Array, frozen

BOHR_PER_ANGSTROM = 1e-10 / physical_constants["Bohr radius"][0]
NAMES = {name: name for name in ("x", "y", "z", "density", "weight", "potential")}
NAMES |= {"rho": "density", "weights": "weight", "v": "potential"}
ATOMIC = ("bohr", "a0", "au", "a.u.", "hartree", "ha", "eh")
LENGTHS = dict.fromkeys(ATOMIC[:4], "bohr") | dict.fromkeys(("angstrom", "ang", "å", "a", "ångström"), "angstrom")
HEADING = re.compile(r"([a-z]+)(?:\s*[(\[/_]\s*([^)\]]*?)\s*[)\]]?)?")


@dataclass(frozen=True, eq=False)
class Table:
    """`points` (L, d) in `units`, if the header gives any, and `values` (L) of the `quantity` named."""

    points: Array
    values: Array
    quantity: str
    units: str | None = None


def is_numpy(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy")


def read_table(path: Path, quantities: tuple[str, ...]) -> Table:
    """Coordinates and one of `quantities`. Without a header, the last column is the first of those."""
    if is_numpy(path):
        return _read_cloud(path, quantities[-1])
    sheet = read_sheet(path)
    header = _header(sheet)
    if header is None:
        blank = min(next(place for place, field in enumerate(row) if field) for row in sheet.rows)
        if sheet.width - blank > 4:
            raise InputError(f"{path} has {sheet.width} columns. Add a header that names x (y, z) and {quantities[0]}.")
        numbers = sheet.numbers(list(range(blank, sheet.width)), sheet.width)
        return Table(numbers[:, :-1], numbers[:, -1], quantities[0])

    found = [(place, *_heading(field)) for place, field in enumerate(header)]
    names = [name for _, name, _ in found if name in ("x", "y", "z", *quantities)]
    axes, values = sorted(name for name in names if name in "xyz"), [name for name in names if name in quantities]
    if not axes or len(values) != 1 or len(set(axes)) < len(axes):
        raise InputError(
            f"{path} has the columns {', '.join(header):.200}. "
            f"It needs x (y, z) and exactly one of {', '.join(quantities)}, each once."
        )
    columns = {name: (place, unit) for place, name, unit in found if name}
    units = {LENGTHS.get(columns[axis][1], "?") for axis in axes if columns[axis][1]}
    if "?" in units or len(units) > 1 or (values == ["potential"] and columns["potential"][1] not in ("", *ATOMIC)):
        raise InputError(
            f"{path} has the columns {', '.join(header):.200}. "
            "Give lengths in bohr or angstrom, all alike, and energies in hartree."
        )
    numbers = sheet.numbers([columns[name][0] for name in (*axes, *values)], len(header))
    return Table(numbers[:, :-1], numbers[:, -1], values[0], units.pop() if units else None)


def _heading(field: str) -> tuple[str, str]:
    """A column's name, if it is one that we know, and its unit."""
    match = HEADING.fullmatch(field.lower())
    return (NAMES.get(match[1], ""), match[2] or "") if match else ("", "")


def _header(sheet: Sheet) -> list[str] | None:
    """The last line above the data that names columns. numpy.savetxt makes it a comment, with its own spacing."""
    for comment, fields in reversed(_with_units_joined(sheet.preamble)):
        unsplit = len(fields) == 1
        if unsplit:
            fields = re.split(r"\s*[,;]\s*|\s+(?![(\[])", fields[0])
        elif sheet.separator == " ":
            fields = [field.strip(",;") for field in fields]
        known = sum(bool(_heading(field)[0]) for field in fields)
        if unsplit and not comment and known < 2:
            continue
        if len(fields) == sheet.width and (known or not comment) and (known >= 2 or not comment or len(fields) == 2):
            return fields
        if known >= 2 and (known == len(fields) or (sheet.separator != " " and not comment)):
            return fields
    return None


def _with_units_joined(preamble: list[tuple[bool, list[str]]]) -> list[tuple[bool, list[str]]]:
    """Some programs put the units in a row of their own, below the names."""
    if len(preamble) < 2 or preamble[-1][0]:
        return preamble
    (comment, names), (_, units) = preamble[-2:]
    known = [sum(bool(_heading(field)[0]) for field in row) for row in (names, units)]
    if known[0] < 2 or known[1] or len(units) > len(names):
        return preamble
    pairs = zip_longest(names, (unit.strip("()[]-") for unit in units))
    return [*preamble[:-2], (comment, [f"{name} ({unit})" if unit else name for name, unit in pairs])]


def _read_cloud(path: Path, quantity: str) -> Table:
    arrays, name = read_arrays(path), "weights" if quantity == "weight" else quantity
    if not {"points", name} <= set(arrays):
        raise InputError(
            f"{path} holds {', '.join(arrays) or 'nothing':.200}. It needs the arrays `points` and `{name}`."
        )
    points, values = frozen(arrays["points"], "points"), frozen(arrays[name], name)
    if points.ndim not in (1, 2) or values.shape != points.shape[:1]:
        raise InputError(f"In {path}, `points` is {points.shape} and `{name}` {values.shape}. Give (L, d) and (L).")
    return Table(points if points.ndim == 2 else points[:, None], values, quantity)


def read_matrix(path: Path) -> Array:
    if is_numpy(path):
        arrays = read_arrays(path)
        if len(arrays) != 1:
            raise InputError(f"{path} holds {len(arrays)} arrays. Save the cost matrix alone.")
        return arrays.popitem()[1]
    sheet = read_sheet(path)
    for site, row in enumerate(sheet.rows):
        if site < len(row):
            row[site] = "0"  # The diagonal is ignored, and is often written as inf.
    return sheet.numbers(list(range(sheet.width)), sheet.width)


def write_table(path: Path, points: Array, columns: dict[str, Array]) -> None:
    header = ",".join([*"xyz"[: points.shape[1]], *columns])
    np.savetxt(path, np.column_stack([points, *columns.values()]), "%.17g", ",", header=header, comments="")
