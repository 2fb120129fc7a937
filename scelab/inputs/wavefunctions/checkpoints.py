"""PySCF's checkpoint files.

Its own loader evaluates their text as Python, so only their arrays are used.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from scelab.chemistry.gaussians import atoms_of, kind_of_functions
from scelab.chemistry.shells import from_libcint
from scelab.errors import InputError, optional
from scelab.inputs.config import MarginalSection
from scelab.inputs.reading import Reading
from scelab.inputs.text import MOST_BYTES, read_bytes
from scelab.inputs.wavefunctions.orbitals import (
    PERIODIC,
    Wavefunction,
    reading_of,
    require_plain_keys,
)
from scelab.model.arrays import Array

HDF5_SIGNATURE = b"\x89HDF"
"""Every HDF5 file starts with these bytes."""


def from_checkpoint(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """Read the density of the CASSCF in a checkpoint file, or else that of its SCF."""
    require_plain_keys(marginal)
    h5py = optional("h5py", "A checkpoint file")
    content = read_bytes(path)
    if not content.startswith(HDF5_SIGNATURE):
        raise InputError(
            f"{path} is not a checkpoint file of PySCF's. If it is Gaussian's, convert it with"
            " formchk."
        )
    try:
        with h5py.File(io.BytesIO(content), "r") as stored:
            wavefunction = _wavefunction(path, stored, marginal.density)
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        RuntimeError,
    ):
        raise InputError(
            f"{path} is damaged, or lacks the molecule or orbitals of a PySCF calculation. Write it"
            " again."
        ) from None
    return reading_of(path, "a PySCF checkpoint", wavefunction, electrons)


def _wavefunction(path: Path, stored: Any, asked: str | None) -> Wavefunction:
    """Return the density matrix of the method that was `asked` for, or of the file's last one."""
    described = json.loads(stored["mol"][()])
    if "a" in described or "scf/kpts" in stored or "scf/kpt" in stored:
        raise InputError(f"{path} {PERIODIC}")
    molecule = from_libcint(described)
    methods = [method for method in ("scf", "mcscf") if method in stored]
    chosen = asked or methods[-1]
    if chosen not in methods:
        raise InputError(
            f"{path} has no density `{chosen:.40}`. Set `marginal.density` to one of"
            f" {', '.join(methods)}."
        )
    group = stored[chosen]
    matrix = _scf_matrix(group, molecule.nao) if chosen == "scf" else _casscf_matrix(group)
    if matrix.shape != (molecule.nao, molecule.nao):
        raise InputError(
            f"The orbitals in {path} have {len(matrix)} coefficients, and its molecule has"
            f" {molecule.nao} basis functions. Write it again, from one calculation."
        )
    protons = molecule.atom_charges().sum()
    count = described.get("_nelectron") or protons - described.get("charge", 0)
    notes = [
        "A checkpoint does not say whether it converged. Its energy is"
        f" {float(_array(group, 'e_tot')):.8f} hartree."
    ]
    if len(methods) > 1:
        notes.append(
            f"`marginal.density` chooses between the file's densities: {', '.join(methods)}."
        )
    return Wavefunction(
        molecule=molecule,
        matrix=matrix,
        atoms=atoms_of(molecule),
        electrons=float(count),
        basis=f"{molecule.nao} {kind_of_functions(molecule)} functions",
        origin=(
            "the SCF density"
            if chosen == "scf"
            else "the CASSCF density, averaged over any states that it averaged"
        ),
        notes=tuple(notes),
        reader="h5py",
        has_both_spins=True,
    )


def _array(group: Any, name: str) -> Array:
    """Return a stored array. PySCF stores a pair of arrays, one for each spin, as a group."""
    if name not in group:
        parts = group[f"{name}__from_list__"]
        return np.array([_array(parts, key) for key in sorted(parts)])
    if group[name].nbytes > MOST_BYTES:
        raise ValueError("the array is too large")
    return np.array(group[name])


def _scf_matrix(group: Any, size: int) -> Array:
    """Return the density matrix, summed over spin, of restricted, unrestricted or
    general orbitals.
    """
    orbitals = _array(group, "mo_coeff")
    occupations = _array(group, "mo_occ")
    matrices = np.real((orbitals * occupations[..., None, :]) @ orbitals.conj().swapaxes(-1, -2))
    matrix = matrices.sum(axis=0) if matrices.ndim == 3 else matrices
    if matrix.shape == (2 * size, 2 * size):
        return matrix[:size, :size] + matrix[size:, size:]
    return matrix


def _casscf_matrix(group: Any) -> Array:
    """Return the density matrix of a CASSCF's doubly filled core and its active space."""
    orbitals = _array(group, "mo_coeff")
    core_count = int(_array(group, "ncore"))
    active_count = int(_array(group, "ncas"))
    core = orbitals[:, :core_count]
    active = orbitals[:, core_count : core_count + active_count]
    return 2 * core @ core.T + active @ _array(group, "casdm1") @ active.T
