"""Recheck a certificate on the vertices of a mesh, and interpolate it."""

import itertools
import time

import numpy as np
from scipy import sparse

from scelab.check.stored import Array, OutOfTime, Potential, Stored, require
from scelab.check.tools import compiled, threaded

DEPTH = 20
"""The root cube's side is two to this power, in the unit of the vertices' coordinates."""


def _broken_pairs(top: int, places: Array, vectors: Array) -> int:
    """Return how many pairs in 128 rows from `top` have a_v + a_w + 2 R_v.R_w above the softened
    cost.

    The rows of `places` are x, y, z, half of the softening, and a.
    """
    broken = 0
    rows = min(128, len(vectors) - top)
    for side in range(0, top + rows, 256):
        columns = min(256, len(vectors) - side)
        products = vectors[top : top + rows] @ vectors[side : side + columns].T
        xs = places[0, side:]
        ys = places[1, side:]
        zs = places[2, side:]
        softs = places[3, side:]
        offsets = places[4, side:]
        for i in range(rows):
            x, y, z, soft, offset = places[:, top + i]
            row = products[i]
            for j in range(columns):
                squared = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2 + soft + softs[j]
                taken = offset + offsets[j] + 2 * row[j]
                broken += not taken * abs(taken) * squared <= 1
    return broken


_compiled_pairs = compiled(_broken_pairs)


def softening_of(run: Stored) -> float:
    """Return the softening of a run's cost in bohr, and fail unless the cost is of
    Coulomb's kind.
    """
    cost = run.summary["cost"]
    require(
        cost["kind"] != "matrix" and cost.get("exponent", 1) == 1 and not cost.get("screening"),
        "this proof is for the Coulomb cost",
    )
    return float(cost.get("softening", 0))


class Cubes:
    """The stored cubes, level by level. Coordinates are whole numbers of a `step`."""

    def __init__(self, run: Stored) -> None:
        """Lay out a run's stored mesh, and fail unless it fills its box."""
        dimension = run.summary["dimension"]
        root = run.array("space_root", dimension + 1)
        self.origin = root[:-1]
        self.step = root[-1] / 2**DEPTH
        self.splits = run.array("space_splits", -1) != 0
        self.corners = np.array(list(itertools.product((0, 1), repeat=dimension)))

        lows = [np.zeros((1, dimension), np.int64)]
        sides = [np.array([2**DEPTH])]
        done = 0
        while len(lows[-1]) and done + len(lows[-1]) <= len(self.splits) and sides[-1][0]:
            halved = self.splits[done : done + len(lows[-1])]
            half = sides[-1][0] // 2
            done += len(halved)
            lows.append((lows[-1][halved, None] + half * self.corners).reshape(-1, dimension))
            sides.append(np.full(len(lows[-1]), half))
        filled = self.step > 0 and done == len(self.splits) and not len(lows[-1])
        require(filled, "the mesh does not fill its box")
        self.low = np.concatenate(lows)
        self.side = np.concatenate(sides)
        self.first_child = 1 + len(self.corners) * (np.cumsum(self.splits) - 1)

    def located(self, points: Array) -> tuple[Array, Array]:
        """Return each point's leaf, and its place there. Inside the mesh that is from 0 to 1."""
        place = (points - self.origin) / self.step
        cube = np.zeros(len(points), np.int64)
        bits = 2 ** np.arange(points.shape[1])[::-1]
        while self.splits[cube].any():
            going = np.flatnonzero(self.splits[cube])
            upper = place[going] >= self.low[cube[going]] + self.side[cube[going], None] / 2
            cube[going] = self.first_child[cube[going]] + upper @ bits
        return cube, (place - self.low[cube]) / self.side[cube, None]


class _Mesh(Cubes):
    """The stored cubes, and the vertices of those that are not halved."""

    def __init__(self, run: Stored) -> None:
        """Lay out a run's stored mesh, and fail unless it fills its box."""
        super().__init__(run)
        dimension = run.summary["dimension"]
        leaves = ~self.splits
        digits = (2**DEPTH + 1) ** np.arange(dimension)[::-1]
        keys = (self.low[:, None] + self.side[:, None, None] * self.corners) @ digits
        vertex_keys = np.unique(keys[leaves])
        self.vertices = vertex_keys[:, None] // digits % (2**DEPTH + 1)
        self.at_corner = np.searchsorted(vertex_keys, keys)
        self.widest = np.zeros(len(vertex_keys))
        np.maximum.at(self.widest, self.at_corner[leaves], self.side[leaves, None].astype(float))

    def interpolated(self, values: Array, points: Array) -> tuple[Array, Array]:
        """Return the vertices' `values` interpolated at the points, and a mask of those inside."""
        cube, within = self.located(points)
        weights = np.where(self.corners, within[:, None], 1 - within[:, None]).prod(axis=2)
        starts = np.arange(len(points) + 1) * len(self.corners)
        entries = (weights.ravel(), self.at_corner[cube].ravel(), starts)
        mixed = sparse.csr_array(entries, (len(points), len(values))) @ values
        return mixed, (weights >= 0).all(axis=1)


def _check_pairs(
    mesh: _Mesh, vectors: Array, offsets: Array, softening: float, deadline: float
) -> None:
    """Fail unless the certificate holds for every pair of vertices, at their softened cost."""
    coordinates = np.pad(mesh.vertices, ((0, 0), (0, 3 - mesh.vertices.shape[1]))).T * mesh.step
    softenings = ((mesh.widest * mesh.step) ** 2 + softening**2) / 2 * (1 + 1e-9)
    padded = offsets + 1e-9 * (np.abs(offsets) + (vectors**2).sum(axis=1))
    places = np.vstack([coordinates, softenings, padded]).copy()
    columns = np.pad(vectors, ((0, 0), (0, 1)))

    def band(top: int) -> int:
        """Return the number of broken pairs in the rows from `top`."""
        if time.monotonic() > deadline:
            raise OutOfTime("some pairs of the mesh's vertices were not checked")
        return int(_compiled_pairs(top, places, columns))

    broken = sum(threaded(band, range(0, len(offsets), 128)))
    require(not broken, f"{broken} pairs of the mesh's vertices break the certificate")


def mesh_potential(run: Stored, deadline: float | None) -> Potential:
    """Return the potential of a run's mesh. With a `deadline`, its pairs are checked first.

    Take a certificate for 1 / sqrt(d^2 + (h^2 + k^2) / 2) between vertices of cubes of sides h and
    k. Its multilinear interpolation is a certificate for 1 / d at all points. The manual has the
    proof.
    """
    softening = softening_of(run)
    mesh = _Mesh(run)
    vectors = run.array("space_vectors", len(mesh.vertices), -1)
    offsets = run.array("space_offsets", len(mesh.vertices))
    if "space_grain" in run.arrays:
        vectors = vectors * run.array("space_grain", 1)
    if deadline is not None:
        _check_pairs(mesh, vectors, offsets, softening, deadline)
    both = np.column_stack([vectors, offsets])
    outside = (run.electrons - 1) * min(0, -offsets.max())

    def potential(points: Array) -> Array:
        """Return u = (N-1) a - |R|^2 at the points, or its constant value outside the mesh.

        The offset a and the vector R are the certificate's, interpolated on the mesh.
        """
        mixed, inside = mesh.interpolated(both, points)
        values = (run.electrons - 1) * mixed[:, -1] - (mixed[:, :-1] ** 2).sum(axis=1)
        return np.where(inside, values, outside)

    return potential
