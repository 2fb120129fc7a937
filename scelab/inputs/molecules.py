"""A config's `molecule`, through PySCF."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.chemistry.bases import (
    CARTESIAN_BY_CONVENTION,
    KRYPTON,
    RELATIVISTIC,
    elements_by_basis,
    incomplete_copies,
    load_basis,
    plain_name,
    require_cores,
)
from scelab.chemistry.elements import GHOST, atomic_number
from scelab.chemistry.gaussians import (
    atoms_of,
    dipole_of,
    gaussian_density,
    kind_of_functions,
    natural_occupations,
)
from scelab.chemistry.methods import resolve_method
from scelab.chemistry.molecules import without_core
from scelab.chemistry.states import TRY_FCI, solve_state, weak_limit
from scelab.errors import InputError, optional
from scelab.inputs.config import Config, MoleculeSection
from scelab.inputs.formats import GEOMETRY_FORMATS
from scelab.inputs.geometries.atoms import Geometry, joined, parse_atoms
from scelab.inputs.geometries.structures import read_geometry
from scelab.inputs.reading import BOHR_PER_ANGSTROM, Reading
from scelab.model.arrays import Array
from scelab.runtime.threads import pyscf_threads, run_pyscf_repeatably
from scelab.sites.problems.base import MOST_ELECTRONS

LEAST_DIPOLE = 0.01
"""Debye. A converged state with a centre of inversion has far less."""
MOST_CONTAMINATION = 0.3
"""By this much <S^2> may exceed S (S + 1) without a warning.

An ordinary radical has a tenth of it.
"""


def with_stated_keys(config: Config, folder: Path) -> Config:
    """The config, with what its geometry file states in place of the defaults."""
    section = config.molecule
    if not (section and section.file):
        return config
    stated = dict(_geometry(section, folder).stated)
    if "charge" in section.model_fields_set and section.charge != stated.get("charge", 0):
        stated.pop("spin", None)  # It is the spin of another ion.
    taken = {key: value for key, value in stated.items() if key not in section.model_fields_set}
    return config.model_copy(update={"molecule": section.model_copy(update=taken)})


def _geometry(section: MoleculeSection, folder: Path) -> Geometry:
    if section.file:
        return read_geometry(folder / section.file, section.model_fields_set)
    if re.fullmatch(r"[^\s;]{1,200}\.[A-Za-z]\w*", section.atoms):
        raise InputError(
            f"`{section.atoms}` is not a kind of geometry file that scelab reads:"
            f" {', '.join(GEOMETRY_FORMATS)}. Convert it, as with `ase convert {section.atoms}"
            " geometry.xyz`."
        )
    return parse_atoms(section.atoms)


def _atoms(section: MoleculeSection, folder: Path) -> tuple[list[str], Array, list[str]]:
    """Return the labels, the places in bohr, and notes on how they were read."""
    geometry = _geometry(section, folder)
    places = geometry.places
    scale = BOHR_PER_ANGSTROM if section.units == "angstrom" else 1.0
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
    if KDTree(
        scale * places[[not label.startswith(GHOST) for label in geometry.labels]]
    ).query_pairs(0.1):
        raise InputError(
            "Two atoms are less than 0.1 bohr apart. Check the geometry and `molecule.units`."
        )
    return geometry.labels, scale * places, notes


def build(section: MoleculeSection, folder: Path) -> tuple[Any, list[str]]:
    """Return the PySCF molecule, and notes on how it was read."""
    gto = optional("pyscf.gto", "A `molecule`")
    labels, places, notes = _atoms(section, folder)
    bases = elements_by_basis(section.basis, {label.removeprefix(GHOST) for label in labels})
    shells = {}
    cores = {}
    for name, elements in bases.items():
        own_shells, own_cores = load_basis(name, elements)
        notes += incomplete_copies(name, own_shells)
        shells.update(own_shells)
        cores.update({element: core for element, core in own_cores.items() if element in labels})
    molecule = gto.M(
        atom=list(zip(labels, places, strict=True)),
        unit="bohr",
        basis={label: shells[label.removeprefix(GHOST)] for label in labels},
        ecp=cores,
        cart=bool(section.cartesian),
        spin=None,
        verbose=0,
    )
    notes += _notes_on_bases(molecule, bases, section)
    count = molecule.nelectron - section.charge
    if (
        count < 2
        or section.spin > count
        or (count - section.spin) % 2
        or count + section.spin > 2 * molecule.nao
    ):
        raise InputError(
            f"The molecule has {count} electrons in {molecule.nao} basis functions, and `spin` is"
            f" {section.spin}. scelab needs two electrons or more, and `spin` counts the unpaired"
            " ones, which is one less than the `multiplicity`. Correct `charge` or `spin`."
        )
    if count > MOST_ELECTRONS:
        raise InputError(
            f"The molecule has {count} electrons, and the limit is {MOST_ELECTRONS}. Take a part"
            " of it."
        )
    molecule.charge = section.charge
    molecule.spin = section.spin
    named = " and ".join(
        name if len(bases) == 1 else f"{name} on {', '.join(sorted(elements))}"
        for name, elements in bases.items()
    )
    notes.insert(
        0,
        f"Read {len(labels)} atoms in {section.units}: {count} electrons, {molecule.nao} functions"
        f" of {named} ({kind_of_functions(molecule)}), charge {section.charge}, multiplicity"
        f" {section.spin + 1}.",
    )
    if cores:
        replaced = sum(map(molecule.atom_nelec_core, range(molecule.natm)))
        with_cores = " and ".join(name for name, elements in bases.items() if elements & set(cores))
        notes.append(
            f"Warning: {with_cores} comes with a core potential for {', '.join(sorted(cores))}. It"
            f" stands in for {replaced} electrons, and the density is that of the {count} explicit"
            " ones."
        )
    return molecule, notes


def _notes_on_bases(
    molecule: Any, bases: dict[str, set[str]], section: MoleculeSection
) -> list[str]:
    """Refuse a basis that cannot hold its electrons, and note where one is used against its
    convention.
    """
    with pyscf_threads():
        coreless = without_core(molecule)
    shells = range(molecule.nbas)
    with_d = {
        molecule.atom_pure_symbol(molecule.bas_atom(shell))
        for shell in shells
        if molecule.bas_angular(shell) > 1
    }
    notes = []
    for name, elements in bases.items():
        if not re.fullmatch(RELATIVISTIC, plain_name(name)):
            require_cores(name, [element for element in coreless if element in elements])
        elif max(map(atomic_number, elements)) > KRYPTON:
            notes.append(
                f"Warning: {name} is contracted for a relativistic Hamiltonian, and scelab's is not"
                " one."
            )
        if (
            section.cartesian is None
            and elements & with_d
            and re.fullmatch(CARTESIAN_BY_CONVENTION, plain_name(name))
        ):
            notes.append(
                f"The d functions of {name} are spherical here, and Cartesian in Gaussian and"
                " GAMESS. For their numbers, set `molecule.cartesian: true`."
            )
    return notes


def _has_inversion_centre(atoms: Array) -> bool:
    centred = np.column_stack([atoms[:, 0], atoms[:, 2:] - atoms[:, 2:].mean(axis=0)])
    return bool(KDTree(centred).query(centred * [1, -1, -1, -1])[0].max() < 1e-6)


@pyscf_threads()
def from_molecule(molecule: Any, section: MoleculeSection) -> Reading:
    """Run the section's method on the molecule that was built from it, and return its density."""
    method = resolve_method(section.method or "hf")
    if method.kind == "fci" and method.reference:
        raise InputError("Full CI is the same for any reference. Give `method: fci`.")
    if section.correlation and molecule.spin and method.reference == "restricted":
        raise InputError("`correlation` of an open shell is unrestricted here. Give `method: hf`.")
    notes = list(method.notes)
    state = run_pyscf_repeatably(lambda: solve_state(molecule, method))
    atoms = atoms_of(molecule)
    natural_occupations(
        state.matrix, molecule.intor("int1e_ovlp"), f"The method has failed here. {TRY_FCI}"
    )
    dipole = dipole_of(molecule, state.matrix, atoms)
    pure = molecule.spin / 2 * (molecule.spin / 2 + 1)
    notes.append(
        f"The density is that of {state.description}: energy {state.energy:.8f} hartree, "
        f"<S^2> {abs(state.spin_square):.3f}, dipole {dipole:.3f} debye."
    )
    if dipole > LEAST_DIPOLE and len(atoms) == molecule.natm and _has_inversion_centre(atoms):
        broken = (
            f"{state.description} breaks the molecule's symmetry, with a dipole of {dipole:.3g}"
            " debye."
        )
        if not molecule.spin and method.kind != "fci" and method.reference != "unrestricted":
            raise InputError(f"The state of {broken} {TRY_FCI}")
        notes.append(f"Warning: {broken}")
    if state.spin_square > pure + MOST_CONTAMINATION:
        notes.append(
            f"Warning: a pure spin state has <S^2> {pure:g}, so this one is a mixture. {TRY_FCI}"
        )
    density = gaussian_density(molecule, state.matrix, atoms)
    if section.correlation:
        density = replace(density, weak_limit=run_pyscf_repeatably(lambda: weak_limit(state.field)))
    return Reading(tuple(notes), density=density)
