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
        """These (L) are the electrons on each site."""
        return self.vectors**2 @ self.fillings


@dataclass(frozen=True, eq=False)
class Kinetic:
    """The kinetic energy `operator` T (L, L) in hartree, and the `kind` of orbitals that it acts
    on.
    """

    kind: KineticKind
    operator: scipy.sparse.csr_array
    electrons: int
    lowest_level: float
    """The least eigenvalue of T, in hartree."""

    @classmethod
    def on(cls, points: Array, kind: KineticKind, electrons: int) -> "Kinetic":
        """Return the kinetic energy on these points, and refuse any but a full, even grid."""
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
        lowest_level = 0.0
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
                lowest_level += (1 - np.cos(np.pi / (len(axis) + 1))) / step**2
        return cls(kind, scipy.sparse.csr_array(operator), electrons, float(lowest_level))

    @property
    def capacity(self) -> int:
        """An orbital holds this many electrons: two for Kohn-Sham, and all N for von Weizsacker."""
        return 2 if self.kind == "kohn-sham" else self.electrons

    @property
    def aufbau(self) -> Array:
        """These are the fillings of the lowest levels, as far as they are occupied."""
        return np.minimum(np.arange(self.electrons, 0, -self.capacity), self.capacity).astype(float)

    def levels(self, potential: Array, count: int | None = None) -> tuple[Array, Array]:
        """Return the lowest `count` eigenvalues and eigenvectors of T + potential, or else all of
        them.

        T is the kinetic energy.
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
        """Return the Fermi fillings of sorted levels at a temperature in hartree, and their free
        energy.
        """
        return fermi_fillings(levels, self.electrons, self.capacity, temperature)

    def energy(self, orbitals: Orbitals) -> float:
        """Return the kinetic energy of the filled orbitals, in hartree."""
        return float(
            np.einsum("ik,ik->k", orbitals.vectors, self.operator @ orbitals.vectors)
            @ orbitals.fillings
        )


def fermi_fillings(
    levels: Array, electrons: float, capacity: int, temperature: float
) -> tuple[Array, float]:
    """Return the Fermi fillings of sorted `levels`, and their free energy.

    Each level holds up to `capacity` electrons. The free energy is a smooth, concave stand-in for
    the sum of the lowest levels.
    """
    highest = levels[int(np.ceil(electrons / capacity)) - 1]
    shifted = (levels - highest) / temperature
    low = -40.0
    high = 40.0
    for _ in range(56):
        fermi = (low + high) / 2
        fillings = capacity * expit(fermi - shifted)
        if fillings.sum() < electrons:
            low = fermi
        else:
            high = fermi
    grand = electrons * fermi - capacity * np.logaddexp(0, fermi - shifted).sum()
    return fillings, float(electrons * highest + temperature * grand)
