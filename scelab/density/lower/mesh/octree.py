"""A graded mesh of cubes, and multilinear interpolation on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.model.rules import corners
from scelab.quadrature.lengths import LocalLengths
from scelab.runtime.compiled import kernel
from scelab.runtime.machine import threads

DEPTH = 20
SIDE = 1 << DEPTH
"""Vertices have whole coordinates up to this, which single precision holds exactly."""
ROOT_RADII = 16.0
"""The root cube's side, in radii of the whole rule."""
STEPS_PER_HOLE = 300
"""A long tail is left outside the root, if the smallest cubes could not otherwise resolve the
smallest hole.
"""
WIDEST = 0.3
"""A cube's side is at most about this share of the distance to the other electrons."""
COUNT_TOLERANCE = 0.05
"""Of the vertices that were asked for. A fifth too few widen a bracket by a tenth."""


@kernel("f8:2 i8:1 i8:2 f4:2 f4:1 i8 f8 f8:1!", fast=True, allocates=True)
def _interpolate(
    places: Array,
    children: Array,
    vertices: Array,
    vectors: Array,
    offsets: Array,
    others: int,
    outside: float,
    out: Array,
) -> None:
    """u = (N-1) a - |R|^2 at `places` in the unit cube.

    A negative entry of `children` is the complement of a leaf.
    """
    dimension = places.shape[1]
    within = np.empty(dimension)
    vector = np.empty(vectors.shape[1])
    for point in range(len(places)):
        node = 0
        inside = True
        for k in range(dimension):
            within[k] = places[point, k]
            inside &= 0 <= within[k] <= 1
        out[point] = outside
        if not inside:
            continue
        while children[node] >= 0:
            corner = 0
            for k in range(dimension):
                upper = within[k] >= 0.5
                corner = 2 * corner + upper
                within[k] = 2 * within[k] - upper
            node = children[node] + corner
        offset = 0.0
        for c in range(len(vector)):
            vector[c] = 0.0
        for corner in range(vertices.shape[1]):
            weight = 1.0
            vertex = vertices[~children[node], corner]
            for k in range(dimension):
                weight *= within[k] if corner >> (dimension - 1 - k) & 1 else 1 - within[k]
            offset += weight * offsets[vertex]
            for c in range(len(vector)):
                vector[c] += weight * vectors[vertex, c]
        out[point] = others * offset
        for c in range(len(vector)):
            out[point] -= vector[c] * vector[c]


@dataclass(frozen=True, eq=False)
class Octree:
    """`root` is the low corner, then the side.

    `splits` says for each cube, level by level, whether it is halved.
    """

    root: Array
    splits: Array

    @property
    def dimension(self) -> int:
        return len(self.root) - 1

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """The vertices' coordinates in sorted order, the side of the largest leaf at each, and each
        leaf's vertices.
        """
        offsets = corners(self.dimension)
        lows = np.zeros((1, self.dimension), np.int64)
        side = SIDE
        done = 0
        leaves = []
        while len(lows):
            split = self.splits[done : done + len(lows)]
            leaves.append((lows[~split, None] + side * offsets, np.full((~split).sum(), side)))
            done = done + len(lows)
            side = side // 2
            lows = (lows[split, None] + side * offsets).reshape(-1, self.dimension)
        places, sides = (np.concatenate(column) for column in zip(*leaves, strict=True))
        shape = (SIDE + 1,) * self.dimension
        keys, vertices = np.unique(
            np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), shape), return_inverse=True
        )
        vertices = vertices.reshape(len(sides), -1)
        largest = np.zeros(len(keys), np.int64)
        np.maximum.at(largest, vertices, sides[:, None])
        return np.column_stack(np.unravel_index(keys, shape)), largest, vertices

    @property
    def coordinates(self) -> Array:
        return self._layout[0]

    @property
    def sides(self) -> Array:
        return self._layout[1]

    @property
    def step(self) -> float:
        """Bohr for each unit of the coordinates."""
        return float(self.root[-1]) / SIDE

    @property
    def points(self) -> Array:
        return self.root[:-1] + self.coordinates * self.step

    @cached_property
    def _children(self) -> Array:
        return np.where(
            self.splits,
            1 + 2**self.dimension * (np.cumsum(self.splits) - 1),
            -np.cumsum(~self.splits),
        )

    def potential(
        self, points: Array, vectors: Array, offsets: Array, electrons: int, outside: float
    ) -> Array:
        places = np.ascontiguousarray((points - self.root[:-1]) / self.root[-1])
        out = np.empty(len(points))
        _interpolate(
            places, self._children, self._layout[2], vectors, offsets, electrons - 1, outside, out
        )
        return out


class Grading:
    """Meshes for one density.

    A cube of side h loses about its mass times h^2 / hole^3, which sets the best h.
    """

    def __init__(self, lengths: LocalLengths) -> None:
        points, occupation, self._holes, density = lengths.gathered(8192)
        self._dimension = points.shape[1]
        self._probes = KDTree(points)
        self._wanted = (self._holes**3 / density) ** (1 / (self._dimension + 2))
        self._volume = float(occupation / density @ self._wanted**-self._dimension)
        rule = lengths.rule
        resolved = SIDE * self._holes.min() / STEPS_PER_HOLE
        middle = rule.middle
        side = float(
            np.clip(resolved, ROOT_RADII * rule.radius(0.999), ROOT_RADII * rule.radius(1))
        )
        # An irrational shift keeps the cubes out of step with the bricks that integrate over them.
        self._root = np.append(
            middle - side * (0.5 + 0.01 * np.sqrt([2, 3, 5])[: self._dimension]), side
        )

    def mesh(self, vertices: int) -> Octree:
        """A mesh of about that many vertices."""
        scale = (1.4 * self._volume / vertices) ** (1 / self._dimension)
        for _ in range(4):
            mesh = self._at(scale, vertices)
            ratio = len(mesh.sides) / vertices
            if abs(ratio - 1) < COUNT_TOLERANCE:
                break
            scale *= ratio ** (1 / self._dimension)
        return mesh

    def _at(self, scale: float, vertices: int) -> Octree:
        widest = WIDEST * max(1.0, (1e5 / vertices) ** (1 / 3))
        offsets = corners(self._dimension) - 0.5
        side = self._root[-1]
        splits = list[Array]()
        centres = self._root[None, :-1] + side / 2
        while len(centres):
            distances, nearest = self._probes.query(centres, workers=threads())
            holes = self._holes[nearest]
            beyond = (distances / holes) ** 2
            wanted = np.minimum(
                scale * self._wanted[nearest] * (1 + 16 * beyond), widest * (holes + distances)
            )
            room = len(splits) < DEPTH and sum(map(len, splits)) + len(centres) < 3 * vertices
            splits.append((side > np.sqrt(2) * wanted) & room)
            side /= 2
            centres = (centres[splits[-1], None] + side * offsets).reshape(-1, self._dimension)
        return Octree(self._root, np.concatenate(splits))
