"""PySCF's checkpoint files.

Its own loader evaluates their text as Python, so only their arrays are used.
"""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scelab.chemistry.gaussians import atoms_of, kind_of_functions
from scelab.chemistry.self_consistency import self_consistency
from scelab.chemistry.shells import from_libcint, in_spin_orbitals
from scelab.chemistry.threads import run_pyscf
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
DENSITY_GROUPS = ("scf", "mcscf")
"""The groups of a checkpoint that hold a density. The last that is present is the default."""
NOT_CHECKED = "A checkpoint does not say whether it converged, and this one could not be checked."


class StoredField(NamedTuple):
    """The real restricted or unrestricted orbitals of an SCF, and its total energy in hartree."""

    orbitals: Array
    occupations: Array
    energy: float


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
            wavefunction, field = _wavefunction(path, stored, marginal.density)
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
    reading = reading_of(path, "a PySCF checkpoint", wavefunction, electrons)
    return reading.noting(_note_on_convergence(path, wavefunction.molecule, field))


def _note_on_convergence(path: Path, molecule: Any, field: StoredField | None) -> str:
    """Say how far a checkpoint's convergence could be confirmed, and refuse one that had none."""
    found = field and run_pyscf(lambda: self_consistency(molecule, *field))
    if not found:
        return NOT_CHECKED
    if found.is_refuted:
        whose = "its method" if found.is_own_method else "the method nearest to its energy"
        raise InputError(
            f"The SCF in {path} did not converge: by {whose}, {found.functional}, its orbitals"
            f" have a gradient of {found.gradient:.1e}. Continue it until it converges. To take"
            " these orbitals as they are, write them to a Molden file."
        )
    if found.is_own_method:
        return f"Its orbitals are converged for {found.functional}, which gives its energy."
    return (
        "A checkpoint does not say whether it converged. This one's method was not recognised, so"
        " only a gross failure is ruled out."
    )


def _wavefunction(
    path: Path, stored: Any, asked: str | None
) -> tuple[Wavefunction, StoredField | None]:
    """Return the density matrix of the method that was `asked` for, or of the file's last one.

    With it comes its SCF, if that is of a kind whose convergence can be checked.
    """
    described = json.loads(stored["mol"][()])
    if "a" in described or "scf/kpts" in stored or "scf/kpt" in stored:
        raise InputError(f"{path} {PERIODIC}")
    molecule = from_libcint(described)
    methods = [method for method in DENSITY_GROUPS if method in stored]
    chosen = asked or methods[-1]
    if chosen not in methods:
        raise InputError(
            f"{path} has no density `{chosen:.40}`. Set `marginal.density` to one of"
            f" {', '.join(methods)}."
        )
    group = stored[chosen]
    matrix = _scf_matrix(path, group, molecule) if chosen == "scf" else _casscf_matrix(group)
    if matrix.shape != (molecule.nao, molecule.nao):
        raise InputError(
            f"The orbitals in {path} have {len(matrix)} coefficients, and its molecule has"
            f" {molecule.nao} basis functions. Write it again, from one calculation."
        )
    protons = molecule.atom_charges().sum()
    count = described.get("_nelectron") or protons - described.get("charge", 0)
    energy = float(_array(group, "e_tot"))
    notes = [f"Its energy is {energy:.8f} hartree."]
    if unread := [name.upper() for name in stored if name not in ("mol", *DENSITY_GROUPS)]:
        notes.append(
            f"The file's {', '.join(unread):.80} was not read, since a checkpoint keeps no density"
            f" of it. This is the {chosen.upper()} density. For a correlated one, write its natural"
            " orbitals to a Molden file, or pass the calculation to `scelab.solve_density`."
        )
    if len(methods) > 1:
        notes.append(
            f"`marginal.density` chooses between the file's densities: {', '.join(methods)}."
        )
    wavefunction = Wavefunction(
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
    if chosen != "scf" or described.get("_pseudo"):
        return wavefunction, None
    orbitals = _array(group, "mo_coeff")
    occupations = _array(group, "mo_occ")
    is_plain = orbitals.shape[:-1] in ((molecule.nao,), (2, molecule.nao))
    if not (is_plain and np.isrealobj(orbitals) and occupations.ndim == orbitals.ndim - 1):
        return wavefunction, None
    return wavefunction, StoredField(orbitals, occupations, energy)


def _array(group: Any, name: str) -> Array:
    """Return a stored array. PySCF stores a pair of arrays, one for each spin, as a group."""
    if name not in group:
        parts = group[f"{name}__from_list__"]
        return np.array([_array(parts, key) for key in sorted(parts)])
    if group[name].nbytes > MOST_BYTES:
        raise ValueError("the array is too large")
    return np.array(group[name])


def _scf_matrix(path: Path, group: Any, molecule: Any) -> Array:
    """Return the density matrix, summed over spin, of restricted, unrestricted or
    general orbitals.
    """
    orbitals = _array(group, "mo_coeff")
    occupations = _array(group, "mo_occ")
    size = molecule.nao
    if orbitals.shape[-2] == 4 * size:
        raise InputError(
            f"{path} holds four-component spinors, whose small components scelab cannot read. Use"
            " X2C."
        )
    if orbitals.shape[:-1] == (2 * size,):
        orbitals = in_spin_orbitals(molecule, orbitals)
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
