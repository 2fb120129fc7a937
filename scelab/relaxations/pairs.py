"""The pair inequalities of SDP-Coulomb, as a penalty on (R, u).

With a_i = (u_i + |R_i|^2) / (N-1), pair ij is violated by g_ij = a_i + a_j + 2 R_i.R_j - C_ij. Its multiplier X_ij
is the pair density, and the penalty is the sum of max(0, X_ij + w_i w_j g_ij)^2 / (2 w_i w_j).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from scelab.compiled import kernel
from scelab.machine import in_parallel, row_blocks, threads
from scelab.model.arrays import Array, squared_norms
from scelab.model.certificates import PairCertificate
from scelab.model.problems import Problem

TILE = 96


@kernel("f8:2 f8:2 f8:2 f4:2 f8 f8:1 i8 i8 f8:2!", fast=True)
def _penalty_tiles(
    left: Array,
    right: Array,
    pair_cost: Array,
    multipliers: Array,
    per_unit: float,
    weights: Array,
    part: int,
    parts: int,
    gradient: Array,
) -> float:
    """The penalty over this thread's tiles of the lower triangle, adding H @ left to `gradient`.

    left_i.right_j is a_i + a_j + 2 R_i.R_j, and H holds the trial multipliers. Each tile goes from one product,
    through the pass, to the next two without leaving the cache; one with few active pairs is added pair by pair.
    """
    sites, width = left.shape
    tile_space, product_space = np.empty(TILE * TILE), np.empty(TILE * width)
    inverse = 1 / weights
    total, number = 0.0, 0
    for top in range(0, sites, TILE):
        rows = min(TILE, sites - top)
        for side in range(0, top + 1, TILE):
            number += 1
            if number % parts != part:
                continue
            columns = min(TILE, sites - side)
            tile = tile_space[: rows * columns].reshape(rows, columns)
            np.dot(left[top : top + rows], right[side : side + columns].T, tile)
            active = 0
            for i in range(rows):
                row, cost, old = tile[i], pair_cost[top + i, side:], multipliers[top + i, side:]
                weight, partner, partner_inverse = weights[top + i], weights[side:], inverse[side:]
                end = i if side == top else columns
                squares = 0.0
                for j in range(end):
                    trial = max(0.0, old[j] + weight * partner[j] * (row[j] - per_unit * cost[j]))
                    row[j] = trial
                    squares += trial * trial * partner_inverse[j]
                    active += trial > 0
                for j in range(end, columns):
                    row[j] = 0.0
                total += squares / (2 * weight)
            if active * 12 > rows * columns:
                for target, source, count, matrix in ((top, side, rows, 0), (side, top, columns, 1)):
                    product = product_space[: count * width].reshape(count, width)
                    if matrix:
                        np.dot(tile.T, left[source : source + rows], product)
                    else:
                        np.dot(tile, left[source : source + columns], product)
                    flat = gradient[target : target + count].reshape(count * width)
                    for c in range(count * width):
                        flat[c] += product_space[c]
            elif active:
                for i in range(rows):
                    for j in range(columns):
                        trial = tile[i, j]
                        if trial > 0:
                            for c in range(width):
                                gradient[top + i, c] += trial * left[side + j, c]
                            for c in range(width):
                                gradient[side + j, c] += trial * left[top + i, c]
    return total


class PairSystem:
    method = "sdp-coulomb"

    def __init__(self, problem: Problem, unit: float, occupation: Array) -> None:
        self._cost, self._unit, self._electrons = problem.pair_cost, unit, problem.electrons
        self._blocks = row_blocks(problem.sites, problem.sites)
        self._parts = threads() if problem.sites > 3 * TILE else 1
        single = occupation.astype(np.float32)
        self.multipliers = np.outer(single, single * np.float32(1 - 1 / problem.electrons))
        np.fill_diagonal(self.multipliers, 0)
        self._weights = occupation

    def weigh(self, occupation: Array, penalty: float) -> float:
        """Set w, and return the constant sum of X^2 / (2 w w) that the augmented Lagrangian leaves out."""
        self._weights = np.sqrt(penalty) * occupation
        inverse = 1 / self._weights
        squares = in_parallel(lambda rows: np.square(self.multipliers[rows], dtype=float) @ inverse, self._blocks)
        return float(np.concatenate(squares) @ inverse) / 4

    def _factors(self, vectors: Array, potential: Array) -> tuple[Array, Array]:
        left, right = np.ones((2, len(vectors), vectors.shape[1] + 2))
        left[:, :-2] = vectors
        np.multiply(vectors, 2, out=right[:, :-2])
        left[:, -2] = right[:, -1] = (potential + squared_norms(vectors)) / (self._electrons - 1)
        return left, right

    def penalty(self, vectors: Array, potential: Array, gradient: Array) -> tuple[float, Array]:
        """The penalty and its gradient in u, the occupation that the multipliers supply. R's goes in `gradient`."""
        left, right = self._factors(vectors, potential)
        sums = np.zeros((self._parts, *left.shape))
        shared = left, right, self._cost, self.multipliers, 1 / self._unit, self._weights
        values = in_parallel(lambda part: _penalty_tiles(*shared, part, self._parts, sums[part]), range(self._parts))
        total = sums[0] if self._parts == 1 else sums.sum(axis=0)
        supplied = total[:, -1] / (self._electrons - 1)
        np.multiply(total[:, :-2] + supplied[:, None] * vectors, 2, out=gradient)
        return sum(values), supplied

    def update(self, vectors: Array, potential: Array) -> Array:
        """Take the multiplier step, and return the occupation."""
        left, right = self._factors(vectors, potential)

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
