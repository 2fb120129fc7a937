"""The standing waves of a trap's boxes, worked out afresh."""

import itertools
from collections.abc import Iterator

import numpy as np

from scelab.check.stored import Array, Stored, require

MOST_NUMBERS = 10**6
"""The waves' numbers may span at most this many combinations."""
BLOCK_POINTS = 1000
"""Sums of waves are evaluated at this many scattered points at a time."""


class _Box:
    """The products of sines that vanish on the walls of one box, and beyond them."""

    def __init__(self, corners: Array, given: Array) -> None:
        """Fail unless the `given` wave numbers are distinct ones, in a true box."""
        self.low, self.high = corners
        self.numbers = given.astype(np.int64)
        self.highest = self.numbers.max(axis=0)
        are_waves = (self.numbers == given).all() and self.numbers.min() >= 1
        are_distinct = len(np.unique(self.numbers, axis=0)) == len(given)
        is_sane = (self.low < self.high).all() and given.max(axis=0).prod() <= MOST_NUMBERS
        require(are_waves and are_distinct and is_sane, "the stored waves are not a basis")
        self.sides = self.high - self.low
        self.kinetic = np.square(np.pi * self.numbers / self.sides).sum(axis=1) / 2
        """These are the waves' kinetic energies."""

    def _sines(self, axis: int, places: Array) -> Array:
        """Return the normalised sines (P, k) of one axis at some places."""
        shares = (places - self.low[axis]) / self.sides[axis]
        sines = np.sin(np.pi * shares[:, None] * np.arange(1, self.highest[axis] + 1))
        return ((shares > 0) & (shares < 1))[:, None] * sines * (2 / self.sides[axis]) ** 0.5

    def _tensor(self, columns: Array) -> Array:
        """Return the coefficients (W, m) of some sums, with an axis for each wave number."""
        tensor = np.zeros((*self.highest, columns.shape[1]))
        tensor[tuple((self.numbers - 1).T)] = columns
        return tensor

    def values(self, columns: Array, points: Array) -> Array:
        """Return the values (P, m) of some sums of waves at points (P, d)."""
        table = self._tensor(columns).reshape(self.highest[0], -1)
        values = np.empty((len(points), columns.shape[1]))
        for start in range(0, len(points), BLOCK_POINTS):
            block = points[start : start + BLOCK_POINTS]
            sums = self._sines(0, block[:, 0]) @ table
            for axis in range(1, len(self.highest)):
                sums = sums.reshape(len(block), self.highest[axis], -1)
                sums = np.einsum("pk,pkm->pm", self._sines(axis, block[:, axis]), sums)
            values[start : start + BLOCK_POINTS] = sums
        return values

    def on_grid(self, columns: Array, fineness: float) -> Iterator[tuple[Array, float, Array]]:
        """Yield the points of a midpoint rule in slabs, with their volume and the sums' values."""
        counts = 2 * np.ceil(fineness * self.highest / 2).astype(int)
        axes = [
            np.linspace(low, high, 2 * count + 1)[1::2]
            for low, high, count in zip(self.low, self.high, counts, strict=True)
        ]
        tensor = self._tensor(columns)
        for slab in np.array_split(axes[0], min(counts[0], 1 + counts.prod() // 30_000)):
            values = tensor
            for axis, places in enumerate([slab, *axes[1:]]):
                values = np.tensordot(values, self._sines(axis, places), (0, 1))
            points = np.reshape(np.meshgrid(slab, *axes[1:], indexing="ij"), (len(axes), -1)).T
            yield points, float(np.prod(self.sides / counts)), values.reshape(len(values), -1).T


class Waves:
    """The waves of all of a run's boxes, one box after another."""

    def __init__(self, run: Stored) -> None:
        """Read a run's waves, and fail if two boxes overlap. An older run has one box."""
        dimension = run.summary["dimension"]
        self.numbers = run.array("density_wave_numbers", -1, dimension)
        counts = np.array([len(self.numbers)])
        if "density_wave_counts" in run.arrays:
            counts = run.array("density_wave_counts", -1).astype(np.int64)
        require(counts.min() > 0 and counts.sum() == len(self.numbers), "the waves are miscounted")
        corners = run.array("density_box", 2 * len(counts), dimension).reshape(-1, 2, dimension)
        self._starts = np.cumsum(counts)[:-1]
        self._boxes = list(map(_Box, corners, np.split(self.numbers, self._starts)))
        for one, other in itertools.combinations(self._boxes, 2):
            are_apart = (one.high <= other.low) | (other.high <= one.low)
            require(are_apart.any(), "two boxes overlap, so their waves are not orthogonal")
        self.low = corners[:, 0].min(axis=0)
        self.high = corners[:, 1].max(axis=0)
        self.kinetic = np.concatenate([box.kinetic for box in self._boxes])

    def values(self, columns: Array, points: Array) -> Array:
        """Return the values (P, m) of some sums of waves at points (P, d)."""
        values = np.zeros((len(points), columns.shape[1]))
        for box, own in zip(self._boxes, np.split(columns, self._starts), strict=True):
            inside = ((box.low < points) & (points < box.high)).all(axis=1)
            values[inside] = box.values(own, points[inside])
        return values

    def on_grid(self, columns: Array, fineness: float) -> Iterator[tuple[Array, float, Array]]:
        """Yield the slabs of each box's midpoint rule, with their volume and the sums' values."""
        for box, own in zip(self._boxes, np.split(columns, self._starts), strict=True):
            yield from box.on_grid(own, fineness)
