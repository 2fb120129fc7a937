"""A start for SDP-Coulomb on many sites, interpolated from its solution on a few."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint
from scelab.runtime.threads import row_blocks
from scelab.sites.bounds import Relaxed
from scelab.sites.coarsen import coarsen
from scelab.sites.problems import Problem, Transport

FROM_SITES = 900
"""A coarser problem is solved first from this many occupied sites."""
MOST_CELLS = 1200
"""The coarser problem has at most this many sites."""
ROUGHEST = 1e-3
"""The coarser problem is solved to this tolerance or better."""


def coarser(problem: Problem) -> Transport | None:
    """Return the problem on fewer sites to solve first, if one is worth it."""
    count = min(problem.sites // (4 if problem.points.shape[1] == 1 else 6), MOST_CELLS)
    if problem.marginal is None or problem.cost.matrix is not None:
        return None
    if np.count_nonzero(problem.marginal) < FROM_SITES or count < 8 * problem.electrons:
        return None
    centroids, masses = coarsen(problem.points, problem.marginal, count)
    return Transport(
        centroids, problem.electrons, problem.cost, np.minimum(problem.electrons * masses, 1)
    )


def useful_tolerance(coarse: Transport) -> float:
    """Return the finest tolerance worth reaching on a coarse problem.

    Interpolation loses what is finer than about the square of its spacing.
    """
    return min(ROUGHEST, 30 * coarse.sites ** (-2 / coarse.points.shape[1]))


def carry_over(
    coarse: Transport, state: Relaxed, points: Array, pair_density: Array
) -> tuple[Array, Array]:
    """Return R and u at `points`, interpolated from the `state` of the coarse problem.

    R holds a vector for each site, in the certificate that proves the potential u feasible. The
    uncorrelated `pair_density` at the points is multiplied, in place, by the correlation of the
    nearest coarse sites.
    """
    uncorrelated = np.outer(coarse.occupation, coarse.occupation) * (1 - 1 / coarse.electrons)
    correlation = (state.pair_density / uncorrelated).astype(np.float32)
    nearest = KDTree(coarse.points).query(points)[1]
    for rows in row_blocks(len(points), len(points)):
        checkpoint()
        pair_density[rows] *= correlation[nearest[rows]][:, nearest]
    known = np.column_stack(
        [state.certificate.vectors, state.certificate.potential(coarse.electrons)]
    )
    size = np.ptp(coarse.points, axis=0).max()
    interpolated = RBFInterpolator(coarse.points / size, known, kernel="linear", smoothing=1e-9)
    values = interpolated(points / size)
    return values[:, :-1], values[:, -1]
