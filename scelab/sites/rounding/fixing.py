"""The paper's Algorithm 1: fix the most occupied site, solve SDP-Coulomb again, and repeat."""

from collections import deque

import numpy as np

from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.runtime.clock import Clock
from scelab.sites.bounds import Relaxed
from scelab.sites.certificates import PairCertificate
from scelab.sites.problems import Energy, Problem
from scelab.sites.relaxations.native import solve_pairs

WHOLE_ELECTRON = 0.99
"""Fixing a site with more occupation than this changes too little to solve again."""
KEPT_SITES = 120
"""A repeated solve keeps at least this many of the free sites."""


def fix_sites(
    problem: Problem, relaxed: Relaxed, unit: float, clock: Clock, rng: np.random.Generator
) -> Array:
    """Return one configuration, by fixing the most occupied site again and again.

    With sites fixed, what is left is the same problem with fewer electrons in their field. The
    repeated solves only steer, so each is on the free sites that the first certificate finds least
    costly.
    """
    if not isinstance(relaxed.certificate, PairCertificate):
        raise TypeError("Algorithm 1 starts from SDP-Coulomb")
    vectors = relaxed.certificate.vectors
    offsets = relaxed.certificate.offsets
    cost = problem.pair_cost
    excess = relaxed.certificate.potential(problem.electrons) + problem.site_energies
    field = problem.site_energies.copy()
    occupation = relaxed.occupation.copy()
    fixed: list[int] = []
    while (left := problem.electrons - len(fixed)) > 1:
        site = int(np.argmax(occupation))
        unchanged = occupation[site] > WHOLE_ELECTRON
        fixed.append(site)
        field += cost[site]
        excess += cost[site] - 2 * vectors @ vectors[site] - offsets
        field[site] = np.inf
        excess[site] = np.inf
        occupation[site] = -1
        if unchanged or left == 2:
            continue
        kept = np.argsort(excess)[: min(max(KEPT_SITES, 4 * left), problem.sites - len(fixed))]
        among_kept = Cost("matrix", matrix=cost[np.ix_(kept, kept)])
        rest = Energy.of(problem.points[kept], field[kept], left - 1, among_kept)
        occupation[:] = -1
        occupation[kept] = deque(solve_pairs(rest, unit, 1e-4, clock, rng), maxlen=1)[0].occupation
    return np.array([*fixed, np.argmin(field)])
