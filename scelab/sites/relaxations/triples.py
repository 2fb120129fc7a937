"""The triple inequalities of SDP-Coulomb2 (see TripleCertificate), as a penalty on (R, u).

The multiplier T_ijk of a triple is the probability that all three sites are occupied. A triple's
weight in the penalty grows with T_ijk and with its pairs' densities: the few likely triples need
far stiffer springs than the rest.
"""

import math
from collections.abc import Callable

import numpy as np

from scelab.model.arrays import Array, squared_norms
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles2D, Out, Reals3D
from scelab.runtime.machine import threads
from scelab.runtime.threads import together
from scelab.runtime.work import spend
from scelab.sites.certificates import TripleCertificate
from scelab.sites.problems import Problem

CALL_NANOSECONDS = 4e5
"""Each evaluation counts as this much work, whatever its size."""
PRODUCT_NANOSECONDS = 0.1
"""An evaluation adds this much work for each triple of sites and each column."""


@kernel(fast=True)
def _penalty_triples(
    grams: Reals3D,
    pairs: Doubles2D,
    multipliers: Reals3D,
    weights: Reals3D,
    part: int,
    parts: int,
    trial: Out[Reals3D],
) -> float:
    """Return the penalty over one thread's triples i > j > k, and write their `trial` multipliers.

    R holds the vectors of the certificate that proves the potential u feasible. Those are written
    in all six orders. `grams[k]` is R^k R^k', and `pairs` is B. The thread has this `part` of so
    many `parts`.
    """
    total = 0.0
    for i in range(part, len(pairs), parts):
        for j in range(i):
            for k in range(j):
                weight = weights[i, j, k]
                products = grams[i, j, k] + grams[j, i, k] + grams[k, i, j]
                violation = 2 * products - pairs[i, j] - pairs[i, k] - pairs[j, k]
                value = max(0.0, multipliers[i, j, k] + weight * violation)
                if value or trial[i, j, k]:
                    trial[i, j, k] = trial[j, i, k] = trial[i, k, j] = value
                    trial[j, k, i] = trial[k, i, j] = trial[k, j, i] = value
                total += value * value / (2 * weight)
    return total


class TripleSystem:
    """The multipliers T of SDP-Coulomb2, and the penalty that they put on R and u.

    All energies are in units of a typical pair cost. The methods are those of `PairSystem`.
    """

    method = "sdp-coulomb2"

    def __init__(
        self,
        problem: Problem,
        unit: float,
        occupation: Array,
        pair_density: Array | None,
        single: bool = False,
    ) -> None:
        """Start the multipliers from a pair density, or else from uncorrelated electrons."""
        self._cost = problem.pair_cost
        self._unit = unit
        self._electrons = problem.electrons
        sites = problem.sites
        self._parts = threads() if sites > 72 else 1
        self._slices = [
            slice(sites * part // self._parts, sites * (part + 1) // self._parts)
            for part in range(self._parts)
        ]
        pairs = (
            np.outer(occupation, occupation) if pair_density is None else pair_density.astype(float)
        )
        np.fill_diagonal(pairs, 0)
        # Kirkwood's superposition of the pair density is the first guess.
        pairs /= np.sqrt(np.outer(occupation, occupation))
        self.multipliers = pairs[:, :, None] * pairs[:, None, :] * pairs
        self.multipliers *= math.perm(self._electrons, 3) / (self.multipliers.sum() or 1)
        self._grams, self._trial = np.zeros(
            (2, sites, sites, sites), np.float32 if single else float
        )
        self.multipliers = self.multipliers.astype(self._trial.dtype)
        self._weights = np.ones_like(self.multipliers)

    def weigh(self, occupation: Array, penalty: float) -> float:
        """Set the triples' weights, and return the constant that the augmented Lagrangian leaves
        out.
        """
        independent = np.outer(occupation, occupation)
        # Early multipliers may exceed any probability, and weights that followed them would run
        # away.
        pair_density = np.minimum(self.multipliers.sum(axis=2) / (self._electrons - 2), 1)
        pairs = np.sqrt((pair_density + independent) / 2)
        weights = penalty * (
            pairs[:, :, None] * pairs[:, None, :] * pairs + 3 * np.minimum(self.multipliers, 1)
        )
        self._weights = np.maximum(weights, np.finfo(self._trial.dtype).tiny).astype(
            self._trial.dtype
        )
        return float((np.square(self.multipliers, dtype=float) / self._weights).sum()) / 12

    def penalty(self, vectors: Array, potential: Array, gradient: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient in u, and write its gradient in R to `gradient`.

        R holds the vectors of the certificate that proves the potential u feasible. The gradient in
        u is the occupation that the multipliers supply.
        """
        electrons = self._electrons
        sites = len(vectors)
        parts = self._parts
        norms = squared_norms(vectors) + potential / (electrons - 1)
        pairs = (self._cost / self._unit - norms - norms.T) / (electrons - 2)
        pair_density = np.empty_like(pairs)
        narrow = np.empty(vectors.shape, self._trial.dtype)

        def multiply(part: int) -> None:
            """Form the Gram matrices of one thread's slices."""
            some = self._slices[part]
            narrow[some] = vectors[some]
            np.matmul(narrow[some], narrow[some].transpose(0, 2, 1).copy(), out=self._grams[some])

        def differentiate(part: int) -> None:
            """Form the pair density and the gradient in R, for one thread's slices.

            R holds the vectors of the certificate that proves the potential u feasible.
            """
            some = self._slices[part]
            own = self._trial[some] @ np.full(sites, 1 / (electrons - 2), narrow.dtype)
            pair_density[some] = own
            half_gradient = self._trial[some] @ narrow[some] + own[:, :, None] * narrow[some]
            np.multiply(half_gradient, 2, out=gradient[some])

        spend(CALL_NANOSECONDS + PRODUCT_NANOSECONDS * sites**3 * (vectors.shape[-1] + 40))
        together(multiply, parts)
        shared = self._grams, pairs, self.multipliers, self._weights
        values = together(lambda part: _penalty_triples(*shared, part, parts, self._trial), parts)
        together(differentiate, parts)
        return sum(values), pair_density.sum(axis=1) / (electrons - 1)

    def update(self, vectors: Array, potential: Array) -> Array:
        """Take the multiplier step, and return the occupation."""
        supplied = self.penalty(vectors, potential, np.empty_like(vectors))[1]
        self.multipliers = self._trial.copy()
        return supplied

    def stiffness(self, occupation: Array) -> Array:
        """Return the curvature (L, L) in each R^k_i without the penalty.

        R holds the vectors of the certificate that proves the potential u feasible.
        """
        return 2 * (
            self.multipliers.sum(axis=2) / (self._electrons - 2) + np.outer(occupation, occupation)
        )

    def preconditioner(
        self, vectors: Array, occupation: Array, sparse: bool
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that divides by the Hessian's diagonal in R, and the curvature in each
        u_i.

        R holds the vectors of the certificate that proves the potential u feasible.
        """
        weights = self._weights
        others = self._electrons - 2
        active = (self.multipliers > 0) * weights
        degree = active.sum(axis=2, keepdims=True) + 3 * weights.mean(axis=2, keepdims=True)
        own = vectors / others
        diagonal = 4 * np.maximum(
            active @ vectors**2 + 2 * (active @ vectors) * own + degree * own**2, 0
        )
        inverse = (1 / (diagonal + self.stiffness(occupation)[:, :, None])).astype(np.float32)
        site_curvature = 2 * degree.sum(axis=(1, 2)) / (others * (others + 1)) ** 2
        return lambda gradient: gradient * inverse, site_curvature

    def certify(self, vectors: Array, potential: Array, importance: Array) -> TripleCertificate:
        """Return a valid certificate in hartree near R and u.

        R holds the vectors of the certificate that proves the potential u feasible. Sites of low
        `importance` give way first.
        """
        return TripleCertificate.fit(
            self._cost,
            self._electrons,
            vectors * np.sqrt(self._unit),
            potential * self._unit,
            importance,
        )

    def densities(self) -> tuple[Array | None, Array | None]:
        """Return the pair density (L, L) and the triple density (L, L, L), in single precision."""
        pair_density = self.multipliers.sum(axis=2) / (self._electrons - 2)
        return pair_density.astype(np.float32), self.multipliers.astype(np.float32)
