"""A molecule's one-electron integrals and grids, and its Hartree-Fock start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scelab.chemistry.gaussians import atoms_of, gaussian_density, overlap_of
from scelab.chemistry.states import with_stored_integrals
from scelab.chemistry.threads import run_pyscf_repeatably
from scelab.model.arrays import Array
from scelab.model.density import Density
from scelab.quadrature.integrals import Nodes
from scelab.runtime.clock import checkpoint

START_TOLERANCE = 1e-6
"""Hartree-Fock is only a start, so its energy need converge to no more than this many hartree."""


class AtomGrid(NamedTuple):
    """The size of Becke's grid on each atom."""

    radii: int
    directions: int


class OneBodyBasis:
    """The n orthonormal functions that span a molecule's atomic orbitals.

    Every matrix is in these functions and in hartree, unless its method says otherwise.
    """

    def __init__(self, mole: Any) -> None:
        """Work out the one-electron matrices of a PySCF molecule."""
        self.mole = mole
        strengths, axes = np.linalg.eigh(overlap_of(mole))
        self.functions = axes / np.sqrt(strengths)
        """Each column expands one of the functions in atomic orbitals."""
        self.condition = strengths[-1] / strengths[0]
        """This is the condition number of the atomic orbitals' overlap."""
        self.kinetic = self._orthonormal(mole.intor("int1e_kin"))
        self.attraction = self._orthonormal(mole.intor("int1e_nuc"))
        self.core = self.kinetic + self.attraction
        self.nuclear_repulsion = float(mole.energy_nuc())
        self._grids: dict[AtomGrid, Nodes] = {}

    def _orthonormal(self, operator: Array) -> Array:
        """Return the matrix of an operator that is given in atomic orbitals."""
        return self.functions.T @ operator @ self.functions

    def grid(self, size: AtomGrid) -> Nodes:
        """Return Becke's grid of this size, whose weights are volumes in cubic bohr."""
        from pyscf import dft

        if size not in self._grids:
            grids: Any = dft.gen_grid.Grids(self.mole)
            grids.atom_grid = tuple(size)
            grids.prune = None
            grids.build(sort_grids=False)
            self._grids[size] = Nodes(grids.coords, grids.weights)
        return self._grids[size]

    def values_at(self, points: Array) -> Array:
        """Return the values (K, n) of the functions at `points` (K, 3) in bohr."""
        checkpoint()
        return self.mole.eval_gto("GTOval", points) @ self.functions

    def hartree_matrix(self, density_matrix: Array) -> Array:
        """Return the matrix of the Hartree potential, for a density matrix in atomic orbitals."""
        from pyscf import scf

        return self._orthonormal(scf.hf.SCF(self.mole).get_j(self.mole, density_matrix))

    def hartree_fock_matrix(self) -> Array:
        """Run restricted Hartree-Fock, loosely converged, and return its density matrix."""
        from pyscf import scf

        field = with_stored_integrals(scf.RHF(self.mole))
        run_pyscf_repeatably(lambda: field.run(verbose=0, conv_tol=START_TOLERANCE))
        orbitals = self.functions.T @ field.get_ovlp() @ field.mo_coeff
        return orbitals * field.mo_occ @ orbitals.T

    def density_of(self, matrix: Array, fineness: float) -> Density:
        """Return the density of a matrix, with `fineness` times the usual number of bricks."""
        in_atomic_orbitals = self.functions @ matrix @ self.functions.T
        return gaussian_density(self.mole, in_atomic_orbitals, atoms_of(self.mole), fineness)


def pulay_mixer() -> Callable[[Array, Array], Array]:
    """Return Pulay's extrapolation, which takes each cycle's matrix and its residual in turn."""
    from pyscf.lib.diis import DIIS

    mixer = DIIS(incore=True)
    mixer.verbose = 0
    return mixer.update
