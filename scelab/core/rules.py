"""Quadrature rules: what stands for a continuous density in a proof's last integral."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scelab.core.arrays import Array
from scelab.runtime.threads import in_parallel, row_blocks

LEAST_MARGIN = 2e-6
"""Every integral gives up this share besides its measured margin, since two rules may agree by chance."""


def corners(dimension: int) -> Array:
    """The (2^d, d) corners of the unit cube, last axis fastest."""
    return np.indices((2,) * dimension).reshape(dimension, -1).T


def in_space(points: Array) -> Array:
    """Points of a line or a plane, with zeros for the other coordinates."""
    return np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), float)


@dataclass(frozen=True, eq=False)
class Rule:
    """Uniform bricks about `centres` (B, d), with `halves` (B, d) of their widths and `masses` (B) in any unit.

    Each has the mass, mean and variances of the density in a small box, so smooth integrals are of fourth order.
    Unlike points, bricks can be cut by a plane without noise.
    """

    centres: Array
    halves: Array
    masses: Array

    @classmethod
    def of(cls, centres: Array, halves: Array, masses: Array) -> "Rule":
        """Widths and masses are kept in single precision, which halves a run's folder."""
        kept = masses > 1e-15 * masses.sum()
        return cls(centres[kept], halves[kept].astype(np.float32), (masses[kept] / masses.sum()).astype(np.float32))

    @classmethod
    def of_points(cls, points: Array, weights: Array) -> "Rule":
        """Bricks just wide enough for a cut to share them."""
        middle = np.average(points, axis=0, weights=weights)
        size = float(np.average(np.linalg.norm(points - middle, axis=1), weights=weights))
        width = 1e-6 * size + 1e-8 * float(np.abs(middle).max())
        return cls.of(points, np.full(points.shape, width), weights / weights.max())

    @property
    def dimension(self) -> int:
        return self.centres.shape[1]

    @property
    def shares(self) -> Array:
        return self.masses.astype(float) / self.masses.sum(dtype=float)

    def nodes(self, rows: slice = slice(None)) -> Array:
        """(2^d, B, d): two Gauss points along each axis of each brick."""
        offsets = (2 * corners(self.dimension) - 1) / np.sqrt(3)
        return self.centres[rows] + offsets[:, None] * self.halves[rows]

    def mean(self, function: Callable[[Array], Array]) -> float:
        """`function` must not use the worker threads."""
        shares = self.shares

        def block(rows: slice) -> float:
            nodes = self.nodes(rows)
            return float(
                function(nodes.reshape(-1, self.dimension)).reshape(len(nodes), -1).mean(axis=0) @ shares[rows]
            )

        return sum(in_parallel(block, row_blocks(len(shares), 64)))


Rules = tuple[Rule, Rule]
"""The rule that the methods work on, and an independent one that they never see."""
