"""A molecule's atoms, from the config's text or, through ASE, from an xyz file with all that it states."""

import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scelab.core.arrays import Array
from scelab.errors import InputError, optional
from scelab.files.text import read_text, with_plain_numbers

BONDED, TOUCHING = 1.25, 3.0
"""Atoms are bonded within this many times their covalent radii. One that is closer than TOUCHING angstrom to a
periodic image of its molecule is in a condensed phase."""
KEY = r"(?i)\b(?:{})\s*[=:]?\s*[\"']?([-+]?\d+(?:\.\d*)?)([-+](?!\w))?"
UNIT = r"(?i)(?:\bunits?\s*[=:]?\s*[\"']?|\b(?:coordinates|geometry|positions|lengths)\s+in\s+)"
UNITS = {
    "bohr": rf"{UNIT}(a\.?u\b|atomic)|(?<![/\w])bohrs?\b",
    "angstrom": rf"{UNIT}ang|(?<![/\w])angstroms?\b",
    "another unit": rf"{UNIT}[np]m\b",
}


@dataclass(frozen=True)
class Geometry:
    """`labels` are elements, or `ghost-` and an element. Lengths are as written. `cell` has a row for each period."""

    labels: list[str]
    places: Array
    comment: str = ""
    cell: Array = field(default_factory=lambda: np.zeros((0, 3)))
    columns: dict[str, Array] = field(default_factory=dict)


def element_of(label: str) -> str | None:
    """From `O`, `o1`, `8` or `ghost-O`."""
    elements = optional("pyscf.data.elements", "A molecule").ELEMENTS
    match = re.fullmatch(r"(ghost[-_:]?|x-)?(?:([a-z]{1,2})[-_]?\d*|(\d{1,2}))", label.lower())
    element = match and (match[2].title() if match[2] else elements[int(match[3])])
    return f"{'ghost-' if match[1] else ''}{element}" if match and element in elements[1:] else None


def _atom(words: list[str]) -> tuple[str, list[float]]:
    try:
        element, place = element_of(words[0]), [float(word) for word in words[1:]]
    except (ValueError, IndexError):
        element, place = None, []
    if not (element and len(place) == 3 and all(abs(coordinate) < 1e4 for coordinate in place)):
        raise InputError(f"`{' '.join(words):.60}` is not an atom. Write an element and x, y, z, as in `H 0 0 0.74`.")
    return element, place


def _checked(rows: list[list[str]]) -> tuple[list[str], Array]:
    atoms = [_atom(words) for words in rows]
    if all(label.startswith("ghost") for label, _ in atoms):
        raise InputError("The molecule has no atoms. Give `molecule.atoms`, as in `H 0 0 0; H 0 0 0.74`.")
    return [label for label, _ in atoms], np.array([place for _, place in atoms])


def parse_atoms(text: str) -> Geometry:
    """PySCF would evaluate this text as Python."""
    return Geometry(*_checked([line.replace(",", " ").split() for line in re.split(r"[;\n]", text) if line.strip()]))


def read_xyz(path: Path) -> Geometry:
    extxyz = optional("ase.io.extxyz", "An xyz file")
    count, comment, body = [*read_text(path, 2**22).strip().split("\n", 2), "", ""][:3]
    lines = [line for line in with_plain_numbers(body).split("\n") if line.strip()]

    def header(_: str) -> dict[str, Any]:
        """Elements are read as free labels, since ASE knows neither `O1` nor ghost atoms."""
        spelled = re.sub(r"(?i)\b(lattice|properties)\s*=", lambda key: f"{key[1].title()}=", comment)
        keys = extxyz.key_val_str_to_dict(spelled) if re.search(r"\b(Lattice|Properties)=", spelled) else {}
        keys["Properties"] = keys.get("Properties", "species:S:1:pos:R:3").replace("species:", "label:")
        return {name: keys[name] for name in ("Lattice", "Properties", "pbc") if name in keys}

    try:
        text = io.StringIO("\n".join([count, "header", *lines, ""]))
        (atoms,) = extxyz.read_xyz(text, index=slice(None), properties_parser=header)
        if len(lines) != len(atoms) + sum(line.lstrip().startswith("VEC") for line in lines):
            raise ValueError
    except Exception:
        raise InputError(
            f"{path} starts with {count.strip()!r:.20} and has {len(lines)} lines of atoms, which are not one geometry "
            "in xyz format. Give the number of atoms, a comment line, then an element and x, y, z for each atom."
        ) from None
    labels = atoms.arrays.get("label", atoms.numbers)
    rows = [[str(label), *map(str, place)] for label, place in zip(labels, atoms.positions, strict=True)]
    columns = atoms.arrays | getattr(atoms.calc, "results", {})
    return Geometry(*_checked(rows), comment, np.array(atoms.cell)[atoms.pbc], columns)


def stated_keys(geometry: Geometry, given: set[str]) -> dict[str, Any]:
    """The `units`, `charge` and `spin` that a file states. What is unclear is refused, unless the key is `given`."""
    comment, stated = geometry.comment, dict[str, Any]()

    def number(keys: str, *columns: str) -> float | None:
        if match := re.search(KEY.format(keys), comment):
            return float(match[1]) * (-1 if match[2] == "-" else 1)
        return next(
            (round(float(geometry.columns[name].sum()), 1) for name in columns if name in geometry.columns), None
        )

    def unclear(key: str) -> None:
        if key not in given:
            raise InputError(
                f"The geometry, titled `{comment.strip():.80}`, is unclear on its {key}. Set `molecule.{key}`."
            )

    units = [name for name, words in UNITS.items() if re.search(words, comment)]
    if units in (["bohr"], ["angstrom"]):
        stated["units"] = units[0]
    elif units:
        unclear("units")
    if re.fullmatch(r"\s*[-+]?\d\s+[1-9]\s*", comment) and comment.split() != ["0", "1"]:
        unclear("charge")  # Often a charge and a multiplicity.
        unclear("spin")
    charge = number("charge|total_charge|net_charge|chrg", "initial_charges", "charges", "charge")
    multiplicity, spin = number("multiplicity|spin_multiplicity|mult"), number("spin")
    unpaired = number("unpaired|uhf|magmom", "initial_magmoms", "magmoms")
    if multiplicity is not None:
        unpaired = multiplicity - 1
    elif spin is not None:
        # Programs mean 2S or 2S + 1 by this word, and the number of electrons tells which.
        from pyscf import gto

        odd = (sum(map(gto.charge, geometry.labels)) - (charge or 0)) % 2
        unpaired = 2 * spin if spin % 1 else spin - (spin - odd) % 2
    for key, value, least in (("charge", charge, -1000), ("spin", unpaired, 0)):
        if value is not None and value % 1 == 0 and least <= value <= 1000:
            stated[key] = int(value)
        elif value is not None:
            unclear(key)
    return stated


def joined(geometry: Geometry, angstroms: float) -> Array:
    """The places, each at the periodic image that is nearest to the rest. A unit of length is so many `angstroms`."""
    from ase.data import atomic_numbers, covalent_radii
    from ase.geometry import find_mic
    from ase.neighborlist import primitive_neighbor_list
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    places, periods = geometry.places * angstroms, len(geometry.cell)
    cell, periodic = np.pad(geometry.cell * angstroms, ((0, 3 - periods), (0, 0))), np.arange(3) < periods
    if not np.isfinite(cell).all() or np.linalg.matrix_rank(cell) < periods:
        raise InputError("The geometry is periodic, and its `Lattice` is missing or flat. Correct or remove it.")
    steps, lengths = find_mic((places - places[:, None]).reshape(-1, 3), cell, periodic)
    order, parents = breadth_first_order(minimum_spanning_tree(lengths.reshape(len(places), -1) + 1), 0, False)
    for atom in order[1:]:
        places[atom] = places[parents[atom]] + steps[parents[atom] * len(places) + atom]
    radii = covalent_radii[[atomic_numbers[label.removeprefix("ghost-")] for label in geometry.labels]]
    reach = np.maximum(BONDED * radii, TOUCHING / 2)
    tiny = np.linalg.norm(cell[:periods], axis=1).min() < TOUCHING
    if tiny or primitive_neighbor_list("S", periodic, cell, places, reach.tolist()).any():
        raise InputError(
            "The geometry is periodic: its atoms touch their own images, as in a crystal or a liquid. scelab has no "
            'periodic cells. To take these atoms alone as a molecule, put pbc="F F F" in the file.'
        )
    return places / angstroms
