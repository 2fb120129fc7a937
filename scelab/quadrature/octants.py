"""Adaptive integration of a function that is too slow for every brick, on boxes of bricks.

A box is parted into the octants about its mean, and has eight nodes that match its mean and
covariance.
"""

from typing import NamedTuple

import numpy as np

from scelab.model.arrays import Array
from scelab.model.density import Function
from scelab.model.rules import BoxMeans, Rule, corners
from scelab.runtime.clock import Clock
from scelab.runtime.memory import spare_memory

SIGNS = 2.0 * corners(3) - 1
OFF_CENTRE = 0.01
"""A box's octants meet this far from its mean, so that rounding does not decide a symmetric case.

The unit is its mean deviation: a power tail can make the standard one so large that all of the box
lies in one octant.
"""
SLOWEST = 2.0
"""Parting a box divides its error by this at a jump, and a lower measured rate is not trusted."""
FASTEST = 10.0
"""Parting divides the error by 16 where the function is smooth, but a measured rate is trusted only
up to this."""
MOST_ROUNDS = 40
ROUND_SHARE = 0.7
"""Of the time left, for one round of parting."""
MOST_BRICKS = 1_200_000
"""Boxes are parted in batches that make at most this many bricks. A thin density's bricks multiply
eightfold in each round."""
BYTES_PER_BRICK = 250
"""Parting takes this many bytes for each brick that it makes."""


class Boxes(NamedTuple):
    """Each of the bricks, with its `shares`, lies in the box that its entry of `labels` names."""

    centres: Array
    halves: Array
    shares: Array
    labels: Array

    @classmethod
    def whole(cls, rule: Rule) -> "Boxes":
        return cls(
            rule.centres, rule.halves.astype(float), rule.shares, np.zeros(len(rule.masses), int)
        )

    @property
    def masses(self) -> Array:
        return np.bincount(self.labels, self.shares)

    def _mean(self, values: Array) -> Array:
        """Of each column, in each box."""
        return (
            np.array([np.bincount(self.labels, self.shares * column) for column in values.T]).T
            / self.masses[:, None]
        )

    def nodes(self) -> Array:
        """(boxes, 8, 3), of equal weight."""
        means = self._mean(self.centres)
        offsets = self.centres - means[self.labels]
        spreads = np.stack([self._mean(offsets * offsets[:, [axis]]) for axis in range(3)], axis=1)
        variances, axes = np.linalg.eigh(
            spreads + self._mean(self.halves**2 / 3)[:, None] * np.eye(3)
        )
        return means[:, None] + SIGNS @ (
            axes * np.sqrt(variances.clip(0))[:, None] @ axes.transpose(0, 2, 1)
        )

    def where(self, chosen: Array) -> "Boxes":
        kept = chosen[self.labels]
        numbers = np.cumsum(chosen) - 1
        return Boxes(
            self.centres[kept], self.halves[kept], self.shares[kept], numbers[self.labels[kept]]
        )

    def parted(self) -> tuple["Boxes", Array]:
        """The octants, and the box that each came from.

        A brick that fills much of its box is parted too.
        """
        offsets = self.centres - self._mean(self.centres)[self.labels]
        spreads = np.sqrt(self._mean(offsets**2 + self.halves**2 / 3))[self.labels]
        pieces = np.where((self.halves > 1.2 * spreads).any(axis=1), len(SIGNS), 1)
        offsets -= OFF_CENTRE * self._mean(np.abs(offsets) + self.halves / 2)[self.labels]
        centres, halves, shares, labels, offsets, pieces = (
            column.repeat(pieces, axis=0) for column in (*self, offsets, pieces)
        )
        split = pieces > 1
        halves[split] /= 2
        shifts = np.tile(SIGNS, (int(split.sum()) // len(SIGNS), 1)) * halves[split]
        centres[split] += shifts
        offsets[split] += shifts
        octants = len(SIGNS) * labels + (offsets > 0) @ [4, 2, 1]
        taken = np.bincount(octants) > 0
        parents = np.flatnonzero(taken) // len(SIGNS)
        return Boxes(centres, halves, shares / pieces, (np.cumsum(taken) - 1)[octants]), parents


def light_nodes(rule: Rule, heaviest: float) -> tuple[Array, Array]:
    """Nodes and weights, from boxes that each hold at most the `heaviest` share."""
    boxes = Boxes.whole(rule)
    nodes = []
    weights = []
    while len(boxes.labels):
        masses = boxes.masses
        light = masses <= heaviest
        if light.any():
            nodes.append(boxes.where(light).nodes().reshape(-1, 3))
            weights.append(masses[light].repeat(len(SIGNS)) / len(SIGNS))
        if light.all():
            break
        boxes = boxes.where(~light).parted()[0]
    return np.concatenate(nodes), np.concatenate(weights)


class _Batch(NamedTuple):
    """Boxes that wait to be parted, with what is known of each."""

    boxes: Boxes
    whole: Array
    """This is the function's mean on the box taken whole."""
    families: Array
    """Boxes that are octants of one parent have the same number here."""
    earlier: Array
    """This is the change that parting made to its parent."""
    reached: Array
    """The box exists at tolerances below this."""
    depth: int
    growth: float
    """Parting is expected to multiply the bricks by this."""

    def where(self, chosen: Array) -> "_Batch":
        return self._replace(
            boxes=self.boxes.where(chosen),
            whole=self.whole[chosen],
            families=self.families[chosen],
            earlier=self.earlier[chosen],
            reached=self.reached[chosen],
        )

    def within(self, most_bricks: float) -> list["_Batch"]:
        """Return the batch in as many parts as keep to the memory. A family stays together."""
        families = np.unique(self.families)
        if self.growth * len(self.boxes.labels) <= most_bricks or len(families) < 2:
            return [self] if len(families) else []
        first_half = self.families < families[len(families) // 2]
        return self.where(first_half).within(most_bricks) + self.where(~first_half).within(
            most_bricks
        )


def adaptive_means(
    function: Function, rule: Rule, heaviest: float, tolerance: float, loosest: float, clock: Clock
) -> tuple[BoxMeans, float]:
    """The function on boxes, each taken whole and in octants, and the tolerance that they meet.

    A box is parted while its share is above `heaviest`, or the two integrals differ by more than
    `tolerance`. If the clock is short, that rises up to `loosest`, and the result is as if it had
    been so from the start. The error is the sum of the changes still to come, if they go on falling
    as they did from its parent to it and its siblings.
    """

    def means_on(boxes: Boxes) -> Array:
        return function(boxes.nodes().reshape(-1, 3)).reshape(-1, len(SIGNS)).mean(axis=1)

    most_bricks = min(MOST_BRICKS, spare_memory() / BYTES_PER_BRICK)
    root = Boxes.whole(rule)
    waiting = [
        _Batch(
            root,
            means_on(root),
            np.zeros(1, int),
            np.zeros(1),
            np.full(1, np.inf),
            depth=1,
            growth=1,
        )
    ]
    found = []
    while waiting:
        batch = waiting.pop()
        if not (needed := batch.reached > tolerance).all():
            waiting += batch.where(needed).within(most_bricks)
            continue
        started = clock.elapsed
        masses = batch.boxes.masses
        octants, parents = batch.boxes.parted()
        means = means_on(octants)
        in_parts = np.bincount(parents, octants.masses * means) / masses
        changes = masses * np.abs(in_parts - batch.whole)
        family_changes = np.bincount(batch.families, changes)[batch.families]
        rates = np.clip(batch.earlier / (family_changes + 1e-300), SLOWEST, FASTEST)
        # A box is parted at tolerances below `passed`.
        urgency = np.where(masses > heaviest, np.inf, changes) if batch.depth < MOST_ROUNDS else 0
        passed = np.minimum(batch.reached, urgency)
        found.append(
            np.array([batch.reached, passed, masses, in_parts, changes / masses / (rates - 1)])
        )
        to_part = np.concatenate([passed[parents], *(other.reached for other in waiting)])
        affordable = (
            ROUND_SHARE * clock.remaining * len(masses) / max(clock.elapsed - started, 1e-9)
        )
        if np.sum(to_part > tolerance) > affordable:
            tolerance = min(float(-np.sort(-to_part)[int(affordable)]), loosest)
            clock.cut_short()
        growth = min(len(SIGNS), 2 * len(octants.labels) / len(batch.boxes.labels))
        children = _Batch(
            octants, means, parents, changes[parents], passed[parents], batch.depth + 1, growth
        )
        waiting += children.where(passed[parents] > tolerance).within(most_bricks)
        del batch, octants, children
    reached, passed, *columns = np.hstack(found)
    return BoxMeans(*np.array(columns)[:, (reached > tolerance) & ~(passed > tolerance)]), tolerance
