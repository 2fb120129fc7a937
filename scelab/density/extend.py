"""The potential between the coarse sites."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.machine import in_parallel, row_blocks
from scelab.model.arrays import Array
from scelab.model.plans import Plan
from scelab.model.problems import Transport

NEIGHBOURS = 6


def extend_potential(problem: Transport, potential: Array, plan: Plan, targets: Array) -> Array:
    """An estimate of u at `targets`, which equals u at the sites and falls off as N - 1 charges do.

    An electron that moves from site i to x feels the others, placed as the plan has them when i is occupied. The
    work done against them is u(x) - u_i. The few nearest sites are blended by inverse distance.
    """
    others = plan.pair_density(problem.sites).toarray() / problem.occupation[:, None]
    constants = potential - np.einsum("ij,ij->i", others, problem.pair_cost)
    distances, nearest = KDTree(problem.points).query(targets, min(NEIGHBOURS, problem.sites))
    blends = (np.maximum(distances[:, :1], 1e-100) / np.maximum(distances, 1e-100)) ** 4
    blends /= blends.sum(axis=1, keepdims=True)

    def block(rows: slice) -> Array:
        separation = cdist(targets[rows], problem.points)
        values = np.zeros(len(separation))
        for site, blend in zip(nearest[rows].T, blends[rows].T, strict=True):
            # Stepping towards another electron never brings it nearer than half its distance from the site.
            costs = problem.cost.at(np.maximum(separation, cdist(problem.points[site], problem.points) / 2 + 1e-30))
            values += blend * (constants[site] + np.einsum("ij,ij->i", others[site], np.minimum(costs, 1e100)))
        return values

    return np.concatenate(in_parallel(block, row_blocks(len(targets), problem.sites)))
