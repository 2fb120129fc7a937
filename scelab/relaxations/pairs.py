"""The pair inequalities of SDP-Coulomb, as a penalty on (R, u).

With a_i = (u_i + |R_i|^2) / (N-1), pair ij is violated by g_ij = a_i + a_j + 2 R_i.R_j - C_ij. Its multiplier X_ij
is the pair density, and the penalty is the sum of max(0, X_ij + w_i w_j g_ij)^2 / (2 w_i w_j).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from scelab.compiled import kernel
from scelab.machine import in_parallel, row_blocks, threads
from scelab.model.arrays import Array, squared_norms
from scelab.model.certificates import PairCertificate
from scelab.model.problems import Problem

TILE = 160
SPARSE_SHARE = 1 / 24
"""A tile with fewer active pairs than this is added pair by pair."""


@kernel("real:3! f8:2 f4:2 f8 f8:1 i8", fast=True)
def _pack(limits: Array, pair_cost: Array, multipliers: Array, per_unit: float, inverse: Array, band: int) -> float:
    """Fill one row of tiles with C - X / (w w), beyond which a pair is active. Returns its sum of X^2 / (2 w w)."""
    size, total = limits.shape[1], 0.0
    for column in range(band + 1):
        tile, side = limits[band * (band + 1) // 2 + column], column * size
        for i in range(size):
            site = band * size + i
            end = min(size, site - side) if site < len(inverse) else 0
            if end:
                row, cost, old, partner = tile[i], pair_cost[site, side:], multipliers[site, side:], inverse[side:]
                for j in range(end):
                    shift = old[j] * inverse[site] * partner[j]
                    row[j] = min(per_unit * cost[j] - shift, 1e30)
                    total += shift * old[j] / 2
            for j in range(end, size):
                tile[i, j] = 1e30
    return total


@kernel("real:3 real:2 real:2 real:2 real:1 i8 i8 real:2!", fast=True, allocates=True)
def _penalty_tiles(
    limits: Array, left: Array, right: Array, weighted: Array, weights: Array, part: int, parts: int, gradient: Array
) -> float:
    """The penalty over this thread's tiles of the lower triangle, adding P @ `weighted` to `gradient`.

    left_i.right_j is a_i + a_j + 2 R_i.R_j, and P is its excess over `limits`. Each tile goes from one product,
    through the pass, to the next two without leaving the cache.
    """
    size, width = limits.shape[1], left.shape[1]
    tile, product = np.empty((size, size), limits.dtype), np.empty((size, width), limits.dtype)
    counts, zero, total, number = np.empty(size, np.int32), limits.dtype.type(0), 0.0, -1
    for top in range(0, len(left), size):
        for side in range(0, top + 1, size):
            number += 1
            if number % parts != part:
                continue
            np.dot(left[top : top + size], right[side : side + size].T, tile)
            active, partners = 0, weights[side:]
            for i in range(size):
                row, limit, squares, count = tile[i], limits[number, i], zero, np.int32(0)
                for j in range(size):
                    excess = max(zero, row[j] - limit[j])
                    row[j] = excess
                    squares += excess * excess * partners[j]
                    count = np.int32(count + (excess > 0))
                total += np.float64(squares) * weights[top + i] / 2
                counts[i] = count
                active += int(count)
            if active > SPARSE_SHARE * size * size:
                for target, source, turned in ((top, side, False), (side, top, True)):
                    if turned:
                        np.dot(tile.T, weighted[source : source + size], product)
                    else:
                        np.dot(tile, weighted[source : source + size], product)
                    flat, added = gradient[target : target + size].reshape(size * width), product.reshape(size * width)
                    for c in range(size * width):
                        flat[c] += added[c]
                continue
            for i in range(size):
                for j in range(size if counts[i] else 0):
                    if tile[i, j] > 0:
                        for c in range(width):
                            gradient[top + i, c] += tile[i, j] * weighted[side + j, c]
                        for c in range(width):
                            gradient[side + j, c] += tile[i, j] * weighted[top + i, c]
    return total


class PairSystem:
    method = "sdp-coulomb"

    def __init__(self, problem: Problem, unit: float, occupation: Array, single: bool = False) -> None:
        """`single` precision is twice as fast, and serves the search at ordinary tolerances."""
        self._cost, self._unit, self._electrons = problem.pair_cost, unit, problem.electrons
        self._blocks = row_blocks(problem.sites, problem.sites)
        self._bands = -(-problem.sites // TILE)
        self._parts = threads() if self._bands > 1 else 1
        size = -(-problem.sites // (16 * self._bands)) * 16
        self._limits = np.empty((self._bands * (self._bands + 1) // 2, size, size), np.float32 if single else float)
        narrow = occupation.astype(np.float32)
        self.multipliers, others = np.empty(self._cost.shape, np.float32), narrow * (1 - 1 / problem.electrons)
        in_parallel(lambda rows: np.outer(narrow[rows], others, self.multipliers[rows]), self._blocks)
        np.fill_diagonal(self.multipliers, 0)
        self._weights = occupation

    def weigh(self, occupation: Array, penalty: float) -> float:
        """Set w, and return the constant sum of X^2 / (2 w w) that the augmented Lagrangian leaves out."""
        self._weights = np.sqrt(penalty) * occupation
        shared = self._limits, self._cost, self.multipliers, 1 / self._unit, 1 / self._weights
        return sum(in_parallel(lambda band: _pack(*shared, band), range(self._bands)))

    def _factors(self, vectors: Array, potential: Array, rows: int, precision: Any = float) -> tuple[Array, Array]:
        sites = len(vectors)
        left, right = np.zeros((2, rows, vectors.shape[1] + 2), precision)
        left[:sites, :-2], left[:sites, -1], right[:sites, -2] = vectors, 1, 1
        np.multiply(left[:, :-2], 2, out=right[:, :-2])
        left[:sites, -2] = right[:sites, -1] = (potential + squared_norms(vectors)) / (self._electrons - 1)
        return left, right

    def penalty(self, vectors: Array, potential: Array, gradient: Array) -> tuple[float, Array]:
        """The penalty and its gradient in u, the occupation that the multipliers supply. R's goes in `gradient`."""
        sites, precision = len(vectors), self._limits.dtype
        left, right = self._factors(vectors, potential, self._bands * self._limits.shape[1], precision)
        weights, sums = np.zeros(len(left), precision), np.zeros((self._parts, *left.shape), precision)
        weights[:sites] = self._weights
        shared = self._limits, left, right, left * weights[:, None], weights
        values = in_parallel(lambda part: _penalty_tiles(*shared, part, self._parts, sums[part]), range(self._parts))
        total = sums[0, :sites] if self._parts == 1 else sums[:, :sites].sum(axis=0)
        share = total[:, -1] / (self._electrons - 1)
        np.multiply(total[:, :-2] + share[:, None] * vectors, 2 * self._weights[:, None], out=gradient)
        return sum(values), share * self._weights

    def update(self, vectors: Array, potential: Array) -> Array:
        """Take the multiplier step, and return the occupation."""
        left, right = self._factors(vectors, potential, len(vectors))

        def step(rows: slice) -> Array:
            trial = left[rows] @ right.T - self._cost[rows] / self._unit
            trial *= self._weights[rows, None] * self._weights
            trial += self.multipliers[rows]
            np.fill_diagonal(trial[:, rows], 0)
            self.multipliers[rows] = np.maximum(trial, 0, out=trial)
            return trial.sum(axis=1)

        return np.concatenate(in_parallel(step, self._blocks)) / (self._electrons - 1)

    def stiffness(self, occupation: Array) -> Array:
        """The curvature in each R_i without the penalty."""
        return 2 * occupation

    def preconditioner(self, vectors: Array, occupation: Array, sparse: bool) -> tuple[Callable[[Array], Array], Array]:
        """An inverse of the Hessian's blocks in each R_i, and the curvature in each u_i.

        The block is 2 n_i + 4 sum over active pairs of w_i w_j d d', with d = R_j + R_i / (N-1). When a site has
        many partners its diagonal is enough, since R is kept on its principal axes.
        """
        weights, rank = self._weights, vectors.shape[1]
        powers = weights[:, None] * np.column_stack([vectors**2, vectors, np.ones(len(vectors))])
        sums = np.concatenate(in_parallel(lambda rows: (self.multipliers[rows] > 0) @ powers, self._blocks))
        sums *= weights[:, None]
        own, degree = vectors / (self._electrons - 1), sums[:, -1:] + (weights * weights.mean())[:, None]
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
        blocks[:, np.arange(rank), np.arange(rank)] += 0.1 * diagonal[busy] + 2 * occupation[busy, None]
        inverses = np.linalg.inv(blocks).astype(np.float32)

        def apply(gradient: Array) -> Array:
            direction = gradient * inverse
            direction[busy] = (inverses @ gradient[busy, :, None])[:, :, 0]
            return direction

        return apply, site_curvature

    def certify(self, vectors: Array, potential: Array, importance: Array) -> PairCertificate:
        in_hartree = vectors * np.sqrt(self._unit), potential * self._unit
        return PairCertificate.fit(self._cost, self._electrons, *in_hartree, importance)

    def densities(self) -> tuple[Array | None, Array | None]:
        """The pair density, unless it is too large to be worth keeping."""
        return self.multipliers.copy() if len(self.multipliers) <= 2000 else None, None
