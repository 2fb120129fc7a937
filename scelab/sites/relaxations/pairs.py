"""The pair inequalities of SDP-Coulomb, as a penalty on (R, u).

With a_i = (u_i + |R_i|^2) / (N-1), pair ij is violated by g_ij = a_i + a_j + 2 R_i.R_j - C_ij. Its
multiplier X_ij is the pair density, and the penalty is the sum of max(0, X_ij + w_i w_j g_ij)^2 /
(2 w_i w_j).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from scelab.model.arrays import Array, squared_norms
from scelab.runtime.compiled import aligned
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel, row_blocks, together
from scelab.runtime.work import spend
from scelab.sites.certificates import PairCertificate
from scelab.sites.problems import Problem
from scelab.sites.relaxations.tiles import (
    TILE,
    VECTOR_BYTES,
    Factors,
    gather,
    pack,
    penalise,
    spread,
)

THREADS_FROM_SITES = 500
"""From this many sites, an evaluation is long enough to share among threads."""
CALL_NANOSECONDS = 2.5e5
"""Each evaluation counts as this much work, whatever its size."""
PRODUCT_NANOSECONDS = 0.0075
"""An evaluation adds this much work for each pair of sites, each column and each byte of
precision."""
ROUND_NANOSECONDS = 2e6
"""Each round counts as this much work, for its multipliers, preconditioner and certificate."""
PAIR_NANOSECONDS = 20
"""A round adds this much work for each pair of sites."""
MOST_SITES_OF_DENSITY = 2000
"""The pair density is kept only on up to this many sites."""


class PairSystem:
    """The multipliers X of SDP-Coulomb, and the penalty that they put on R and u.

    All energies are in units of a typical pair cost. `single` precision is twice as fast, and
    serves the search at ordinary tolerances.
    """

    method = "sdp-coulomb"

    def __init__(
        self, problem: Problem, unit: float, occupation: Array, single: bool = False
    ) -> None:
        """Start the multipliers at the pair density of uncorrelated electrons with this
        occupation.
        """
        self._cost = problem.pair_cost
        self._unit = unit
        self._electrons = problem.electrons
        self._blocks = row_blocks(problem.sites, problem.sites)
        self._bands = math.ceil(problem.sites / TILE)
        self._parts = threads() if problem.sites >= THREADS_FROM_SITES else 1
        self._limits = aligned(
            (self._bands * (self._bands + 1) // 2, TILE, TILE), np.float32 if single else float
        )
        self._limits[:] = -1e30
        self._banded_weights = aligned((self._bands, TILE), self._limits.dtype)
        self._rank = -1
        narrow = occupation.astype(np.float32)
        self.multipliers = np.empty(self._cost.shape, np.float32)
        others = narrow * (1 - 1 / problem.electrons)
        in_parallel(
            lambda rows: np.outer(narrow[rows], others, self.multipliers[rows]), self._blocks
        )
        np.fill_diagonal(self.multipliers, 0)
        self._weights = occupation

    def weigh(self, occupation: Array, penalty: float) -> float:
        """Set w, and return the constant sum of X^2 / (2 w w) that the augmented Lagrangian leaves
        out.

        X holds the pairs' multipliers, and w the sites' weights in the penalty.
        """
        self._weights = np.sqrt(penalty) * occupation
        self._banded_weights.flat[: len(occupation)] = self._weights
        shared = self._limits, self._cost, self.multipliers, 1 / self._unit, 1 / self._weights
        # Later rows are longer, so several threads need more parts than their number.
        parts = 4 * self._parts - 3
        return sum(in_parallel(lambda part: pack(*shared, part, parts), range(parts)))

    def _offsets(self, vectors: Array, potential: Array) -> Array:
        """Return a_i = (u_i + |R_i|^2) / (N-1) on each site."""
        return (potential + squared_norms(vectors)) / (self._electrons - 1)

    def _make_room(self, rank: int) -> None:
        """Allocate the kernels' arrays for vectors R with this many columns."""
        precision = self._limits.dtype
        lanes = VECTOR_BYTES // self._limits.itemsize
        shape = (self._bands, TILE, lanes * math.ceil((rank + 2) / lanes))
        self._rank = rank
        self._factors = Factors(
            left=aligned(shape, precision),
            right=aligned((self._bands, rank + 2, TILE), precision),
            weighted=aligned(shape, precision),
        )
        self._tiles = aligned((self._parts, TILE, TILE), precision)
        self._sums = aligned((self._parts, *shape), precision)

    def penalty(self, vectors: Array, potential: Array, gradient: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient in u, and write its gradient in R to `gradient`.

        R holds a vector for each site, in the certificate that proves the potential u feasible. The
        gradient in u is the occupation that the multipliers supply.
        """
        if vectors.shape[1] != self._rank:
            self._make_room(vectors.shape[1])
        products = len(vectors) ** 2 * (self._rank + 20)
        spend(CALL_NANOSECONDS + products * PRODUCT_NANOSECONDS * self._limits.itemsize)
        spread(self._banded_weights, vectors, self._offsets(vectors, potential), self._factors)
        shared = (self._limits, self._factors, self._banded_weights)
        parts = self._parts
        values = together(
            lambda k: penalise(*shared, k, parts, self._tiles[k], self._sums[k]), parts
        )
        sums = self._sums.reshape(parts, self._bands * TILE, -1)
        supplied = np.empty(len(vectors))
        gather(sums, vectors, self._weights, self._electrons - 1, gradient, supplied)
        return sum(values), supplied

    def update(self, vectors: Array, potential: Array) -> Array:
        """Take the multiplier step, and return the occupation."""
        spend(ROUND_NANOSECONDS + PAIR_NANOSECONDS * len(vectors) ** 2)
        offsets = self._offsets(vectors, potential)
        ones = np.ones(len(vectors))
        left = np.column_stack([vectors, offsets, ones])
        right = np.column_stack([2 * vectors, ones, offsets])

        def step(rows: slice) -> Array:
            """Update these rows of the multipliers, and return their sums."""
            trial = left[rows] @ right.T - self._cost[rows] / self._unit
            trial *= self._weights[rows, None] * self._weights
            trial += self.multipliers[rows]
            np.fill_diagonal(trial[:, rows], 0)
            self.multipliers[rows] = np.maximum(trial, 0, out=trial)
            return trial.sum(axis=1)

        return np.concatenate(in_parallel(step, self._blocks)) / (self._electrons - 1)

    def stiffness(self, occupation: Array) -> Array:
        """Return the curvature in each R_i without the penalty."""
        return 2 * occupation

    def preconditioner(
        self, vectors: Array, occupation: Array, sparse: bool
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that inverts the Hessian's blocks in each R_i, and the curvature in
        each u_i.

        R holds a vector for each site, in the certificate that proves the potential u feasible. The
        block is 2 n_i + 4 sum over active pairs of w_i w_j d d', with d = R_j + R_i / (N-1). Unless
        the optimum is `sparse`, a site has many partners. Then the diagonal is enough, since R is
        kept on its principal axes.
        """
        weights = self._weights
        rank = vectors.shape[1]
        powers = weights[:, None] * np.column_stack([vectors**2, vectors, np.ones(len(vectors))])
        sums = np.concatenate(
            in_parallel(lambda rows: (self.multipliers[rows] > 0) @ powers, self._blocks)
        )
        sums *= weights[:, None]
        own = vectors / (self._electrons - 1)
        degree = sums[:, -1:] + (weights * weights.mean())[:, None]
        diagonal = 4 * np.maximum(sums[:, :rank] + 2 * sums[:, rank:-1] * own + degree * own**2, 0)
        inverse = (1 / (diagonal + 2 * occupation[:, None])).astype(np.float32)
        site_curvature = degree[:, 0] / (self._electrons - 1) ** 2
        busy = np.flatnonzero(sums[:, -1])
        if not sparse or len(busy) ** 2 * rank**2 > 2e9:
            return lambda gradient: gradient * inverse, site_curvature

        active = scipy.sparse.csr_array(self.multipliers[busy] > 0)
        blocks = np.empty((len(busy), rank, rank))
        for place, site in enumerate(busy):
            partners = active.indices[active.indptr[place] : active.indptr[place + 1]]
            directions = vectors[partners] + own[site]
            blocks[place] = (directions.T * (4 * weights[site] * weights[partners])) @ directions
        blocks[:, np.arange(rank), np.arange(rank)] += (
            0.1 * diagonal[busy] + 2 * occupation[busy, None]
        )
        inverses = np.linalg.inv(blocks).astype(np.float32)

        def apply(gradient: Array) -> Array:
            """Return the gradient in R times the inverse blocks.

            R holds a vector for each site, in the certificate that proves the potential u feasible.
            """
            direction = gradient * inverse
            direction[busy] = (inverses @ gradient[busy, :, None])[:, :, 0]
            return direction

        return apply, site_curvature

    def certify(self, vectors: Array, potential: Array, importance: Array) -> PairCertificate:
        """Return a valid certificate in hartree near R and u.

        R holds a vector for each site, in the certificate that proves the potential u feasible.
        Sites of low `importance` give way first.
        """
        return PairCertificate.fit(
            self._cost,
            self._electrons,
            vectors * np.sqrt(self._unit),
            potential * self._unit,
            importance,
        )

    def densities(self) -> tuple[Array | None, Array | None]:
        """Return the pair density, unless it is too large to be worth keeping, and no triple
        density.
        """
        return self.multipliers.copy() if len(
            self.multipliers
        ) <= MOST_SITES_OF_DENSITY else None, None
