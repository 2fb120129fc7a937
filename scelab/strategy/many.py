"""Bounds on many sites without the cost matrix: the density's own methods, applied to the sites as a quadrature."""

import numpy as np

from scelab.core.rules import Rule
from scelab.density.bounds.smeared import smeared_potential
from scelab.density.bracket import MESH_UP_TO, DensityBounds
from scelab.runtime.clock import Clock
from scelab.sites.certificates import PairCertificate, SmearedCertificate
from scelab.strategy.bracket import Bracket

SMOOTH_EFFORT = 0.5


def extended_potential(bracket: Bracket, _: str, clock: Clock) -> None:
    """Smeared charges where they apply, and with few electrons a smooth certificate fitted to every pair of sites."""
    problem, occupation = bracket.problem, bracket.problem.require_marginal()
    rule = Rule.of_points(problem.points, occupation)
    bounds = DensityBounds((rule, rule), problem.electrons, problem.cost, bracket.rng)
    if bounds.smearable:
        with bracket.report.during("smeared"):
            count = min(problem.sites // 4, 8 * problem.electrons, 2000)
            smeared = smeared_potential(rule, problem.electrons, count, 8, clock.share(0.3))
            values = smeared.at_sites(problem.points)
            bracket.offer_potential("smeared", values - 1e-9 * np.abs(values), SmearedCertificate(smeared.gaussians))
    if problem.matrix_free and (problem.electrons <= MESH_UP_TO or not bounds.smearable) and not bracket.finished():
        with bracket.report.during("smooth"):
            bounds.unit = bracket.unit
            values = bounds.train(SMOOTH_EFFORT, clock.share(0.5))(problem.points)
            importance = occupation + 1e-3 * occupation.mean()
            fitted = PairCertificate.fit(
                problem.cost_rows, problem.electrons, values[:, :-1].copy(), values[:, -1], importance
            )
            bracket.offer_potential("smooth", fitted.potential(problem.electrons), fitted)
