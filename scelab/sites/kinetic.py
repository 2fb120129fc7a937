"""Kinetic energy on an even grid: T = -Laplacian / 2 by three-point differences, zero outside the
box.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.points import Lattice
from scelab.runtime.children import stoppably
from scelab.runtime.work import spend

KineticKind = Literal["none", "weizsacker", "kohn-sham"]
STOPPABLE_FROM_SITES = 2000
"""Beyond this, one diagonalisation takes long enough to overrun a time limit."""
CALL_NANOSECONDS = 1e6
"""Each call for the levels counts as this much work."""
BAND_NANOSECONDS = 200
"""On a line, each entry of the eigenvectors adds this much work."""
DENSE_NANOSECONDS = 0.08
"""Beyond a line, the work grows by this times the cube of the number of sites."""


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Orthonormal columns `vectors` (L, K), holding `fillings` (K) electrons each."""

    vectors: Array
    fillings: Array

    @property
    def occupation(self) -> Array:
        return self.vectors**2 @ self.fillings


@dataclass(frozen=True, eq=False)
class Kinetic:
    """The operator, and how many electrons an orbital holds: 2 for Kohn-Sham, all N for von
    Weizsacker.
    """

    kind: KineticKind
    operator: scipy.sparse.csr_array
    electrons: int

    @classmethod
    def on(cls, points: Array, kind: KineticKind, electrons: int) -> "Kinetic":
        if kind not in ("weizsacker", "kohn-sham"):
            raise InputError(
                f"Unknown kinetic energy {kind!r}. Choose none, weizsacker or kohn-sham."
            )
        lattice = Lattice.of(points)
        if not (lattice.full and lattice.even):
            raise InputError(
                "Kinetic energy needs a full, evenly spaced grid. Use `grid`, or set `kinetic:"
                " none`."
            )
        sites = len(points)
        numbers = lattice.arrange(np.arange(sites)).astype(int)
        operator = scipy.sparse.csr_array((sites, sites))
        for direction, axis in enumerate(lattice.axes):
            if len(axis) > 1:
                rows = np.moveaxis(numbers, direction, 0)
                left = rows[:-1].ravel()
                right = rows[1:].ravel()
                hops = scipy.sparse.csr_array((np.ones(len(left)), (left, right)), (sites, sites))
                step = (axis[-1] - axis[0]) / (len(axis) - 1)
                operator = (
                    operator + (scipy.sparse.eye_array(sites) - (hops + hops.T) / 2) / step**2
                )
        return cls(kind, scipy.sparse.csr_array(operator), electrons)

    @property
    def capacity(self) -> int:
        return 2 if self.kind == "kohn-sham" else self.electrons

    @property
    def aufbau(self) -> Array:
        """The fillings of the lowest levels."""
        return np.minimum(np.arange(self.electrons, 0, -self.capacity), self.capacity).astype(float)

    def levels(self, potential: Array, count: int | None = None) -> tuple[Array, Array]:
        """The lowest `count` eigenvalues and eigenvectors of T + potential; all of them
        by default.
        """
        wanted = None if count is None or count >= len(potential) else (0, count - 1)
        if scipy.sparse.triu(self.operator, 2).nnz == 0:
            spend(CALL_NANOSECONDS + BAND_NANOSECONDS * len(potential) * (count or len(potential)))
            bands = self.operator.diagonal() + potential, self.operator.diagonal(1)
            return scipy.linalg.eigh_tridiagonal(
                *bands, select="i" if wanted else "a", select_range=wanted
            )
        spend(CALL_NANOSECONDS + DENSE_NANOSECONDS * len(potential) ** 3 * (1 if wanted else 4))
        matrix = self.operator.toarray()
        matrix[np.diag_indices_from(matrix)] += potential
        solve = partial(scipy.linalg.eigh, matrix, subset_by_index=wanted, overwrite_a=True)
        return solve() if len(matrix) < STOPPABLE_FROM_SITES else stoppably(solve)

    def smeared(self, levels: Array, temperature: float) -> tuple[Array, float]:
        return fermi_fillings(levels, self.electrons, self.capacity, temperature)

    def energy(self, orbitals: Orbitals) -> float:
        return float(
            np.einsum("ik,ik->k", orbitals.vectors, self.operator @ orbitals.vectors)
            @ orbitals.fillings
        )


def fermi_fillings(
    levels: Array, electrons: int, capacity: int, temperature: float
) -> tuple[Array, float]:
    """Fermi fillings of sorted `levels`, and the free energy: a smooth, concave stand-in for the
    aufbau sum.
    """
    highest = levels[(electrons - 1) // capacity]
    shifted = (levels - highest) / temperature
    low = -40.0
    high = 40.0
    for _ in range(56):
        fermi = (low + high) / 2
        fillings = capacity * expit(fermi - shifted)
        low, high = (fermi, high) if fillings.sum() < electrons else (low, fermi)
    grand = electrons * fermi - capacity * np.logaddexp(0, fermi - shifted).sum()
    return fillings, float(electrons * highest + temperature * grand)
