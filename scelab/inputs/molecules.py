"""A config's `molecule`: its geometry, and what the geometry file states besides."""

import re
from pathlib import Path

from scipy.spatial import KDTree

from scelab.chemistry.assembly import MoleculeRecipe
from scelab.chemistry.elements import GHOST
from scelab.errors import InputError, optional
from scelab.inputs.config import Config, MoleculeSection
from scelab.inputs.formats import GEOMETRY_FORMATS
from scelab.inputs.geometries.atoms import Geometry, joined, parse_atoms
from scelab.inputs.geometries.structures import read_geometry
from scelab.inputs.reading import BOHR_PER_ANGSTROM

CLOSEST_ATOMS = 0.1
"""Atoms that are closer than this many bohr show a mistake in the geometry or its unit."""


def with_stated_keys(config: Config, folder: Path) -> Config:
    """Return the config, with what its geometry file states in place of the defaults."""
    section = config.molecule
    if not (section and section.file):
        return config
    stated = dict(_geometry(section, folder).stated)
    if "charge" in section.model_fields_set and section.charge != stated.get("charge", 0):
        stated.pop("spin", None)  # It is the spin of another ion.
    taken = {key: value for key, value in stated.items() if key not in section.model_fields_set}
    return config.model_copy(update={"molecule": section.model_copy(update=taken)})


def _geometry(section: MoleculeSection, folder: Path) -> Geometry:
    """Return the atoms of the section, from its geometry file or from its own text."""
    if section.file:
        return read_geometry(folder / section.file, section.model_fields_set)
    if re.fullmatch(r"[^\s;]{1,200}\.[A-Za-z]\w*", section.atoms):
        raise InputError(
            f"`{section.atoms}` is not a kind of geometry file that scelab reads:"
            f" {', '.join(GEOMETRY_FORMATS)}. Convert it, as with `ase convert {section.atoms}"
            " geometry.xyz`."
        )
    return parse_atoms(section.atoms)


def bohr_per_unit(units: str) -> float:
    """Return the length in bohr of a config's unit, which is `angstrom` or `bohr`."""
    return BOHR_PER_ANGSTROM if units == "angstrom" else 1.0


def read_molecule(
    section: MoleculeSection, folder: Path, has_marginal: bool = False
) -> MoleculeRecipe:
    """Return the molecule that a config's section describes. Its files are in `folder`."""
    optional("pyscf.gto", "A `molecule`")
    geometry = _geometry(section, folder)
    places = geometry.places
    scale = bohr_per_unit(section.units)
    notes = list(geometry.notes)
    for key, value in geometry.stated.items():
        used = getattr(section, key)
        outcome = "which was used" if used == value else f"but the config makes it {used}"
        notes.append(
            f"The geometry file gives `{key}` as {value}{' unpaired' * (key == 'spin')}, {outcome}."
        )
    if len(geometry.cell):
        places = joined(geometry, scale / BOHR_PER_ANGSTROM)
        notes.append(
            "The geometry is in a periodic box. It was joined in one piece, and is solved without"
            " its images."
        )
    is_real = [not label.startswith(GHOST) for label in geometry.labels]
    if KDTree(scale * places[is_real]).query_pairs(CLOSEST_ATOMS):
        raise InputError(
            f"Two atoms are less than {CLOSEST_ATOMS} bohr apart. Check the geometry and"
            " `molecule.units`."
        )
    return MoleculeRecipe(
        labels=geometry.labels,
        places=scale * places,
        units=section.units,
        basis=section.basis,
        cartesian=section.cartesian,
        charge=section.charge,
        is_for_kohn_sham=section.method is None and not has_marginal,
        spin=section.spin,
        notes=tuple(notes),
    )
