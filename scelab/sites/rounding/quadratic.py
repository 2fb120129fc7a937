"""A dense convex quadratic program with an inequality for each configuration, by Mehrotra's
interior-point method.

General solvers factorise the sparse saddle-point system. Here that fills in completely, so one
dense Cholesky factorisation of the normal equations is much faster.
"""

import numpy as np
import scipy.linalg

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Ints2D, Out
from scelab.runtime.work import spend
from scelab.sites.plans import incidence

MOST_STEPS = 60
"""The method takes at most this many steps."""
TO_BOUNDARY = 0.995
"""A step goes at most this share of the way to where a slack or a weight would vanish."""
SHIFTS = (1e-15, 1e-13)
"""The normal matrix's diagonal is raised by the least of these shares that lets it be factorised.
A larger one holds the step back where ties among the costs leave a direction nearly flat."""
STEP_NANOSECONDS = 1e5
"""Each step counts as this much work, whatever its size."""
FACTOR_NANOSECONDS = 0.021
"""A step adds this much work, times the cube of the number of variables."""
ENTRY_NANOSECONDS = 42
"""A step adds this much work for each electron of each configuration."""


@kernel()
def _add_pairs(configurations: Ints2D, scales: Doubles1D, matrix: Out[Doubles2D]) -> None:
    """Add each sorted configuration's scale to the upper triangle's entries for its pairs and its
    sites.
    """
    for row in range(len(scales)):
        for first in range(configurations.shape[1]):
            for second in range(first, configurations.shape[1]):
                matrix[configurations[row, first], configurations[row, second]] += scales[row]


def maximise(
    gradient: Array,
    hessian: Array,
    configurations: Array,
    limits: Array,
    accuracy: float,
    clock: Clock,
) -> tuple[Array, Array]:
    """Maximise g.d - d.H d / 2 with sum(d[s]) <= its limit for each configuration s.

    Returns d and the multipliers.

    `hessian` is a matrix or a diagonal. At a low `accuracy` the answer lies well inside the
    feasible set.
    """
    rows = incidence(configurations, len(gradient))
    transposed = rows.T
    point = np.zeros(len(gradient))
    weights = np.full(len(limits), 1 / len(limits))
    slack = np.maximum(limits, 0) + 0.01
    infeasibility = 1.0
    shifts = list(SHIFTS)
    for _ in range(MOST_STEPS):
        if (weights @ slack < accuracy and infeasibility < 0.1 * accuracy) or clock.expired():
            break
        spend(
            STEP_NANOSECONDS
            + FACTOR_NANOSECONDS * len(gradient) ** 3
            + ENTRY_NANOSECONDS * configurations.size
        )
        normal = hessian.copy() if hessian.ndim == 2 else np.diag(hessian)
        stationarity = gradient - normal @ point
        violation = rows @ point + slack - limits
        _add_pairs(configurations, weights / slack, normal)
        normal[np.diag_indices_from(normal)] *= 1 + shifts[0]
        try:
            factor = scipy.linalg.cho_factor(
                normal.T, lower=True, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            del shifts[0]
            if not shifts:
                break
            continue
        target = np.zeros(len(limits))
        for _ in ("predictor", "corrector"):
            forces = (target + weights * violation) / slack
            step = scipy.linalg.cho_solve(
                factor, stationarity - transposed @ forces, check_finite=False
            )
            slack_step = -violation - rows @ step
            weight_step = (target - weights * slack_step) / slack - weights
            steepest = max(
                float(np.max(-slack_step / slack)), float(np.max(-weight_step / weights))
            )
            length = TO_BOUNDARY / max(TO_BOUNDARY, steepest)
            reached = (weights + length * weight_step) @ (slack + length * slack_step)
            target = reached**3 / (weights @ slack) ** 2 / len(limits) - weight_step * slack_step
        point = point + length * step
        slack = slack + length * slack_step
        weights = weights + length * weight_step
        infeasibility *= 1 - length
    return point, weights
