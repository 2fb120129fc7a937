"""The check of a pair certificate on all pairs of vertices, which lowers it until it holds.

Two vertices at the distance d repel by q - (t + t') q^4, with 1 / q^2 = max(d^2 + s + s', f + f').
Each vertex has its own softening s, floor f and tail t, which the proof between the vertices needs.
"""

import math
from typing import NamedTuple

import numpy as np

from scelab.model.arrays import SINGLE_ROUNDING, Array, squared_norms
from scelab.model.rules import in_space
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel, lesser
from scelab.runtime.kernel_types import Out, Singles1D, Singles2D
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel

ROWS = 128
"""Pairs are checked in tiles of this many rows, which fit in the processor's cache."""
COLUMNS = 512
"""A tile has this many columns."""
PASSES = 3
"""All pairs are checked this many times.

The first pass makes the certificate valid, and each later one hands out half of the surplus.
"""
MOST_GRAINS = np.iinfo(np.int16).max
"""An entry of R is at most this many grains, so that it fits in 16 bits."""
PAIRS_PER_JOB = 2_000_000 * ROWS
"""A thread checks about this many pairs before the clock is looked at."""
COST_OPERATIONS = 40
"""A pair's slack takes at most this many operations, besides the product of its vectors."""
SOFTENING_ROW, FLOOR_ROW, TAIL_ROW, OFFSET_ROW, WEIGHT_ROW = range(3, 8)
"""A table of vertices has the rows x, y and z, and then these.

The weights say how two vertices share a deficit: the one with the greater weight gives up more.
"""


class Vertices(NamedTuple):
    """A certificate on V vertices, in units of the mesh's step, where coordinates are exact."""

    table: Singles2D
    """This (8, V) has a column for each vertex."""
    vectors: Singles2D
    """These (V, r) are the vectors R."""

    @classmethod
    def of(
        cls, points: Array, vectors: Array, potential: Array, electrons: int, weights: Array
    ) -> "Vertices":
        """Return vertices that have these values of R and u, and repel by the bare 1 / d."""
        table = np.zeros((WEIGHT_ROW + 1, len(points)), np.float32)
        table[:3] = in_space(points).T
        table[OFFSET_ROW] = (potential + squared_norms(vectors)) / (electrons - 1)
        table[WEIGHT_ROW] = weights / weights.mean()
        return cls(table, np.ascontiguousarray(vectors, np.float32))


class _Job(NamedTuple):
    """The rows that one thread checks, and where it notes each vertex's share of the slack."""

    top: int
    last: int
    same: bool
    """This says that rows and columns are the same vertices, so that half of the pairs suffice."""
    row_shares: Out[Singles1D]
    column_shares: Out[Singles1D]


@kernel(fast=True, allocates=True)
def _least_slack(vertices: Vertices, doubled: Vertices, job: _Job) -> None:
    """Lower each vertex's share to its part of the slack of every pair in the job's rows.

    R is the field of vectors in the certificate that proves the potential u feasible. The rows are
    `vertices`. The columns are `doubled`, whose vectors are 2 R. A surplus is halved, and a deficit
    is shared in proportion to the weights.
    """
    table, vectors = vertices
    others = doubled.table
    half = np.float32(0.5)
    one = np.float32(1)
    space = np.zeros(ROWS * COLUMNS, np.float32)
    for start in range(job.top, job.last, ROWS):
        rows = min(ROWS, job.last - start)
        end = start + rows if job.same else others.shape[1]
        for side in range(0, end, COLUMNS):
            columns = min(COLUMNS, end - side)
            tile = space[: rows * columns].reshape(rows, columns)
            if vectors.shape[1]:
                np.dot(
                    vectors[start : start + rows], doubled.vectors[side : side + columns].T, tile
                )
            xs = others[0, side:]
            ys = others[1, side:]
            zs = others[2, side:]
            softs = others[SOFTENING_ROW, side:]
            floors = others[FLOOR_ROW, side:]
            tails = others[TAIL_ROW, side:]
            offsets = others[OFFSET_ROW, side:]
            weights = others[WEIGHT_ROW, side:]
            out = job.column_shares[side:]
            for i in range(rows):
                x = table[0, start + i]
                y = table[1, start + i]
                z = table[2, start + i]
                soft = table[SOFTENING_ROW, start + i]
                floor = table[FLOOR_ROW, start + i]
                tail = table[TAIL_ROW, start + i]
                offset = table[OFFSET_ROW, start + i]
                weight = table[WEIGHT_ROW, start + i]
                least = job.row_shares[start + i]
                row = tile[i]
                for j in range(columns):
                    dx = x - xs[j]
                    dy = y - ys[j]
                    dz = z - zs[j]
                    squared = dx * dx + dy * dy + dz * dz + soft + softs[j]
                    inverse = one / np.sqrt(max(squared, floor + floors[j]))
                    square = inverse * inverse
                    cost = inverse - (tail + tails[j]) * square * square
                    slack = cost - row[j] - offset - offsets[j]
                    part = weight / (weight + weights[j])
                    own = slack * (half if slack > 0 else part)
                    least = lesser(least, own)
                    out[j] = lesser(out[j], slack - own)
                job.row_shares[start + i] = least


def shares_of(vertices: Vertices, others: Vertices, clock: Clock) -> Array | None:
    """Return how far each vertex's offset can rise, given its pairs with all `others`.

    A negative share says how far it must fall. Return None if the time ran out.
    """
    same = others is vertices
    count = len(vertices.vectors)
    workers = threads()
    row_shares = np.full(count, 1e30, np.float32)
    column_shares = np.full((workers, len(others.vectors)), 1e30, np.float32)
    doubled = others._replace(vectors=2 * others.vectors)
    step = ROWS * max(1, PAIRS_PER_JOB // ROWS // len(others.vectors))
    for top in range(0, count, workers * step):
        if clock.expired():
            return None
        jobs = [
            _Job(
                top + k * step, min(top + (k + 1) * step, count), same, row_shares, column_shares[k]
            )
            for k in range(workers)
        ]
        in_parallel(lambda job: _least_slack(vertices, doubled, job), jobs)
    return np.minimum(row_shares, column_shares.min(axis=0)) if same else row_shares


def in_grains(vectors: Array) -> tuple[Array, float]:
    """Return vectors R in whole grains, so that they fit in 16 bits, and the grain."""
    largest = np.abs(vectors).max(initial=0)
    grain = 2.0 ** math.frexp(largest / MOST_GRAINS)[1]
    return np.round(vectors / grain) * grain, grain


def valid_offsets(vertices: Vertices, clock: Clock) -> Array | None:
    """Return offsets a near the vertices' own, with which every pair obeys the inequality.

    Return None if the time ran out before one pass was done.
    """
    offsets = vertices.table[OFFSET_ROW]
    sizes = None
    for _ in range(PASSES):
        started = clock.elapsed
        shares = shares_of(vertices, vertices, clock)
        if shares is None:
            break
        sizes = 2 * np.abs(offsets) + 2 * np.abs(shares) + squared_norms(vertices.vectors)
        offsets += shares
        if clock.expired(clock.elapsed - started):
            break
    if sizes is None:
        return None
    # Pairs were checked in single precision, with a unit of rounding for each operation.
    operations = vertices.vectors.shape[1] + COST_OPERATIONS
    return offsets - operations * SINGLE_ROUNDING * sizes
