"""PySCF molecules for the bases that wavefunction files describe."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from scelab.chemistry.threads import pyscf_threads
from scelab.errors import optional
from scelab.model.arrays import Array

ANGULAR_FACTORS = {0: 0.5 / math.sqrt(math.pi), 1: math.sqrt(0.75 / math.pi)}
"""Libcint multiplies Cartesian s and p functions by these, which is undone here."""


@pyscf_threads()
def iodata_overlap(basis: Any, places: Array) -> Array:
    """Return the overlap matrix of one of IOData's bases, far quicker than IOData does."""
    molecule, functions = from_iodata(basis, places)
    return functions @ molecule.intor("int1e_ovlp") @ functions.T


def from_iodata(basis: Any, places: Array) -> tuple[Any, Array]:
    """Return a PySCF molecule for one of IOData's bases, whose atoms are at `places` (A, 3) in
    bohr.

    The molecule's shells are Cartesian and unnormalised. Each row of the matrix that is returned
    with it expands one of the file's basis functions in them.
    """
    from iodata.convert import HORTON2_CONVENTIONS, convert_conventions
    from pyscf import gto

    if basis.primitive_normalization != "L2":
        raise ValueError("its primitives are not normalised")
    numbers = [0.0] * gto.PTR_ENV_START + places.ravel().tolist()
    shells = []
    blocks = []
    for shell in basis.shells:
        exponents = shell.exponents
        size = len(exponents)
        # Libcint checks nothing, and would read beyond its arrays.
        if not (0 <= shell.icenter < len(places) and 1 <= size <= MOST_PRIMITIVES):
            raise ValueError("a shell has no atom, or too few or too many primitives")
        for order, kind, contraction in zip(
            shell.angmoms, shell.kinds, shell.coeffs.T, strict=True
        ):
            radial_norms = (2 * exponents / np.pi) ** 0.75 * (4 * exponents) ** (order / 2)
            norms = radial_norms / ANGULAR_FACTORS.get(int(order), 1)
            shells.append([shell.icenter, order, size, 1, 0, len(numbers), len(numbers) + size, 0])
            numbers += [*exponents, *(contraction * norms)]
            blocks.append(_in_cartesians(order, is_spherical=kind == "p"))
    standard = scipy.linalg.block_diag(*blocks)
    file_order, signs = convert_conventions(basis, HORTON2_CONVENTIONS)
    functions = np.empty_like(standard)
    functions[file_order] = signs[:, None] * standard
    atoms = [[0, gto.PTR_ENV_START + 3 * atom, 1, 0, 0, 0] for atom in range(len(places))]
    molecule = gto.Mole(cart=True, verbose=0)
    molecule._atm = np.array(atoms, np.int32)
    molecule._bas = np.array(shells, np.int32)
    molecule._env = np.array(numbers)
    molecule._built = True
    return molecule, functions


def _in_cartesians(order: int, is_spherical: bool) -> Array:
    """Return a shell's normalised functions, as rows in its unnormalised Cartesian ones."""
    from iodata.convert import iter_cart_alphabet
    from iodata.overlap_cartpure import tfs

    double_factorials = [
        math.prod(math.prod(range(1, 2 * power, 2)) for power in powers)
        for powers in iter_cart_alphabet(order)
    ]
    cartesian = np.diag(np.array(double_factorials, float) ** -0.5)
    return tfs[order] @ cartesian if is_spherical else cartesian


def has_finite_basis(molecule: Any) -> bool:
    """Say whether all of a molecule's positions, exponents and coefficients are finite."""
    return bool(np.isfinite(molecule._env).all())


HIGHEST_ORDER = 8
"""This is the highest angular momentum that libcint is given."""
HIGHEST_PROJECTOR = 5
"""PySCF's core potentials project on angular momenta up to this."""


MOST_PRIMITIVES = 64
"""This is libcint's limit on the primitives, and on the contractions, of a shell."""


def from_libcint(described: dict[str, Any]) -> Any:
    """Return the molecule of libcint's arrays, once every pointer in them has
    been checked.
    """
    gto = optional("pyscf.gto", "A checkpoint file")
    atoms = np.array(described["_atm"], np.int32).reshape(-1, gto.ATM_SLOTS)
    shells = np.array(described["_bas"], np.int32).reshape(-1, gto.BAS_SLOTS)
    numbers = np.array(described["_env"], float).ravel()
    primitives = shells[:, gto.NPRIM_OF]
    contractions = shells[:, gto.NCTR_OF]
    ranges: list[tuple[Any, Any, Any]] = [
        (atoms[:, gto.PTR_COORD], gto.PTR_ENV_START, len(numbers) - 3),
        (atoms[:, gto.PTR_ZETA], 0, len(numbers) - 1),
        (atoms[:, gto.PTR_FRAC_CHARGE], 0, len(numbers) - 1),
        (shells[:, gto.ATOM_OF], 0, len(atoms) - 1),
        (shells[:, gto.ANG_OF], 0, HIGHEST_ORDER),
        (primitives, 1, MOST_PRIMITIVES),
        (contractions, 1, MOST_PRIMITIVES),
        (shells[:, gto.PTR_EXP], gto.PTR_ENV_START, len(numbers) - primitives),
        (shells[:, gto.PTR_COEFF], gto.PTR_ENV_START, len(numbers) - primitives * contractions),
    ]
    potentials = np.array(described.get("_ecpbas", []), np.int32).reshape(-1, gto.BAS_SLOTS)
    terms = potentials[:, gto.NPRIM_OF]
    ranges += [
        (potentials[:, gto.ATOM_OF], 0, len(atoms) - 1),
        (potentials[:, gto.ANG_OF], -1, HIGHEST_PROJECTOR),
        (terms, 1, MOST_PRIMITIVES),
        (potentials[:, gto.RADI_POWER], 0, HIGHEST_ORDER),
        (potentials[:, gto.PTR_EXP], gto.PTR_ENV_START, len(numbers) - terms),
        (potentials[:, gto.PTR_COEFF], gto.PTR_ENV_START, len(numbers) - terms),
    ]
    if not len(shells) or not all(
        np.all((least <= values) & (values <= most)) for values, least, most in ranges
    ):
        raise ValueError("a pointer is out of range")
    numbers[: gto.PTR_ENV_START] = 0  # These hold settings, such as the origin of the dipole.
    molecule = gto.Mole(cart=bool(described.get("cart")), verbose=0)
    molecule._atm = atoms
    molecule._bas = shells
    molecule._ecpbas = potentials
    molecule._env = numbers
    molecule._atom = [(str(label), place) for label, place in described["_atom"]]
    molecule._built = True
    if min(molecule.bas_exp(shell).min() for shell in range(molecule.nbas)) <= 0:
        raise ValueError("an exponent is not positive")
    return molecule


def in_spin_orbitals(molecule: Any, orbitals: Array) -> Array:
    """Return two-component orbitals (2n, m) in the alpha and then the beta basis functions.

    PySCF keeps GHF's so, and X2C's in spinors. They are orthonormal in only one of the two bases.
    """
    if molecule.cart:
        return orbitals
    overlap = np.kron(np.eye(2), molecule.intor("int1e_ovlp"))
    from_spinors = np.vstack(molecule.sph2spinor_coeff()) @ orbitals
    identity = np.eye(orbitals.shape[1])
    return min(
        (orbitals, from_spinors),
        key=lambda read: np.abs(read.conj().T @ overlap @ read - identity).max(),
    )
