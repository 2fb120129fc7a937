"""Recheck a certificate on the lattices of an octree, and evaluate its quadratic B-splines."""

import itertools
import time

import numpy as np
from scipy import sparse

from scelab.check.mesh import DEPTH, Cubes, softening_of
from scelab.check.stored import Array, OutOfTime, Potential, Stored, require
from scelab.check.tools import compiled, threaded

TAIL = 0.1062
"""The charges of two vertices repel by at least 1 / d less this times (h^3 + k^3) / d^4."""
ROWS = 128
"""Pairs are checked in tiles of this many rows, and twice as many columns."""
NEIGHBOURS = np.array(list(itertools.product((0, 1, 2), repeat=3)))
"""These (27, 3) are the cubes about a leaf, counted from the lowest."""


def _broken_pairs(top: int, table: Array, vectors: Array) -> int:
    """Return how many pairs in the rows from `top` have a_v + a_w + 2 R_v.R_w above their cost.

    The rows of the `table` are x, y, z, the side and a. Charges repel more as they come nearer, so
    the cost at a greater distance may stand in.
    """
    broken = 0
    rows = min(ROWS, len(vectors) - top)
    for first in range(0, top + rows, 2 * ROWS):
        products = vectors[top : top + rows] @ vectors[first : first + 2 * ROWS].T
        xs = table[0, first:]
        ys = table[1, first:]
        zs = table[2, first:]
        sides = table[3, first:]
        offsets = table[4, first:]
        for i in range(rows):
            x, y, z, side, offset = table[:, top + i]
            row = products[i]
            for j in range(len(row)):
                squared = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2
                squared = max(squared, (side * side + sides[j] * sides[j]) / 2)
                tail = TAIL * (side * side * side + sides[j] * sides[j] * sides[j])
                # Both sides are multiplied by d^4, and then squared.
                taken = (offset + offsets[j] + 2 * row[j]) * squared * squared + tail
                broken += not taken * abs(taken) <= squared * squared * squared
    return broken


_compiled_pairs = compiled(_broken_pairs)


class _Lattices(Cubes):
    """The stored cubes, with a vertex in the middle of each leaf and of its 26 neighbours."""

    def __init__(self, run: Stored) -> None:
        """Number the vertices from the coarsest level down, and within one by x, y and z."""
        super().__init__(run)
        self.at_neighbour = np.zeros((len(self.side), len(NEIGHBOURS)), np.int64)
        digits = (2**DEPTH + 2) ** np.arange(3)[::-1]
        rows = np.zeros((0, 4))
        for side in np.unique(self.side[~self.splits])[::-1]:
            leaves = ~self.splits & (self.side == side)
            keys = (self.low[leaves, None] // side + NEIGHBOURS) @ digits
            distinct = np.unique(keys)
            self.at_neighbour[leaves] = len(rows) + np.searchsorted(distinct, keys)
            middles = side * (distinct[:, None] // digits % (2**DEPTH + 2) - 0.5)
            rows = np.vstack([rows, np.column_stack([middles, np.full(len(middles), side)])])
        self.vertices = rows
        """These (V, 4) are x, y, z and the side, in steps."""

    def mixed(self, values: Array, points: Array) -> tuple[Array, Array]:
        """Return the splines of the vertices' `values` at points, and a mask of those inside."""
        cube, within = self.located(points)
        inside = np.abs(within - 0.5).max(axis=1) <= 0.5
        t = within.clip(0, 1).T
        x, y, z = np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2], axis=2)
        weights = (x[:, :, None] * y[:, None]).reshape(-1, 9, 1) * z[:, None]
        starts = np.arange(len(points) + 1) * len(NEIGHBOURS)
        entries = (weights.ravel(), self.at_neighbour[cube].ravel(), starts)
        return sparse.csr_array(entries, (len(points), len(values))) @ values, inside


def _check_pairs(lattices: _Lattices, vectors: Array, offsets: Array, deadline: float) -> None:
    """Fail unless the certificate holds for every pair of vertices, and for each with itself."""
    padded = offsets + 1e-9 * (np.abs(offsets) + (vectors**2).sum(axis=1))
    table = np.vstack([lattices.vertices.T, padded * lattices.step]).copy()
    in_steps = np.ascontiguousarray(vectors * lattices.step**0.5)

    def band(top: int) -> int:
        """Return the number of broken pairs in the rows from `top`."""
        if time.monotonic() > deadline:
            raise OutOfTime("some pairs of the lattices' vertices were not checked")
        return int(_compiled_pairs(top, table, in_steps))

    broken = sum(threaded(band, range(0, len(offsets), ROWS)))
    require(not broken, f"{broken} pairs of the lattices' vertices break the certificate")


def lattice_potential(run: Stored, deadline: float | None) -> Potential:
    """Return the potential of a run's lattices. With a `deadline`, its pairs are checked first.

    The manual proves that the splines are then a certificate for 1 / d at all points.
    """
    is_harmonic = run.summary["dimension"] == 3 and not softening_of(run)
    require(is_harmonic, "this proof is for the bare Coulomb cost in 3D")
    lattices = _Lattices(run)
    count = len(lattices.vertices)
    vectors = run.array("space_vectors", count, -1) * run.array("space_grain", 1)
    offsets = run.array("space_offsets", count)
    require(vectors.shape[1] > 0, "the certificate has no vectors")
    if deadline is not None:
        _check_pairs(lattices, vectors, offsets, deadline)
    both = np.column_stack([vectors, offsets])
    outside = (run.electrons - 1) * min(0, -offsets.max())

    def potential(points: Array) -> Array:
        """Return u = (N-1) a - |R|^2 at the points, or its constant value outside the root."""
        mixed, inside = lattices.mixed(both, points)
        values = (run.electrons - 1) * mixed[:, -1] - (mixed[:, :-1] ** 2).sum(axis=1)
        return np.where(inside, values, outside)

    return potential
