"""A molecule's one-electron problem in a local potential u."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from scelab.core.arrays import Array
from scelab.density.molecules import Molecule
from scelab.density.smooth import Basis, Response
from scelab.runtime.clock import checkpoint
from scelab.runtime.threads import row_blocks
from scelab.sites.kinetic import fermi_fillings

GRIDS = (120, 974), (170, 1454)
"""Radial and angular points on each atom, for the two integrals of u. Neither is used in training."""
TRAINING_GRID = 60, 302
TEMPERATURE = 4e-4
"""Hartree. It lets levels share electrons where they cross, as in a stretched bond, at a cost of about itself."""


class Hamiltonian:
    """Matrices are in the orthonormal basis `functions`, whose columns are in atomic orbitals."""

    def __init__(self, problem: Molecule) -> None:
        self.mole, self.electrons = problem.mole, problem.electrons
        strengths, axes = np.linalg.eigh(self.mole.intor("int1e_ovlp"))
        self.functions, self._condition = axes / np.sqrt(strengths), strengths[-1] / strengths[0]
        self.kinetic, self.attraction = (
            self.functions.T @ self.mole.intor(name) @ self.functions for name in ("int1e_kin", "int1e_nuc")
        )
        self.core = self.kinetic + self.attraction
        self.rounding = 4e-15 * self.electrons * (self._condition + len(axes)) * float(np.linalg.norm(self.core, 2))

    def _grid(self, size: tuple[int, int]) -> tuple[Array, Array]:
        from pyscf import dft

        grids: Any = dft.gen_grid.Grids(self.mole)
        grids.atom_grid, grids.prune = size, None
        grids.build(sort_grids=False)
        return grids.coords, grids.weights

    @cached_property
    def _grids(self) -> list[tuple[Array, Array]]:
        return [self._grid(size) for size in GRIDS]

    def matrices(self, potential: Callable[[Array], Array]) -> list[Array]:
        """<i|u|j> on each grid. The mean of u is added exactly, so that the grid's overlap does not weigh it."""
        found = []
        for points, weights in self._grids:
            values, matrix = potential(points), np.zeros_like(self.core)
            level = float(np.median(values))
            for rows in row_blocks(len(points), len(matrix)):
                checkpoint()
                orbitals = self.mole.eval_gto("GTOval", points[rows]) @ self.functions
                matrix += orbitals.T * (weights[rows] * (values[rows] - level)) @ orbitals
            found.append(matrix + level * np.eye(len(matrix)))
        return found

    def lower_bound(self, matrices: list[Array]) -> float:
        """The occupied levels on the finer grid, less twice the difference from the other."""
        coarse, fine = (np.linalg.eigvalsh(self.core + u)[np.arange(self.electrons) // 2].sum() for u in matrices)
        return float(fine - 2 * abs(fine - coarse) - 2e-6 * abs(fine) - self.rounding + self.mole.energy_nuc())

    def ground_state(self, potential: Array) -> tuple[Array, Array, float]:
        """Orbitals, fillings and free energy."""
        levels, orbitals = np.linalg.eigh(self.core + potential)
        fillings, free_energy = fermi_fillings(levels, self.electrons, 2, TEMPERATURE)
        return orbitals, fillings, free_energy

    def basis_matrices(self, basis: Basis) -> Array:
        """(K + 1, n, n), one for each function of u."""
        (points, weights), size = self._grid(TRAINING_GRID), len(self.core)
        first, second = np.triu_indices(size)
        packed = np.zeros((len(basis.centres) + 1, len(first)))
        for start in range(0, len(points), 1000):
            checkpoint()
            rows = slice(start, start + 1000)
            orbitals = self.mole.eval_gto("GTOval", points[rows]) @ self.functions
            packed += basis(points[rows]).T * weights[rows] @ (orbitals[:, first] * orbitals[:, second])
        matrices = np.empty((len(packed), size, size))
        matrices[:, first, second] = matrices[:, second, first] = packed
        matrices[0] = np.eye(size)
        return matrices

    def response(self, matrices: Array, density: Array) -> Response:
        """What the ground state in u gains over the `density` that the training points already stand for."""
        flat = matrices.reshape(len(matrices), -1)

        def gain(coefficients: Array) -> tuple[float, Array]:
            potential = (coefficients @ flat).reshape(density.shape)
            orbitals, fillings, free_energy = self.ground_state(potential)
            change = orbitals * fillings @ orbitals.T - density
            return free_energy - float(np.vdot(density, self.core + potential)), flat @ change.ravel()

        return gain
