"""The physical constant of a potential on sites, and the Kohn-Sham levels that follow from it.

These are estimates.
"""

import math

import numpy as np

from scelab.results import KohnSham, Result
from scelab.runtime.children import ChildDied
from scelab.sites.plans import energies
from scelab.sites.rounding.descent import descend

MOST_SITES = 4000
EMPTY_LEVELS = 4


def potential_at_infinity(result: Result) -> float | None:
    """An electron far away repels no one, so a tight u there is the least E - sum(u) of the other N
    - 1.
    """
    problem = result.problem.on_sites
    potential = result.potential
    plan = result.plan
    if potential is None or plan is None or problem.sites > MOST_SITES:
        return None
    if problem.matrix_free or not problem.has_vacuum_level:
        return None
    if problem.electrons == 2:
        return -float(potential.max())
    rows = np.random.default_rng(0).permuted(
        np.resize(plan.configurations, (256, problem.electrons)), axis=1
    )
    found = descend(
        problem.pair_cost, potential, rows[:, 1:], 1e-12 * float(np.abs(potential).max())
    )
    return float((energies(problem.pair_cost, found) - potential[found].sum(axis=1)).min())


def kohn_sham_levels(result: Result, constant: float | None) -> KohnSham | None:
    kinetic = result.problem.on_sites.kinetic_operator
    upper = result.upper
    if (
        not (kinetic and result.lower and upper and upper.orbitals)
        or result.problem.sites > MOST_SITES
    ):
        return None
    problem = result.problem
    orbitals = upper.orbitals
    field = problem.one_electron_field(result.lower.potential, result.lower.multipliers) - (
        constant or 0
    )
    try:
        levels, vectors = kinetic.levels(field, len(kinetic.aufbau) + EMPTY_LEVELS)
    except ChildDied:
        return None
    terms = {
        "kinetic": kinetic.energy(orbitals),
        "external": float(problem.site_energies @ orbitals.occupation),
        "interaction": float(problem.energies(upper.plan.configurations)[0] @ upper.plan.weights),
    }
    fillings = ((vectors.T @ orbitals.vectors) ** 2 @ orbitals.fillings).round(10)
    return KohnSham(levels, fillings, terms, constant or 0.0, vectors)


def level_error(levels: KohnSham, result: Result) -> float | None:
    """Estimate the error of each level, which is that of the potential.

    A molecule has an estimate of its own. Otherwise the bracket's width gives one: it is of second
    order in the potential's error, on the scale of the interaction energy, and the levels are of
    first order.
    """
    if result.lower_bound is None or result.upper_bound is None:
        return None
    if result.kohn_sham and result.continuum and result.continuum.xc_potential_error is not None:
        return result.continuum.xc_potential_error
    width = result.upper_bound - result.lower_bound
    return math.sqrt(width * max(abs(levels.energy_terms["interaction"]), width))
