"""Whether stored orbitals solve an SCF, where their file does not name its method.

The method is recognised by the total energy. Brillouin's theorem then demands that its Fock matrix
has no elements between orbitals of different occupation.
"""

from typing import Any, NamedTuple

import numpy as np

from scelab.model.arrays import Array

FUNCTIONALS = (
    "hf",
    "lda,",
    "lda,vwn",
    "pbe",
    "blyp",
    "bp86",
    "pbe0",
    "b3lyp",
    "b3lyp5",
    "bhandhlyp",
    "tpss",
    "tpssh",
    "scan",
    "r2scan",
    "m06-l",
    "m06",
    "m06-2x",
)
"""The methods that are recognised, each on PySCF's default grid."""
SAME_ENERGY = 1e-7
"""A method that gives the stored energy to this many hartree is the file's own."""
SIMILAR_ENERGY = 0.03
"""Beyond this share of the exchange energy, the Hamiltonian is too different to judge by."""
OWN_GRADIENT = 1e-3
"""The largest gradient of converged orbitals by their own method. PySCF's default leaves 1e-5."""
SIMILAR_GRADIENT = 0.08
"""The same by a similar method, which may lack a solvent or have another share of exchange."""


class SelfConsistency(NamedTuple):
    """How far orbitals are from solving the method that comes nearest to their energy."""

    functional: str
    is_own_method: bool
    gradient: float
    """The spectral norm of F_ia / (1 + |F_aa - F_ii|), in which a core counts as little as it
    turns.
    """

    @property
    def is_refuted(self) -> bool:
        """Whether the orbitals cannot have converged."""
        return self.gradient > (OWN_GRADIENT if self.is_own_method else SIMILAR_GRADIENT)


def self_consistency(
    molecule: Any, orbitals: Array, occupations: Array, energy: float
) -> SelfConsistency | None:
    """Judge restricted (n, m) or unrestricted (2, n, m) orbitals of this total energy.

    Return None if no known method comes near to that energy.
    """
    from pyscf import dft, scf

    is_restricted = orbitals.ndim == 2
    if is_restricted:
        is_whole = np.isin(occupations, (0, 1, 2)).all()
        alpha = np.minimum(occupations, 1) if is_whole else occupations / 2
        occupations = np.array([alpha, occupations - alpha])
        orbitals = np.array([orbitals, orbitals])
    matrices = (orbitals * occupations[:, None]) @ orbitals.swapaxes(1, 2)
    total = matrices.sum(axis=0)
    is_closed = np.array_equal(*matrices)
    coulomb, exchange = scf.hf.SCF(molecule).get_jk(molecule, matrices[: 2 - is_closed])
    coulomb = 2 * coulomb.mean(axis=0)
    core = scf.hf.get_hcore(molecule)
    exact_exchange = -float(np.sum(exchange * matrices)) / 2
    stored_xc = energy - molecule.energy_nuc() - float(np.vdot(core + coulomb / 2, total))

    integrator = dft.numint.NumInt()
    grids = dft.gen_grid.Grids(molecule)
    misses = {"hf": abs(exact_exchange - stored_xc)}
    if misses["hf"] > SAME_ENERGY:
        for name, semilocal in _semilocal_energies(molecule, grids.build(), matrices).items():
            misses[name] = abs(
                semilocal + integrator.hybrid_coeff(name) * exact_exchange - stored_xc
            )
    functional = min(misses, key=misses.__getitem__)
    if not misses[functional] < SIMILAR_ENERGY * abs(exact_exchange):
        return None

    focks = np.broadcast_to(
        core + coulomb - integrator.hybrid_coeff(functional) * exchange, matrices.shape
    )
    if functional != "hf":
        focks = focks + integrator.nr_uks(molecule, grids, functional, matrices)[2]
    gradient = _gradient(orbitals.swapaxes(1, 2) @ focks @ orbitals, occupations, is_restricted)
    return SelfConsistency(functional, bool(misses[functional] <= SAME_ENERGY), gradient)


def _semilocal_energies(molecule: Any, grids: Any, matrices: Array) -> dict[str, float]:
    """Return each functional's energy without its exact exchange, for the spins' `matrices`."""
    from pyscf import dft

    integrator = dft.numint.NumInt()
    ingredients: dict[str, int | slice] = {"LDA": 0, "GGA": slice(4), "MGGA": slice(5)}
    energies = dict.fromkeys(FUNCTIONALS[1:], 0.0)
    for functions, mask, weights, _ in integrator.block_loop(molecule, grids, deriv=1):
        spins = np.array(
            [
                integrator.eval_rho(molecule, functions, matrix, mask, "MGGA", 1, with_lapl=False)
                for matrix in matrices
            ]
        )
        masses = weights * spins[:, 0].sum(axis=0)
        for name in energies:
            needed = spins[:, ingredients[dft.libxc.xc_type(name)]]
            energies[name] += float(masses @ integrator.eval_xc_eff(name, needed, deriv=0)[0])
    return energies


def _gradient(focks: Array, occupations: Array, is_restricted: bool) -> float:
    """Return the size of the orbital gradient, from each spin's Fock matrix in its orbitals."""
    levels = np.diagonal(focks, axis1=1, axis2=2)
    gaps = np.abs(levels[:, :, None] - levels[:, None])
    gradients = focks * (occupations[:, :, None] - occupations[:, None])
    if is_restricted:  # Both spins turn together.
        gradients = gradients.mean(axis=0, keepdims=True)
        gaps = gaps.mean(axis=0, keepdims=True)
    return float(np.linalg.norm(gradients / (1 + gaps), 2, axis=(1, 2)).max())
