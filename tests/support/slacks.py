"""A search for a configuration at which a potential is not feasible."""

import numpy as np
from scipy import optimize
from scipy.spatial.distance import pdist


def least_slack(potential, starts):
    """The least E - sum(u) that a descent finds, from each of these positions (N, 3)."""

    def slack(flat):
        points = flat.reshape(-1, 3)
        return np.sum(1 / pdist(points)) - potential(points).sum()

    options = {"maxiter": 25}
    return min(
        optimize.minimize(slack, start.ravel(), method="L-BFGS-B", options=options).fun
        for start in starts
    )
