"""The pair cost, for compiled kernels.

They are given its three parameters as an array, its `law`.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper

SQUARED_SOFTENING = 0
"""This entry of a cost's `law` is added to the squared distance."""
EXPONENT = 1
"""This entry of a cost's `law` is the power of the distance."""
SCREENING = 2
"""This entry of a cost's `law` is the rate of the exponential decay, for each bohr."""


@helper
def cost_at(law: Array, squared: float) -> float:
    """Return the cost exp(-screening r) / r^exponent of one pair, in hartree.

    Here r^2 is the `squared` distance plus softening^2.
    """
    distance = np.sqrt(squared + law[SQUARED_SOFTENING])
    if law[EXPONENT] == 1 and law[SCREENING] == 0:
        return 1 / distance
    return np.exp(-law[SCREENING] * distance) / distance ** law[EXPONENT]


@helper
def mean_cost(law: Array, squared: float, trace: float, along: float) -> float:
    """Return the mean cost of a pair whose separation has the mean z and the covariance S.

    `squared` is z.z, `trace` is tr(S) and `along` is z.S z. For a cost g of the squared distance,
    the mean is g + g' tr(S) + 2 g'' z.S z to second order.
    """
    softened = squared + law[SQUARED_SOFTENING]
    decay = law[SCREENING] * np.sqrt(softened) if law[SCREENING] else 0.0
    slope = (law[EXPONENT] + decay) / (2 * softened)
    curvature = slope * slope + (2 * law[EXPONENT] + decay) / (4 * softened * softened)
    return cost_at(law, squared) * (1 - slope * trace + 2 * curvature * along)
