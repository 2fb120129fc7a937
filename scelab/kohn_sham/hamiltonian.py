"""A molecule's one-electron problem in a local potential u."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from scelab.chemistry.molecules import Molecule
from scelab.density.bracket import Potential
from scelab.density.lower.mesh.smooth import Basis, Response
from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint
from scelab.runtime.threads import row_blocks
from scelab.sites.kinetic import fermi_fillings

GRIDS = (120, 974), (170, 1454)
"""Radial and angular points on each atom, for the two integrals of u.

Neither is used in training.
"""
SLOW_GRIDS = (60, 302), (80, 434)
"""For a slow potential, whose own bound is far wider than their error."""
TRAINING_GRID = (60, 302)
SLOW_TRAINING_GRID = (44, 110)
TEMPERATURE = 4e-4
"""Hartree.

It lets levels share electrons where they cross, as in a stretched bond, at a cost of about itself.
"""


class Hamiltonian:
    """Matrices are in the orthonormal basis `functions`, whose columns are in atomic orbitals."""

    def __init__(self, problem: Molecule) -> None:
        self.mole = problem.mole
        self.electrons = problem.electrons
        strengths, axes = np.linalg.eigh(self.mole.intor("int1e_ovlp"))
        self.functions = axes / np.sqrt(strengths)
        self._condition = strengths[-1] / strengths[0]
        self.kinetic, self.attraction = (
            self.functions.T @ self.mole.intor(name) @ self.functions
            for name in ("int1e_kin", "int1e_nuc")
        )
        self.core = self.kinetic + self.attraction
        self._grids: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.rounding = (
            4e-15
            * self.electrons
            * (self._condition + len(axes))
            * float(np.linalg.norm(self.core, 2))
        )

    def grid(self, size: tuple[int, int]) -> tuple[Array, Array]:
        """Points and weights."""
        from pyscf import dft

        if size not in self._grids:
            grids: Any = dft.gen_grid.Grids(self.mole)
            grids.atom_grid = size
            grids.prune = None
            grids.build(sort_grids=False)
            self._grids[size] = grids.coords, grids.weights
        return self._grids[size]

    def _on_grid(self, points: Array) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(len(points), len(self.core)):
            checkpoint()
            yield rows, self.mole.eval_gto("GTOval", points[rows]) @ self.functions

    def density_at(self, points: Array, matrix: Array) -> Array:
        return np.concatenate(
            [(values @ matrix * values).sum(axis=1) for _, values in self._on_grid(points)]
        )

    def matrix(self, potential: Callable[[Array], Array], size: tuple[int, int]) -> Array:
        """<i|u|j> on one grid.

        The mean of u is added exactly, so that the grid's overlap does not weigh it.
        """
        points, weights = self.grid(size)
        values = potential(points)
        level = float(np.median(values))
        weighted = weights * (values - level)
        matrix = level * np.eye(len(self.core))
        for rows, orbitals in self._on_grid(points):
            matrix += orbitals.T * weighted[rows] @ orbitals
        return matrix

    def matrices(self, potential: Potential) -> list[Array]:
        """On the coarser grid of the proof, and on the finer."""
        return [self.matrix(potential, size) for size in (SLOW_GRIDS if potential.slow else GRIDS)]

    def lower_bound(self, matrices: list[Array]) -> float:
        """The occupied levels on the finer grid, less twice the difference from the other."""
        coarse, fine = (
            np.linalg.eigvalsh(self.core + u)[np.arange(self.electrons) // 2].sum()
            for u in matrices
        )
        return float(
            fine
            - 2 * abs(fine - coarse)
            - 2e-6 * abs(fine)
            - self.rounding
            + self.mole.energy_nuc()
        )

    def ground_state(self, potential: Array) -> tuple[Array, Array, float]:
        """Orbitals, fillings and free energy."""
        levels, orbitals = np.linalg.eigh(self.core + potential)
        fillings, free_energy = fermi_fillings(levels, self.electrons, 2, TEMPERATURE)
        return orbitals, fillings, free_energy

    def basis_matrices(self, basis: Basis) -> Array:
        """(K + 1, n, n), one for each function of u."""
        points, weights = self.grid(TRAINING_GRID)
        size = len(self.core)
        first, second = np.triu_indices(size)
        packed = np.zeros((len(basis.centres) + 1, len(first)))
        for start in range(0, len(points), 1000):
            checkpoint()
            rows = slice(start, start + 1000)
            orbitals = self.mole.eval_gto("GTOval", points[rows]) @ self.functions
            packed += (
                basis(points[rows]).T * weights[rows] @ (orbitals[:, first] * orbitals[:, second])
            )
        matrices = np.empty((len(packed), size, size))
        matrices[:, first, second] = matrices[:, second, first] = packed
        matrices[0] = np.eye(size)
        return matrices

    def response(self, matrices: Array, density: Array) -> Response:
        """What the ground state in u gains over the `density` that the training points already
        stand for.
        """
        flat = matrices.reshape(len(matrices), -1)

        def gain(coefficients: Array) -> tuple[float, Array]:
            potential = (coefficients @ flat).reshape(density.shape)
            orbitals, fillings, free_energy = self.ground_state(potential)
            change = orbitals * fillings @ orbitals.T - density
            return free_energy - float(
                np.vdot(density, self.core + potential)
            ), flat @ change.ravel()

        return gain
