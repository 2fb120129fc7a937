"""The one-electron side of KS-SCE, which a molecule and a trap each provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from scelab.model.arrays import Array
from scelab.model.density import Density, Function

PAIR_ENTRIES = 4_000_000
"""Products of pairs of functions are formed in tables of about this many entries."""


class Grid(Enum):
    """The grids on which a potential's matrix is integrated. No grid of a proof trains u."""

    TRAINING = auto()
    LEVELS = auto()
    """The reported levels, and the estimate of the energy, come from this one."""
    COARSE_PROOF = auto()
    FINE_PROOF = auto()
    """The lower bound's margin is the difference between the two grids of its proof."""
    SLOW_COARSE_PROOF = auto()
    SLOW_FINE_PROOF = auto()
    """These two serve a slow potential, whose own bound is far wider than their error."""


class Patch(NamedTuple):
    """Some P points of a grid, with the functions of a basis on them."""

    points: Array
    """These (P, d) are in bohr."""
    weights: Array
    """These (P) are the volumes that the points stand for."""
    values: Array
    """The values (P, m) of the functions from number `first` on. All others vanish here."""
    first: int = 0


class OneBody(ABC):
    """The operators of electrons that do not interact, as matrices (n, n) in hartree.

    The n functions of the basis are orthonormal.
    """

    kinetic: Array
    external: Array
    """This is the matrix of the nuclei's potential, or of the trap's."""
    functions: Array
    """Each column expands a function in atomic orbitals, or in the waves of a box."""
    condition: float = 1.0
    """This is the condition number of the overlap of what the functions are expanded in."""
    nuclear_repulsion: float = 0.0
    precision: type = np.float64
    """The matrices of u's functions are summed in this precision, a few points at a time."""
    is_atom: bool = False
    """This says that there is one nucleus, and that all functions are centred on it."""

    @property
    def core(self) -> Array:
        """This is the matrix of T + v."""
        return self.kinetic + self.external

    @abstractmethod
    def patches(self, grid: Grid) -> Iterator[Patch]:
        """Yield all of a grid, in parts that fit in memory."""

    @abstractmethod
    def start(self) -> Array:
        """Return a rough density matrix, from which the search for self-consistency begins."""

    @abstractmethod
    def rough_density(self, matrix: Array, homo: float = -np.inf) -> Density:
        """Return about the density of a matrix, on coarse bricks, to lay out the functions of u.

        It also has mass wherever electrons at the level `homo` may still move to.
        """

    @abstractmethod
    def density_function(self, matrix: Array) -> Function:
        """Return the function that gives the density of a matrix."""

    @abstractmethod
    def density_of(self, matrix: Array, fineness: float = 1.0) -> Density:
        """Return the density of a matrix, with `fineness` times the usual number of bricks."""

    def core_on(self, grid: Grid) -> Array:
        """Return the matrix of T + v, where v is integrated on this grid unless it is exact."""
        return self.core

    def refitted(self, matrix: Array, potential: Function, homo: float) -> "OneBody":
        """Return a basis that suits this density matrix and potential u, if it is ours to pick."""
        return self

    def is_cramped(self, matrix: Array, homo: float) -> bool:
        """Say whether this density matrix and HOMO need a basis that reaches further."""
        return False

    def basis_error(self, matrix: Array, potential: Function) -> float | None:
        """Estimate how far a complete basis would lower the energy, if the basis is ours."""
        return None

    def matrix(self, potential: Function, grid: Grid) -> Array:
        """Return <i|u|j> for the potential u, integrated on one grid.

        The median of u is added exactly, so that the error in the grid's overlap does not weigh it.
        """
        size = len(self.kinetic)
        matrix = np.zeros((size, size))
        overlap = np.zeros((size, size))
        fields = []
        for points, weights, values, first in self.patches(grid):
            own = slice(first, first + values.shape[1])
            fields.append(potential(points))
            weighted = values.T * weights
            matrix[own, own] += weighted * fields[-1] @ values
            overlap[own, own] += weighted @ values
        return matrix + np.median(np.concatenate(fields)) * (np.eye(size) - overlap)

    def matrices(self, functions: Function) -> Array:
        """Return the matrices (K, n, n) of K functions, given as one that tabulates them all."""
        sums: dict[tuple[int, int], Array] = {}
        for points, weights, values, first in self.patches(Grid.TRAINING):
            block = first, values.shape[1]
            left, right = np.triu_indices(values.shape[1])
            step = max(PAIR_ENTRIES // len(left), 1)
            weighted: Array = (functions(points) * weights[:, None]).astype(self.precision)
            packed = sums.setdefault(block, np.zeros((len(left), weighted.shape[1])))
            for start in range(0, len(points), step):
                rows: Array = np.ascontiguousarray(values[start : start + step].T, self.precision)
                packed += (rows[left] * rows[right]) @ weighted[start : start + step]
        matrices = np.zeros((weighted.shape[1], *self.kinetic.shape))
        for (first, size), packed in sums.items():
            left, right = np.add(np.triu_indices(size), first)
            matrices[:, left, right] = packed.T
            matrices[:, right, left] = packed.T
        return matrices
