"""Where a density needs resolution. Nothing here enters a proof."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.model.density import Density
from scelab.model.rules import Rule
from scelab.quadrature.cells import cut
from scelab.runtime.machine import threads

HOLE_ELECTRONS = 1.2
TEMPERING = 0.35
"""Thin parts of the density get more points than their mass would earn, by this power of their
thinness.
"""


@dataclass(frozen=True, eq=False)
class LocalLengths:
    """At each brick of `rule`: the radius `holes` that holds about one electron, and the `density`
    per volume.
    """

    rule: Rule
    electrons: int
    holes: Array
    density: Array

    @classmethod
    def of(cls, given: Density, electrons: int) -> "LocalLengths":
        rule = given.rule
        dimension = given.dimension
        per_electron = 32
        means = cut(rule, electrons, 5).means[:, :dimension]
        tree = KDTree(means)
        radii = tree.query(means, [int(HOLE_ELECTRONS * per_electron)])[0][:, 0]
        distances, nearest = tree.query(rule.centres, workers=threads())
        holes = radii[nearest] + 0.7 * distances
        volumes = np.prod(2.0 * rule.halves.astype(float), axis=1)
        density = rule.shares / volumes
        if not given.continuous:  # The volume of a bare point is its spacing.
            reach, near = KDTree(rule.centres).query(
                rule.centres, min(12, len(holes)), workers=threads()
            )
            density = rule.shares[near].sum(axis=1) / (1.6 * reach[:, -1]) ** dimension
        return cls(rule, electrons, holes, electrons * density)

    def points(self, count: int, tempering: float = TEMPERING) -> Array:
        """About `count` points, (P, d), spread over the density and its tail."""
        rule = self.rule
        thinness = np.clip(self.density * self.holes**rule.dimension, 1e-9, 1)
        halvings = max(0, int(np.log2(count)) - 4)
        tempered = Rule(rule.centres, rule.halves, rule.shares * thinness**-tempering)
        return cut(tempered, round(count / 2**halvings), halvings).means[:, : rule.dimension]

    def gathered(self, count: int) -> tuple[Array, Array, Array, Array]:
        """About `count` points, each at the mean of the bricks nearest to it, with their
        occupation, hole and density.
        """
        rule = self.rule
        shares = self.rule.shares
        nearest = KDTree(self.points(count)).query(rule.centres, workers=threads())[1]
        masses = np.bincount(nearest, shares)
        columns = (*rule.centres.T, self.holes, self.density)
        means: Array = np.column_stack(
            [np.bincount(nearest, shares * column) for column in columns]
        )[masses > 0]
        means = means / masses[masses > 0, None]
        return means[:, :-2].copy(), self.electrons * masses[masses > 0], means[:, -2], means[:, -1]
