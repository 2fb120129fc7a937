"""A molecule's atoms, and the text that lists them as coordinates or as a Z-matrix."""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scelab.chemistry.elements import GHOST, atomic_number, element_of, is_dummy, nuclear_charge
from scelab.errors import InputError
from scelab.inputs.geometries.zmatrices import zmatrix_places
from scelab.model.arrays import Array

BONDED = 1.25
"""Two atoms are bonded within this many times the sum of their covalent radii."""
TOUCHING = 3.0
"""An atom within this many angstrom of a periodic image of its molecule is in a condensed phase."""
LEAST_STATED = {"charge": -1000, "spin": 0}
MOST_STATED = 1000


class Statement(NamedTuple):
    """What a file says about one of the keys `units`, `charge` and `spin`."""

    key: str
    value: int | str | None
    """None if the file speaks of the key without giving a value that can be used."""
    source: str = "The geometry file"
    """The subject of a sentence that tells the user where this was read."""


def whole_statement(key: str, number: float | None, source: str) -> Statement:
    """Return a statement of `charge` or `spin`, with no value unless the number can be one."""
    if number is None or number % 1 or not LEAST_STATED[key] <= number <= MOST_STATED:
        return Statement(key, None, source)
    return Statement(key, int(number), source)


@dataclass(frozen=True)
class Geometry:
    """The atoms of a molecule, with all else that their source says about it."""

    labels: list[str]
    """Each of these is an element, or `ghost-` and an element."""
    places: Array
    """These are the coordinates in the unit that they were written in."""
    cell: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """This has a row for each direction in which the geometry is periodic."""
    statements: tuple[Statement, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def protons(self) -> int:
        """The number of electrons that makes the molecule neutral."""
        return sum(map(nuclear_charge, self.labels))

    def stating(self, *statements: Statement) -> "Geometry":
        """Return a copy with more statements."""
        return replace(self, statements=(*self.statements, *statements))


def parse_atoms(text: str) -> Geometry:
    """Read atoms from a config's text, which PySCF would evaluate as Python."""
    lines = [line.replace(",", " ") for line in re.split(r"[;\n]", with_attached_colons(text))]
    rows = [line.split() for line in lines if line.strip()]
    starts_without_place = rows and len(rows[0]) == 1
    if not (starts_without_place and (element_of(rows[0][0]) or is_dummy(rows[0][0]))):
        return geometry_of_rows(rows)
    geometry = geometry_of(*zmatrix_places(rows))
    if len(rows) == 1:
        return geometry
    note = "The geometry was read as a Z-matrix, with angles in degrees."
    return Geometry(geometry.labels, geometry.places, notes=(note, *geometry.notes))


def with_attached_colons(text: str) -> str:
    """Return lines of atoms with ORCA's mark of a ghost, as in `Ne :`, joined to its label."""
    return re.sub(r"(?<=\w)[ \t]+:(?=\s)", ":", text)


def geometry_of(labels: list[str], places: Array) -> Geometry:
    """Return the geometry of labelled places, once each has been checked to be an atom."""
    rows = [[str(label), *map(str, place)] for label, place in zip(labels, places, strict=True)]
    return geometry_of_rows(rows)


def geometry_of_rows(rows: list[list[str]]) -> Geometry:
    """Return the geometry of rows that each hold a label and x, y, z, without its dummy atoms."""
    atoms = [_atom(words) for words in rows if not is_dummy(words[0])]
    if all(label.startswith(GHOST) for label, _ in atoms):
        raise InputError(
            "The molecule has no atoms. Give `molecule.atoms`, as in `H 0 0 0; H 0 0 0.74`."
        )
    dummies = len(rows) - len(atoms)
    notes = (f"Dummy atoms were left out: {dummies}.",) if dummies else ()
    return Geometry(
        [label for label, _ in atoms], np.array([place for _, place in atoms]), notes=notes
    )


def _atom(words: list[str]) -> tuple[str, list[float]]:
    """Return the element and the coordinates in a row's words, and refuse a row that is no atom."""
    try:
        element = element_of(words[0])
        place = [float(word) for word in words[1:]]
    except (ValueError, IndexError):
        element = None
        place = []
    if not (element and len(place) == 3 and all(abs(coordinate) < 1e4 for coordinate in place)):
        raise InputError(
            f"`{' '.join(words):.60}` is not an atom. Write an element and x, y, z, as in `H 0 0"
            " 0.74`, or `ghost-H 0 0 0.74` for a ghost atom."
        )
    return element, place


def joined(geometry: Geometry, angstroms: float) -> Array:
    """Return the atoms' places, each at the periodic image that is nearest to the rest.

    The geometry's unit of length is this many `angstroms`. A crystal or a liquid is refused.
    """
    from ase.data import covalent_radii
    from ase.geometry import find_mic
    from ase.neighborlist import primitive_neighbor_list
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    places = geometry.places * angstroms
    periods = len(geometry.cell)
    cell = np.pad(geometry.cell * angstroms, ((0, 3 - periods), (0, 0)))
    periodic = np.arange(3) < periods
    if not np.isfinite(cell).all() or np.linalg.matrix_rank(cell) < periods:
        raise InputError(
            "The geometry is periodic, and its `Lattice` is missing or flat. Correct or remove it."
        )
    steps, lengths = find_mic((places - places[:, None]).reshape(-1, 3), cell, periodic)
    tree = minimum_spanning_tree(lengths.reshape(len(places), -1) + 1)  # A zero would be no edge.
    order, parents = breadth_first_order(tree, 0, directed=False)
    for atom in order[1:]:
        places[atom] = places[parents[atom]] + steps[parents[atom] * len(places) + atom]
    radii = covalent_radii[[atomic_number(label) for label in geometry.labels]]
    reach = np.maximum(BONDED * radii, TOUCHING / 2)
    tiny = np.linalg.norm(cell[:periods], axis=1).min() < TOUCHING
    if tiny or primitive_neighbor_list("S", periodic, cell, places, reach.tolist()).any():
        raise InputError(
            "The geometry is periodic: its atoms touch their own images, as in a crystal or a"
            " liquid. scelab has no periodic cells. To take these atoms alone as a molecule, remove"
            ' the cell, or put pbc="F F F" in an xyz file.'
        )
    return places / angstroms
