"""Differences between densities that are alike, which are far sharper than their terms.

At the same level of the smooth dual, like densities have as many functions for each electron, and
lose about the same by it. So the levels are subtracted one by one, and only what is left of their
rises is an error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scelab.density.dual.findings import EXCESS_SHARE
from scelab.density.dual.solution import Estimate, LevelValues
from scelab.model.arrays import Array

FEWEST_LEVELS = 3
"""With fewer common levels than this, nothing can be said of what cancels."""
FASTEST_FALL = 2.0
"""The last change of a difference is taken to be no less than the one before, divided by this."""
SPREAD_ERROR = 0.25
"""Each term's swarm adds this share of its spread as a noise of its own."""
UNCANCELLED_BIAS = 0.002
"""The wiggles of u leave an error of this share of the largest W'_inf in a difference."""
DOUBT_WEIGHT = 3.0
"""A term's doubt of its W'_inf counts this many times.

The wiggles of u raise the W'_inf of far fragments by up to this many times their doubt. A fragment
by itself has no such bias, so none of it cancels."""
BRICK_ERROR = 4e-6
"""A molecule's bricks miss up to this share of its W_inf, as measured against Becke's grids."""
LEAST_UNCANCELLED = 0.1
"""However alike the terms are, this share of a term's own drift is taken not to cancel."""


class Unlikeness(NamedTuple):
    """How much of a term's own drift may be left in a difference of some kind."""

    growth: float
    """The share grows by this many times the difference's share of W_inf."""
    most: float
    """It is never more than this. A share above 1 allows for levels that rise without slowing."""

    def uncancelled(self, relative_difference: float) -> float:
        """Return the share that is left, for a difference that is this share of W_inf."""
        return min(LEAST_UNCANCELLED + self.growth * relative_difference, self.most)


OF_GEOMETRIES = Unlikeness(growth=30.0, most=1.0)
"""This is for a step between two geometries of one molecule."""
OF_FRAGMENTS = Unlikeness(growth=200.0, most=3.0)
"""This is for a molecule less its fragments, whose bases have less in common."""


class Term(NamedTuple):
    """One molecule of a difference."""

    sign: int
    levels: Sequence[LevelValues] | None
    """A lone electron has None, and no repulsion."""
    hartree_energy: float


class Sum(NamedTuple):
    """The signed sums of some terms' W_inf and W'_inf, in hartree."""

    w_inf: Estimate
    w_prime_inf: Estimate


def _drift(values: Array) -> float:
    """Return how far a value may still move, going by its last two changes."""
    earlier, last = np.abs(np.diff(values[-FEWEST_LEVELS:]))
    return float(max(last, earlier / FASTEST_FALL))


def _drift_of_sum(terms: Array, uncancelled: float) -> float:
    """Return how far the sum of some signed values (terms, levels) may still move.

    A sum can stand still by chance while its terms go on rising. So its drift is at least the
    `uncancelled` share of any term's.
    """
    own_drift = max(_drift(term) for term in terms)
    return max(_drift(terms.sum(axis=0)), uncancelled * own_drift)


def signed_sum(terms: Sequence[Term], unlikeness: Unlikeness) -> Sum | None:
    """Return the sum at the finest level that all terms have, or None if they have too few."""
    solved = [(term.sign, term.levels) for term in terms if term.levels is not None]
    common = min(len(levels) for _, levels in solved)
    if common < FEWEST_LEVELS:
        return None
    repulsions = np.zeros((len(solved), common))
    zero_points = np.zeros((len(solved), common))
    for row, (sign, levels) in enumerate(solved):
        for place, level in enumerate(levels[:common]):
            repulsions[row, place] = sign * (level.mixture - EXCESS_SHARE * level.spread)
            zero_points[row, place] = sign * level.zero_point

    hartree_energy = sum(term.sign * term.hartree_energy for term in terms)
    w_inf = float(repulsions[:, -1].sum()) - hartree_energy
    size = max(term.hartree_energy - term.levels[-1].mixture for term in terms if term.levels)
    uncancelled = unlikeness.uncancelled(abs(w_inf) / size)

    finest = [levels[common - 1] for _, levels in solved]
    noise = SPREAD_ERROR * float(np.linalg.norm([level.spread for level in finest]))
    error = _drift_of_sum(repulsions, uncancelled) + noise + BRICK_ERROR * size

    doubt = DOUBT_WEIGHT * sum(level.zero_point_doubt for level in finest)
    bias = UNCANCELLED_BIAS * max(level.zero_point for level in finest)
    zero_point_error = _drift_of_sum(zero_points, uncancelled) + doubt + bias
    return Sum(
        w_inf=Estimate(w_inf, error),
        w_prime_inf=Estimate(float(zero_points[:, -1].sum()), zero_point_error),
    )
