"""The continuum's potential on a line, from Seidl's co-motion functions.

The paper measures its potentials against this one.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from scelab.model.arrays import Array
from scelab.sites.problems import Problem

REFINEMENT = 40
"""The force is integrated in this many steps across each site's cell."""


def comotion_potential(problem: Problem) -> Array:
    """Return the co-motion potential on a problem's sites, in hartree.

    Its slope is the force from the other electrons, which are at f_k(x) = Ne^-1(Ne(x) + k mod N).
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
    fine = np.interp(steps, np.arange(len(edges)), edges)
    count = np.interp(steps, np.arange(len(edges)), counted)
    slope = np.zeros(len(fine))
    repulsion = np.zeros(len(fine))
    for k in range(1, electrons):
        separation = fine - np.interp((count + k) % electrons, counted, edges)
        slope += np.sign(separation) * cost.slope(np.abs(separation))
        repulsion += cost.at(np.abs(separation)) / 2
    potential = np.empty(len(sites))
    potential[order] = np.interp(sites, fine, cumulative_trapezoid(slope, fine, initial=0))
    shortfall = np.trapezoid(repulsion, count) - potential @ problem.require_marginal()
    return potential + shortfall / electrons


def potential_error(potential: Array, reference: Array) -> float:
    """Return the paper's error measure, |u - reference| / |reference| in the Euclidean norm."""
    return float(
        np.linalg.norm(potential - reference) / max(float(np.linalg.norm(reference)), 1e-300)
    )
