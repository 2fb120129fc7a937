"""Bounds on many sites without the cost matrix: the density's own methods, applied to the sites as a quadrature."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from scelab.core.annealing import anneal, halved
from scelab.core.arrays import Array
from scelab.core.cells import cut
from scelab.core.points import spatial_order
from scelab.core.rules import Rule, in_space
from scelab.density.bounds.smeared import smeared_potential
from scelab.density.bracket import EARLIER_OFFERS, MESH_UP_TO, DensityBounds
from scelab.runtime.clock import Clock
from scelab.sites.certificates import PairCertificate, SmearedCertificate
from scelab.sites.plans import Plan
from scelab.sites.rounding import priced
from scelab.sites.rounding.repair import repair
from scelab.strategy.bracket import Bracket, Steps

TOKENS_PER_SITE, MOST_TOKENS = 48, 700_000
FIRST_OFFERS = 40
"""For each token, on the last level of the first cooling. Each later cooling has three times as many."""
FIRST_SWEEPS, SLOWER = 100, 6
"""Of the first cooling with prices, and the factor for each later one."""
PRICED_FROM = ("smeared", "smooth", "sdp-coulomb")
MOST_COOLINGS = 5
SMOOTH_EFFORT = 0.5


def annealed_plans(bracket: Bracket, clock: Clock) -> Steps:
    """Ever slower coolings: with prices if the lower bound's potential is good enough to start from."""
    problem, best = bracket.problem, math.inf
    order, lower = spatial_order(problem.points), bracket.lower
    if lower and lower.method in PRICED_FROM and priced.applies(problem):
        annealer = priced.PricedAnnealer(problem, lower.potential, order, bracket.rng)
        coolings: Iterator[Array] = (
            annealer.cool(FIRST_SWEEPS * SLOWER**cooling, clock.share(0.9)) for cooling in range(MOST_COOLINGS)
        )
    else:
        coolings = _multilevel(bracket, order, clock)
    started = clock.elapsed
    bracket.report("anneal")
    for configurations in coolings:
        rows = np.sort(configurations, axis=1)
        rows = rows[(np.diff(rows, axis=1) > 0).all(axis=1)]
        if not len(rows):
            return
        plan = repair(Plan.of(rows, np.ones(len(rows))), problem.require_marginal(), problem, order)
        value, seconds = bracket.offer_plan("anneal", plan), clock.elapsed - started
        yield min(3 * max(best - value, 0), bracket.width)
        best, started = min(best, value), clock.elapsed
        if clock.remaining < 2 * seconds:
            return
        bracket.report("anneal")


def _multilevel(bracket: Bracket, order: Array, clock: Clock) -> Iterator[Array]:
    """Each site is a number of tokens of equal mass, and tokens are annealed as the cells of a density are."""
    problem, rng = bracket.problem, bracket.rng
    electrons, occupation = problem.electrons, problem.require_marginal()
    halvings = max(5, int(np.log2(min(TOKENS_PER_SITE * problem.sites, MOST_TOKENS) / electrons)))
    tokens, tree = np.repeat(order, priced.seats(occupation[order], electrons, 2**halvings)), KDTree(problem.points)
    # Each token gets a place of its own beside its site, so that the last cells hold one token each.
    jitter = (
        0.05 * tree.query(problem.points, [2])[0][tokens] * rng.uniform(-1, 1, (len(tokens), problem.points.shape[1]))
    )
    cells = cut(Rule.of_points(problem.points[tokens] + jitter, np.ones(len(tokens))), electrons, halvings)
    sites = tree.query(cells.means[:, : problem.points.shape[1]])[1]
    places = in_space(problem.points[sites])
    for cooling in range(MOST_COOLINGS):
        configurations = np.arange(16 * electrons, dtype=np.int32).reshape(electrons, 16).T
        for level in range(4, halvings + 1):
            means, shares = (
                places.reshape(electrons << level, -1, 3).mean(axis=1),
                EARLIER_OFFERS ** np.arange(halvings - level + 1),
            )
            offers, time = (
                FIRST_OFFERS * 3**cooling * len(sites) * shares[-1],
                clock.share(0.8 * shares[-1] / shares.sum()),
            )
            start, copies = halved(configurations, rng) if level > 4 else configurations, len(means) // problem.sites
            configurations = anneal(means, problem.points.shape[1], start, problem.cost, offers, time, rng, copies)
        yield sites[configurations]


def extended_potential(bracket: Bracket, _: str, clock: Clock) -> None:
    """Smeared charges where they apply, and with few electrons a smooth certificate fitted to every pair of sites."""
    problem, occupation = bracket.problem, bracket.problem.require_marginal()
    rule = Rule.of_points(problem.points, occupation)
    bounds = DensityBounds((rule, rule), problem.electrons, problem.cost, bracket.rng)
    if bounds.smearable:
        with bracket.heartbeat("smeared"):
            count = min(problem.sites // 4, 8 * problem.electrons, 2000)
            smeared = smeared_potential(rule, problem.electrons, count, 8, clock.share(0.3))
            values = smeared.at_sites(problem.points)
            bracket.offer_potential("smeared", values - 1e-9 * np.abs(values), SmearedCertificate(smeared.gaussians))
    if problem.lean and (problem.electrons <= MESH_UP_TO or not bounds.smearable) and not bracket.finished():
        with bracket.heartbeat("smooth"):
            bounds.unit = bracket.unit
            values = bounds.train(SMOOTH_EFFORT, clock.share(0.5))(problem.points)
            importance = occupation + 1e-3 * occupation.mean()
            fitted = PairCertificate.fit(
                problem.cost_rows, problem.electrons, values[:, :-1].copy(), values[:, -1], importance
            )
            bracket.offer_potential("smooth", fitted.potential(problem.electrons), fitted)
