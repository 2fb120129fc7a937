"""A config's `molecule`, through PySCF."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.core.arrays import Array
from scelab.density.gaussians import atoms_of, dipole_of, gaussian_density, natural_occupations
from scelab.density.molecules import without_core
from scelab.density.states import TRY_FCI, solve_state, weak_limit
from scelab.errors import InputError, optional
from scelab.files.bases import KRYPTON, RELATIVISTIC, load_basis, plain_name, require_cores
from scelab.files.config import Config, MoleculeSection
from scelab.files.geometries import joined, parse_atoms, read_xyz, stated_keys
from scelab.files.reading import BOHR_PER_ANGSTROM, Reading
from scelab.runtime.threads import pyscf_threads, run_pyscf

LEAST_DIPOLE = 0.01
"""Debye. A converged state with a centre of inversion has far less."""
MOST_CONTAMINATION = 0.3
"""By this much <S^2> may exceed S (S + 1) without a warning. An ordinary radical has a tenth of it."""


def with_stated_keys(config: Config, folder: Path) -> Config:
    """The config, with what its geometry file states in place of the defaults."""
    section = config.molecule
    if not (section and section.file):
        return config
    stated = stated_keys(read_xyz(folder / section.file), section.model_fields_set)
    if "charge" in section.model_fields_set and section.charge != stated.get("charge", 0):
        stated.pop("spin", None)  # It is the spin of another ion.
    taken = {key: value for key, value in stated.items() if key not in section.model_fields_set}
    return config.model_copy(update={"molecule": section.model_copy(update=taken)})


def _atoms(section: MoleculeSection, folder: Path) -> tuple[list[str], Array, list[str]]:
    """Labels, places in bohr, and notes."""
    geometry = read_xyz(folder / section.file) if section.file else parse_atoms(section.atoms)
    places, scale, notes = geometry.places, BOHR_PER_ANGSTROM if section.units == "angstrom" else 1.0, []
    for key, value in stated_keys(geometry, section.model_fields_set).items():
        used = getattr(section, key)
        outcome = "which was used" if used == value else f"but the config makes it {used}"
        notes.append(f"The geometry file gives `{key}` as {value}{' unpaired' * (key == 'spin')}, {outcome}.")
    if len(geometry.cell):
        places = joined(geometry, scale / BOHR_PER_ANGSTROM)
        notes.append("The geometry is in a periodic box. It was joined in one piece, and is solved without its images.")
    if KDTree(scale * places[[not label.startswith("ghost") for label in geometry.labels]]).query_pairs(0.1):
        raise InputError("Two atoms are less than 0.1 bohr apart. Check the geometry and `molecule.units`.")
    return geometry.labels, scale * places, notes


def build(section: MoleculeSection, folder: Path) -> tuple[Any, list[str]]:
    """The PySCF molecule, and notes on how it was read."""
    gto = optional("pyscf.gto", "A `molecule`")
    (labels, places, notes), name = _atoms(section, folder), section.basis
    shells, cores = load_basis(name, {label.removeprefix("ghost-") for label in labels})
    atoms, basis = (
        list(zip(labels, places, strict=True)),
        {label: shells[label.removeprefix("ghost-")] for label in labels},
    )
    cores = {element: core for element, core in cores.items() if element in labels}
    molecule = gto.M(atom=atoms, unit="bohr", basis=basis, ecp=cores, spin=None, verbose=0)
    if not re.fullmatch(RELATIVISTIC, plain_name(name)):
        with pyscf_threads():
            require_cores(name, without_core(molecule))
    elif molecule.atom_charges().max() > KRYPTON:
        notes.append(f"Warning: {name} is contracted for a relativistic Hamiltonian, and scelab's is not one.")
    count = molecule.nelectron - section.charge
    if count < 2 or section.spin > count or (count - section.spin) % 2 or count + section.spin > 2 * molecule.nao:
        raise InputError(
            f"The molecule has {count} electrons in {molecule.nao} basis functions, and `spin` is {section.spin}. "
            "scelab needs two electrons or more, and `spin` counts the unpaired ones. Correct `charge` or `spin`."
        )
    molecule.charge, molecule.spin = section.charge, section.spin
    notes.insert(
        0, f"Read {len(atoms)} atoms in {section.units}: {count} electrons, {molecule.nao} functions of {name}."
    )
    if cores:
        replaced = sum(map(molecule.atom_nelec_core, range(molecule.natm)))
        notes.append(
            f"Warning: {name} comes with a core potential for {', '.join(sorted(cores))}. It stands in for {replaced} "
            f"electrons, and the density is that of the {count} explicit ones."
        )
    return molecule, notes


def _has_inversion_centre(atoms: Array) -> bool:
    centred = np.column_stack([atoms[:, 0], atoms[:, 2:] - atoms[:, 2:].mean(axis=0)])
    return bool(KDTree(centred).query(centred * [1, -1, -1, -1])[0].max() < 1e-6)


@pyscf_threads()
def from_molecule(section: MoleculeSection, folder: Path) -> Reading:
    molecule, notes = build(section, folder)
    state, atoms = run_pyscf(lambda: solve_state(molecule, section.method or "hf")), atoms_of(molecule)
    natural_occupations(state.matrix, molecule.intor("int1e_ovlp"), f"The method has failed here. {TRY_FCI}")
    dipole, pure = dipole_of(molecule, state.matrix, atoms), molecule.spin / 2 * (molecule.spin / 2 + 1)
    notes.append(
        f"The density is that of {state.description}: energy {state.energy:.8f} hartree, "
        f"<S^2> {abs(state.spin_square):.3f}, dipole {dipole:.3f} debye."
    )
    if dipole > LEAST_DIPOLE and len(atoms) == molecule.natm and _has_inversion_centre(atoms):
        broken = f"{state.description} breaks the molecule's symmetry, with a dipole of {dipole:.3g} debye."
        if not molecule.spin and section.method != "fci":
            raise InputError(f"The state of {broken} {TRY_FCI}")
        notes.append(f"Warning: {broken}")
    if state.spin_square > pure + MOST_CONTAMINATION:
        notes.append(f"Warning: a pure spin state has <S^2> {pure:g}, so this one is a mixture. {TRY_FCI}")
    density = gaussian_density(molecule, state.matrix, atoms)
    if section.correlation:
        density = replace(density, weak_limit=run_pyscf(lambda: weak_limit(state.field)))
    return Reading(tuple(notes), density=density)
