"""A dense convex quadratic program with sparse inequalities, by Mehrotra's interior-point method.

General solvers factorise the sparse saddle-point system. Here the Hessian is dense, so one dense Cholesky
factorisation of the normal equations is much faster.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from scelab.model.arrays import Array
from scelab.model.clock import Clock

MOST_STEPS = 60


def maximise(
    gradient: Array, hessian: Array, rows: scipy.sparse.csr_array, limits: Array, accuracy: float, clock: Clock
) -> tuple[Array, Array]:
    """Maximise g.d - d.H d / 2 subject to rows @ d <= limits. Returns d and the inequalities' multipliers."""
    transposed = scipy.sparse.csr_array(rows.T)
    point, weights = np.zeros(len(gradient)), np.full(len(limits), 1 / len(limits))
    slack = np.maximum(limits, 0) + 0.01
    infeasibility = 1.0
    for _ in range(MOST_STEPS):
        if (weights @ slack < accuracy and infeasibility < accuracy) or clock.expired():
            break
        normal = hessian + (transposed @ (rows * (weights / slack)[:, None])).toarray()
        normal[np.diag_indices_from(normal)] *= 1 + 1e-13
        try:
            factor = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            break
        stationarity, violation = gradient - hessian @ point, rows @ point + slack - limits
        target = np.zeros(len(limits))
        for _ in ("predictor", "corrector"):
            pull = (target + weights * violation) / slack
            step = scipy.linalg.cho_solve(factor, stationarity - transposed @ pull, check_finite=False)
            slack_step = -violation - rows @ step
            weight_step = (target - weights * slack_step) / slack - weights
            length = 0.995 / max(0.995, float(np.max(-slack_step / slack)), float(np.max(-weight_step / weights)))
            reached = (weights + length * weight_step) @ (slack + length * slack_step)
            target = reached**3 / (weights @ slack) ** 2 / len(limits) - weight_step * slack_step
        point, slack, weights = point + length * step, slack + length * slack_step, weights + length * weight_step
        infeasibility *= 1 - length
    return point, weights
