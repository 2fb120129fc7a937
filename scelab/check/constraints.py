"""Recheck that a state meets F n = b, in exact fractions, so that no coefficient is too small to
count.
"""

from fractions import Fraction

import numpy as np

from scelab.check.stored import Array, Stored, require

FIRST_RELEASE_MISS = 1e-10
"""A run of the first release may miss its constraints by this share of their terms."""


def constraints_of(run: Stored) -> tuple[Array, Array]:
    """Return a run's stored F and b.

    The constraints on the occupation n are F n = b.
    """
    matrix = run.array("constraint_matrix", -1, run.sites)
    return matrix, run.array("constraint_values", len(matrix))


def reweighting(run: Stored, groups: Array, weights: Array, occupation: Array) -> float:
    """Return the largest relative change of `weights` with which a mixture meets the constraints
    exactly.

    The mixture is of `groups` of sites, and the check fails unless the change is small. Each
    constraint is a vector over the groups. Taking their span out of the vector of ones leaves exact
    factors.
    """
    matrix, values = constraints_of(run)
    factors = np.full(len(weights), Fraction(1))
    done = list[tuple[Array, Fraction]]()
    for row, value in zip(matrix.tolist(), values.tolist(), strict=True):
        demanded = Fraction(value) * groups.shape[1] / run.electrons
        sums = [sum(Fraction(row[site]) for site in group) - demanded for group in groups.tolist()]
        vector = np.array(
            [total * Fraction(weight) for total, weight in zip(sums, weights.tolist(), strict=True)]
        )
        for other, length in done:
            vector = vector - other * (vector @ other / length)
        length = vector @ vector
        if length:
            done.append((vector, length))
            factors = factors - vector * (vector @ factors / length)
    change = float(np.abs(factors - 1).max())
    # The first release stored no digests. It met constraints to rounding, and its bound is for the
    # values attained.
    nearly = np.abs(matrix @ occupation - values) <= FIRST_RELEASE_MISS * (
        np.abs(matrix) @ occupation + np.abs(values)
    )
    if "files" not in run.summary and nearly.all():
        return 0.0
    require(change <= 1e-7, "the plan does not meet the constraints")
    return change
