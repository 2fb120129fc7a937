"""A molecule's one-electron problem, T + v + u, in a local potential u."""

from collections.abc import Callable

import numpy as np

from scelab.chemistry.molecules import Molecule
from scelab.chemistry.one_body import AtomGrid, OneBodyBasis
from scelab.density.bracket import Potential
from scelab.density.lower.mesh.smooth import MultiquadricBasis, Response
from scelab.model.arrays import Array
from scelab.runtime.threads import row_blocks
from scelab.sites.kinetic import fermi_fillings

PROOF_GRIDS = (AtomGrid(120, 974), AtomGrid(170, 1454))
"""The lower bound integrates u on both, and their difference is its margin. Neither trains u."""
SLOW_PROOF_GRIDS = (AtomGrid(60, 302), AtomGrid(80, 434))
"""These replace them for a slow potential, whose own bound is far wider than their error."""
TRAINING_GRID = AtomGrid(60, 302)
"""A smooth potential is trained on this grid. Its error costs only tightness."""
SLOW_TRAINING_GRID = AtomGrid(44, 110)
"""Swept charges are slow to evaluate, and are trained on this smaller grid."""
TEMPERATURE = 4e-4
"""Levels within about this many hartree share electrons, as they must in a stretched bond.

It costs about as much in energy.
"""
GRID_SAFETY = 2
"""The lower bound gives up this many times the difference between its two grids."""
LEAST_GRID_MARGIN = 2e-6
"""It also gives up this share of the levels' sum, in case the two grids agree by chance."""
ROUNDING_PER_TERM = 4e-15
"""This generously bounds the relative rounding error of one term of a level."""
BLOCK_POINTS = 1000
"""Products of pairs of functions are formed on this many points at a time, to save memory."""


class Hamiltonian(OneBodyBasis):
    """The operators of a molecule's N non-interacting electrons, as matrices (n, n) in hartree."""

    def __init__(self, problem: Molecule) -> None:
        """Set up the one-electron problem in this molecule's basis."""
        super().__init__(problem.mole)
        self.electrons = problem.electrons
        terms = self.condition + len(self.core)
        scale = float(np.linalg.norm(self.core, 2))
        self.rounding = ROUNDING_PER_TERM * self.electrons * terms * scale
        """This bounds the rounding error of a total energy, in hartree."""

    def density_at(self, points: Array, matrix: Array) -> Array:
        """Return the density (K) of a density matrix at `points` (K, 3) in bohr."""
        blocks = []
        for rows in row_blocks(len(points), len(self.core)):
            values = self.values_at(points[rows])
            blocks.append((values @ matrix * values).sum(axis=1))
        return np.concatenate(blocks)

    def matrix(self, potential: Callable[[Array], Array], size: AtomGrid) -> Array:
        """Return <i|u|j> for the potential u, integrated on one grid.

        The median of u is added exactly, so that the error in the grid's overlap does not weigh it.
        """
        points, weights = self.grid(size)
        values = potential(points)
        level = float(np.median(values))
        weighted = weights * (values - level)
        matrix = level * np.eye(len(self.core))
        for rows in row_blocks(len(points), len(self.core)):
            functions = self.values_at(points[rows])
            matrix += functions.T * weighted[rows] @ functions
        return matrix

    def proof_matrices(self, potential: Potential) -> list[Array]:
        """Return the matrix of the potential on the proof's coarser grid, and on its finer one."""
        sizes = SLOW_PROOF_GRIDS if potential.slow else PROOF_GRIDS
        return [self.matrix(potential, size) for size in sizes]

    def _occupied_sum(self, potential: Array) -> float:
        """Return the energy of N electrons that fill the levels in this potential in pairs."""
        levels = np.linalg.eigvalsh(self.core + potential)
        return float(levels[np.arange(self.electrons) // 2].sum())

    def lower_bound(self, coarse_matrix: Array, fine_matrix: Array) -> float:
        """Return the bound on the total energy that a feasible u gives, from its
        `proof_matrices`.
        """
        coarse = self._occupied_sum(coarse_matrix)
        fine = self._occupied_sum(fine_matrix)
        electronic = fine - GRID_SAFETY * abs(fine - coarse) - LEAST_GRID_MARGIN * abs(fine)
        return float(electronic - self.rounding + self.nuclear_repulsion)

    def ground_state(self, potential: Array) -> tuple[Array, float]:
        """Return the density matrix and the free energy of the electrons in a
        potential's matrix.
        """
        levels, orbitals = np.linalg.eigh(self.core + potential)
        fillings, free_energy = fermi_fillings(levels, self.electrons, 2, TEMPERATURE)
        return orbitals * fillings @ orbitals.T, free_energy

    def basis_matrices(self, basis: MultiquadricBasis) -> Array:
        """Return the matrices (K + 1, n, n) of the functions of u, of which the first
        is constant.
        """
        points, weights = self.grid(TRAINING_GRID)
        size = len(self.core)
        first, second = np.triu_indices(size)
        packed = np.zeros((len(basis.centres) + 1, len(first)))
        for start in range(0, len(points), BLOCK_POINTS):
            rows = slice(start, start + BLOCK_POINTS)
            functions = self.values_at(points[rows])
            products = functions[:, first] * functions[:, second]
            packed += basis(points[rows]).T * weights[rows] @ products
        matrices = np.empty((len(packed), size, size))
        matrices[:, first, second] = packed
        matrices[:, second, first] = packed
        matrices[0] = np.eye(size)
        return matrices

    def response(self, matrices: Array, density: Array) -> Response:
        """Return the term that lets the orbitals follow u while it is trained.

        `matrices` are the `basis_matrices` of u. `density` is the density matrix that the training
        points already stand for.
        """
        flat = matrices.reshape(len(matrices), -1)

        def gain(coefficients: Array) -> tuple[float, Array]:
            """Return the ground state's energy in u less that of `density`, and its gradient."""
            potential = (coefficients @ flat).reshape(density.shape)
            relaxed, free_energy = self.ground_state(potential)
            unrelaxed_energy = float(np.vdot(density, self.core + potential))
            return free_energy - unrelaxed_energy, flat @ (relaxed - density).ravel()

        return gain
