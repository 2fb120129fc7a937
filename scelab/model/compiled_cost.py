"""The pair cost, for compiled kernels. Its `law` is (softening^2, exponent, screening)."""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper


@helper
def cost_at(law: Array, squared: float) -> float:
    """Return the cost exp(-screening r) / r^exponent of one pair, in hartree.

    Here r^2 is the `squared` distance plus softening^2.
    """
    distance = np.sqrt(squared + law[0])
    if law[1] == 1 and law[2] == 0:
        return 1 / distance
    return np.exp(-law[2] * distance) / distance ** law[1]


@helper
def mean_cost(law: Array, squared: float, trace: float, along: float) -> float:
    """Return the mean cost of a pair whose separation has the mean z and the covariance S.

    `squared` is z.z, `trace` is tr(S) and `along` is z.S z. For a cost g of the squared distance,
    the mean is g + g' tr(S) + 2 g'' z.S z to second order.
    """
    softened = squared + law[0]
    decay = law[2] * np.sqrt(softened) if law[2] else 0.0
    slope = (law[1] + decay) / (2 * softened)
    curvature = slope * slope + (2 * law[1] + decay) / (4 * softened * softened)
    return cost_at(law, squared) * (1 - slope * trace + 2 * curvature * along)
