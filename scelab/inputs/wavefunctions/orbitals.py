"""What all wavefunction files share.

IOData mends each program's normalisation, and PySCF evaluates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg

from scelab.chemistry.gaussians import dipole_of, gaussian_density, natural_occupations
from scelab.errors import InputError, optional
from scelab.inputs.config import MarginalSection
from scelab.inputs.grids.libraries import plain_copy
from scelab.inputs.reading import Reading
from scelab.model.arrays import Array
from scelab.runtime.threads import pyscf_threads
from scelab.sites.problems.base import MOST_ELECTRONS

PERIODIC = (
    "is periodic: it has a cell. scelab has no periodic cells, so give the wavefunction of a"
    " molecule."
)
MOST_MISSING = 1e-3
"""Electrons, in each hundred, by which tr(PS) may differ from the file's own count.

Its digits are rounded.
"""
ANGULAR = {0: 0.5 / math.sqrt(math.pi), 1: math.sqrt(0.75 / math.pi)}
"""What libcint multiplies Cartesian s and p functions by."""


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """A density matrix as a file gives it, before it has been checked."""

    molecule: Any
    """This PySCF molecule has the basis that `matrix` is in."""
    matrix: Array
    atoms: Array
    """Each row holds an atomic number, a nuclear charge, and x, y, z in bohr."""
    electrons: float
    """This is the number that the file states."""
    basis: str
    """These words tell the user the number and kind of basis functions."""
    origin: str
    """These words tell the user which density this is."""
    notes: tuple[str, ...] = ()
    reader: str = "qc-iodata"
    """This is the package that read the file."""
    has_both_spins: bool = False
    """This is True if the format cannot hold the orbitals of one spin alone."""


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The orbitals of a file that IOData has read."""

    molecule: Any
    """This PySCF molecule has the file's shells, all Cartesian and unnormalised."""
    functions: Array
    """Each row expands one of the file's basis functions in those of `molecule`."""
    coefficients: Array
    """Each column expands one orbital in the file's basis functions."""
    occupations: Array
    atoms: Array
    nuclear_dipole: Array
    basis: str
    notes: tuple[str, ...]

    def in_cartesian_shells(self, matrix: Array) -> Array:
        """Return a density matrix in the file's basis as one in the basis of `molecule`."""
        return self.functions.T @ matrix @ self.functions

    def filled(self, occupations: Array) -> Array:
        """Return the density matrix of the orbitals with these occupations."""
        return self.in_cartesian_shells(self.coefficients * occupations @ self.coefficients.T)

    def wavefunction(self, notes: Sequence[str]) -> Wavefunction:
        """Return the orbitals as filled by the file's own occupations."""
        is_natural = np.abs(self.occupations - np.round(self.occupations)).max() > 1e-6
        return Wavefunction(
            molecule=self.molecule,
            matrix=self.filled(self.occupations),
            atoms=self.atoms,
            electrons=float(self.occupations.sum()),
            basis=self.basis,
            origin=(
                "the density of its natural or fractionally filled orbitals"
                if is_natural
                else "the SCF density"
            ),
            notes=(*self.notes, *notes),
        )


def require_plain_keys(marginal: MarginalSection) -> None:
    """Refuse the keys of `marginal` that a wavefunction file has no use for."""
    if marginal.units or marginal.periodic is not None:
        raise InputError(
            "A wavefunction file has its own units and no box. Remove `marginal.units` and"
            " `periodic`."
        )


def note_on_unread(lines: Sequence[str]) -> list[str]:
    """Return a note on the lines that a reader passed over, if any of them says something."""
    unread = [line.strip() for line in lines if line.strip()]
    if not unread:
        return []
    return [
        f"Text outside the wavefunction was not read: {len(unread)} lines, from"
        f" `{unread[0]:.40}` on."
    ]


def load_orbitals(path: Path, text: str, kind: str, **options: Any) -> Orbitals:
    """Let IOData read the `text` of a file, in the dialect that it knows."""
    iodata = optional("iodata", "A wavefunction file")
    optional("pyscf", "A wavefunction file")
    remarks: list[str] = []
    # IOData tries each program's convention with an overlap matrix in pure Python, which can take
    # minutes.
    quick_overlap = mock.patch("iodata.formats.molden.compute_overlap", _overlap)
    with plain_copy(path, text, kind, remarks) as name, quick_overlap:
        data = iodata.load_one(name, **options)
        if (
            data.mo is None
            or data.mo.kind == "generalized"
            or data.mo.occs is None
            or data.obasis is None
        ):
            raise InputError(
                f"{path} has no occupied orbitals in a Gaussian basis. Write it again, with the"
                " orbitals."
            )
        molecule, functions = _in_pyscf(data.obasis, data.atcoords)
        if len(functions) != len(data.mo.coeffs):
            raise ValueError("the orbitals do not fit the basis")
    is_nucleus = (data.atnums > 0) & (data.atcorenums > 0)
    is_spherical = any("p" in shell.kinds for shell in data.obasis.shells)
    has_d = any(max(shell.angmoms) > 1 for shell in data.obasis.shells)
    kind_of_functions = "spherical " if is_spherical else "Cartesian " if has_d else ""
    return Orbitals(
        molecule=molecule,
        functions=functions,
        coefficients=data.mo.coeffs,
        occupations=data.mo.occs,
        atoms=np.column_stack([data.atnums, data.atcorenums, data.atcoords])[is_nucleus],
        nuclear_dipole=data.atcorenums @ data.atcoords,
        basis=(
            f"{len(functions)}"
            f" {kind_of_functions}{'primitives' if kind in ('wfn', 'wfx') else 'functions'}"
        ),
        notes=tuple(f"IOData says: {remark}" for remark in remarks),
    )


@pyscf_threads()
def reading_of(path: Path, kind: str, wavefunction: Wavefunction, electrons: int | None) -> Reading:
    """Check a density matrix against what its file states, and return its density."""
    molecule = wavefunction.molecule
    matrix = wavefunction.matrix
    atoms = wavefunction.atoms
    stated = wavefunction.electrons
    if not (
        len(atoms)
        and all(np.isfinite(numbers).all() for numbers in (matrix, molecule._env, stated))
    ):
        raise InputError(f"{path} has no nuclei, or numbers that are not finite. Write it again.")
    if not abs(stated - round(stated)) < MOST_MISSING < stated:
        raise InputError(
            f"The occupations in {path} sum to {stated:.5g}. Write a file with all occupied"
            " orbitals."
        )
    count = round(stated)
    if count > MOST_ELECTRONS:
        raise InputError(
            f"{path} has {count} electrons, and the limit is {MOST_ELECTRONS}. Take a smaller"
            " molecule."
        )
    overlap = molecule.intor("int1e_ovlp")
    integral = float(np.sum(matrix * overlap))
    if not abs(integral - count) <= MOST_MISSING * max(1, count / 100):
        raise InputError(
            f"The density of {path} integrates to {integral:.6g}, and the file has {count}"
            " electrons. Its orbitals are truncated or normalised in an unknown way. Write it"
            " again, or in another format."
        )
    notes = list(wavefunction.notes)
    protons = round(atoms[:, 1].sum())
    fullest = natural_occupations(
        matrix, overlap, f"Write {path} again, by a method that suits the molecule."
    )[-1]
    if fullest < 1 + MOST_MISSING and count != protons and not wavefunction.has_both_spins:
        spins = _spins_meant(path, count, protons, electrons)
        matrix = spins * matrix
        count *= spins
        integral *= spins
        meant = (
            "was doubled, as for a closed shell" if spins == 2 else "was taken as the whole density"
        )
        notes.append(
            f"Warning: the file holds the orbitals of one spin only. Their density {meant}."
        )
    if (lacking := round(atoms[:, 0].sum()) - count) > 1:
        notes.append(
            f"Warning: the atoms have {lacking} more protons than electrons. Is this a valence"
            " density?"
        )
    described = (
        f"Read {path.name} as {kind}: {len(atoms)} atoms, {count} electrons, charge"
        f" {protons - count}, dipole {dipole_of(molecule, matrix, atoms):.3f} debye,"
        f" {wavefunction.basis}; {wavefunction.origin}."
    )
    density = gaussian_density(molecule, matrix, atoms)
    return Reading((described, *notes), integral, density=density, packages=(wavefunction.reader,))


def _spins_meant(path: Path, count: int, protons: int, electrons: int | None) -> int:
    """For orbitals that hold one electron each, only the config can say whether the other spin is
    the same.
    """
    if electrons not in (count, 2 * count):
        raise InputError(
            f"{path} holds the orbitals of one spin only: {count} electrons with occupations of 1,"
            f" for {protons} protons. If it is a closed shell, as Q-Chem writes them, set"
            f" `electrons` to {2 * count}. To take this spin alone, set it to {count}. Otherwise"
            " write the file again, with both spins."
        )
    return 1 if electrons == count else 2


@pyscf_threads()
def _overlap(basis: Any, places: Array) -> Array:
    molecule, functions = _in_pyscf(basis, places)
    return functions @ molecule.intor("int1e_ovlp") @ functions.T


def _in_pyscf(basis: Any, places: Array) -> tuple[Any, Array]:
    """A molecule of unnormalised Cartesian shells, and the file's basis functions as rows in terms
    of them.
    """
    from iodata.convert import HORTON2_CONVENTIONS, convert_conventions, iter_cart_alphabet
    from iodata.overlap_cartpure import tfs
    from pyscf import gto

    numbers = [0.0] * gto.PTR_ENV_START + places.ravel().tolist()
    shells = []
    blocks = []
    for shell in basis.shells:
        for order, kind, contraction in zip(
            shell.angmoms, shell.kinds, shell.coeffs.T, strict=True
        ):
            exponents = shell.exponents
            size = len(shell.exponents)
            norms = (
                (2 * exponents / np.pi) ** 0.75
                * (4 * exponents) ** (order / 2)
                / ANGULAR.get(int(order), 1)
            )
            shells.append([shell.icenter, order, size, 1, 0, len(numbers), len(numbers) + size, 0])
            numbers += [*exponents, *(contraction * norms)]
            odd = [
                math.prod(math.prod(range(1, 2 * n, 2)) for n in powers)
                for powers in iter_cart_alphabet(order)
            ]
            cartesian = np.diag(np.array(odd, float) ** -0.5)
            blocks.append(tfs[order] @ cartesian if kind == "p" else cartesian)
    if basis.primitive_normalization != "L2":
        raise ValueError("its primitives are not normalised")
    order, signs = convert_conventions(basis, HORTON2_CONVENTIONS)
    functions = np.empty_like(standard := scipy.linalg.block_diag(*blocks))
    functions[order] = signs[:, None] * standard
    molecule = gto.Mole(cart=True, verbose=0)
    molecule._atm = np.array(
        [[0, gto.PTR_ENV_START + 3 * k, 1, 0, 0, 0] for k in range(len(places))], np.int32
    )
    molecule._bas, molecule._env, molecule._built = (
        np.array(shells, np.int32),
        np.array(numbers),
        True,
    )
    return molecule, functions
