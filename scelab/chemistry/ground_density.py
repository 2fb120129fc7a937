"""The density of a molecule by a method that the config names, with checks on its state."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.chemistry.gaussians import (
    atoms_of,
    dipole_of,
    gaussian_density,
    natural_occupations,
    overlap_of,
    with_spin,
)
from scelab.chemistry.limits import require_affordable
from scelab.chemistry.methods import resolve_method
from scelab.chemistry.states import TRY_FCI, State, solve_state, weak_limit
from scelab.chemistry.threads import pyscf_threads, run_pyscf_repeatably
from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.density import Density
from scelab.model.electrons import vacancy_of

LEAST_DIPOLE = 0.01
"""A converged state with a centre of inversion has a dipole far below this many debye."""
MOST_CONTAMINATION = 0.3
"""By this much <S^2> may exceed S (S + 1) without a warning.

An ordinary radical has a tenth of it.
"""


def _has_inversion_centre(atoms: Array) -> bool:
    """Say whether inverting the atoms through their centre maps each onto one of its element."""
    places = atoms[:, 2:] - atoms[:, 2:].mean(axis=0)
    labelled = np.column_stack([atoms[:, 0], places])
    inverted = np.column_stack([atoms[:, 0], -places])
    return bool(KDTree(labelled).query(inverted)[0].max() < 1e-6)


@pyscf_threads()
def ground_density(molecule: Any, method_name: str, with_mp2: bool) -> tuple[Density, list[str]]:
    """Run the named method on a PySCF molecule, and return its density with notes on the state.

    `with_mp2` adds the exchange and the MP2 correlation energy to the density.
    """
    state, notes = _checked_state(molecule, method_name, with_mp2)
    weak = run_pyscf_repeatably(lambda: weak_limit(state.field)) if with_mp2 else None
    density = gaussian_density(molecule, state.matrix, atoms_of(molecule))
    density = with_spin(density, state.spin_matrix)
    return replace(density, weak_limit=weak), notes


@pyscf_threads()
def ensemble_density(
    molecule: Any, ion: Any, electrons: float, method_name: str
) -> tuple[Density, list[str]]:
    """Return the density of a fractional number of `electrons`, with notes on its two states.

    It mixes the ground states of a molecule and of its `ion`, which has one electron fewer.
    """
    matrix = np.zeros((molecule.nao, molecule.nao))
    notes = []
    for part, share in (molecule, 1 - vacancy_of(electrons)), (ion, vacancy_of(electrons)):
        notes.append(f"The state of {part.nelectron} electrons has the weight {share:.6g}.")
        if part.nelectron:
            state, own_notes = _checked_state(part, method_name, with_mp2=False)
            matrix += share * state.matrix
            notes += own_notes
    return gaussian_density(molecule, matrix, atoms_of(molecule), electrons=electrons), notes


def _checked_state(molecule: Any, method_name: str, with_mp2: bool) -> tuple[State, list[str]]:
    """Return the state that a method finds with notes on it, or refuse one that has failed."""
    method = resolve_method(method_name)
    if method.kind == "fci" and method.reference:
        raise InputError("Full CI is the same for any reference. Give `method: fci`.")
    if with_mp2 and molecule.spin and method.reference == "restricted":
        raise InputError("`correlation` of an open shell is unrestricted here. Give `method: hf`.")
    if with_mp2:
        require_affordable(molecule, "mp2", not method.is_restricted_for(molecule.spin))
    notes = list(method.notes)
    state = run_pyscf_repeatably(lambda: solve_state(molecule, method))
    atoms = atoms_of(molecule)
    natural_occupations(
        state.matrix, overlap_of(molecule), f"The method has failed here. {TRY_FCI}"
    )
    dipole = dipole_of(molecule, state.matrix, atoms)
    pure = molecule.spin / 2 * (molecule.spin / 2 + 1)
    notes.append(
        f"The density is that of {state.description}: energy {state.energy:.8f} hartree, "
        f"<S^2> {abs(state.spin_square):.3f}, dipole {dipole:.3f} debye."
    )
    notes += state.notes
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
    return state, notes
