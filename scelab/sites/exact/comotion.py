"""The continuum's potential on a line, from Seidl's co-motion functions, and the paper's error
measure.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from scelab.model.arrays import Array
from scelab.sites.problems import Problem

REFINEMENT = 40


def comotion_potential(problem: Problem) -> Array:
    """The potential whose slope is the force from the other electrons, at f_k(x) = Ne^-1(Ne(x) + k
    mod N).

    Each site's occupation fills its cell. The constant makes u.n equal the co-motion energy.
    """
    order = np.argsort(problem.points[:, 0])
    electrons = problem.electrons
    cost = problem.cost
    sites = problem.points[order, 0]
    middles = (sites[1:] + sites[:-1]) / 2
    edges = np.concatenate([[2 * sites[0] - middles[0]], middles, [2 * sites[-1] - middles[-1]]])
    counted = np.concatenate([[0], np.cumsum(problem.require_marginal()[order])])
    steps = np.arange(len(sites) * REFINEMENT + 1) / REFINEMENT
    fine, count = (np.interp(steps, np.arange(len(edges)), values) for values in (edges, counted))
    slope, repulsion = np.zeros((2, len(fine)))
    for k in range(1, electrons):
        separation = fine - np.interp((count + k) % electrons, counted, edges)
        slope += np.sign(separation) * cost.slope(np.abs(separation))
        repulsion += cost.at(np.abs(separation)) / 2
    potential = np.empty(len(sites))
    potential[order] = np.interp(sites, fine, cumulative_trapezoid(slope, fine, initial=0))
    return (
        potential
        + (np.trapezoid(repulsion, count) - potential @ problem.require_marginal()) / electrons
    )


def potential_error(potential: Array, reference: Array) -> float:
    return float(
        np.linalg.norm(potential - reference) / max(float(np.linalg.norm(reference)), 1e-300)
    )
