"""Branch and bound for the configuration of least reduced cost, E(s) - sum(u[s]).

A certificate (R, a) splits the reduced cost into a cost for each site, a slack for each pair, and |sum of R_i|^2.
The last two are never negative. So with some electrons placed, each free site has a price: its own cost and its
slacks with them. Adding the lowest prices, one for each electron left, bounds every completion from below.
"""

import math
from concurrent.futures import wait
from dataclasses import dataclass

import numpy as np

from scelab.compiled import kernel
from scelab.machine import checkpoint, pool, row_blocks, threads
from scelab.model.arrays import ROUNDING, Array, squared_norms
from scelab.model.certificates import PairCertificate
from scelab.model.clock import Clock
from scelab.model.problems import Problem


@kernel("f8:2 f8:2 i8:1 f8:1 f8:1 f8 i8 i8 i8 i8:1! f8:1! i8:2! f8:1!")
def _branch(
    slack: Array,
    pair_cost: Array,
    order: Array,
    site_costs: Array,
    potential: Array,
    ceiling: float,
    most_work: int,
    part: int,
    parts: int,
    stop: Array,
    shared_ceiling: Array,
    found: Array,
    found_costs: Array,
) -> tuple[float, int]:
    """Depth first, cheapest site first. Keeps the best configurations below `ceiling` in `found`.

    Every thread walks the top of the tree, and takes the subtrees whose hash is its own. Returns a bound on what
    was left unexplored, and the work done.
    """
    sites, electrons = len(order), found.shape[1]
    free = np.empty((electrons, sites), np.int64)
    prices, fields = np.empty((electrons, sites)), np.empty((electrons, sites))
    counts, places, path = np.zeros(electrons, np.int64), np.zeros(electrons, np.int64), np.zeros(electrons, np.int64)
    paid, spent = np.zeros(electrons), np.zeros(electrons)
    for k in range(sites):
        free[0, k], prices[0, k], fields[0, k] = order[k], site_costs[order[k]], -potential[order[k]]
    counts[0], depth, work, worst, unexplored = sites, 0, 0, 0, -np.inf
    split = min(electrons - 2, (2 * electrons) // 3)
    while depth >= 0:
        ceiling = min(ceiling, shared_ceiling[0])
        left, place, count = electrons - depth, places[depth], counts[depth]
        bound = paid[depth] if count - place >= left else np.inf
        for k in range(place, min(place + left, count)):
            bound += prices[depth, k]
        if bound >= ceiling:
            depth -= 1
            continue
        if depth == 0:
            unexplored = bound
        if stop[0] or work > most_work:
            return unexplored, work
        places[depth] += 1
        site = path[depth] = free[depth, place]
        if depth == split and parts > 1:
            code = 0
            for k in range(depth + 1):
                code = (code * 1_000_003 + path[k]) % 2_147_483_647
            if (code * 48_271 % 2_147_483_647 >> 8) % parts != part:
                continue
        work += count - place + 10
        energy = spent[depth] + fields[depth, place]
        if left == 2:
            for k in range(place + 1, count):
                total = energy + fields[depth, k] + pair_cost[site, free[depth, k]]
                if total < ceiling:
                    path[depth + 1] = free[depth, k]
                    for slot in range(electrons):
                        found[worst, slot] = path[slot]
                    found_costs[worst] = total
                    for row in range(len(found_costs)):
                        if found_costs[row] > found_costs[worst]:
                            worst = row
                    ceiling = min(ceiling, found_costs[worst])
                    shared_ceiling[0] = min(ceiling, shared_ceiling[0])
            continue
        # A site is worth keeping only if it fits beside the cheapest possible others.
        limit = ceiling - bound + prices[depth, place + left - 1]
        kept, below = 0, depth + 1
        for k in range(place + 1, count):
            other = free[depth, k]
            price = prices[depth, k] + slack[site, other]
            if price < limit:
                at = kept
                while at > 0 and prices[below, at - 1] > price:
                    free[below, at], prices[below, at] = free[below, at - 1], prices[below, at - 1]
                    fields[below, at] = fields[below, at - 1]
                    at -= 1
                free[below, at], prices[below, at] = other, price
                fields[below, at] = fields[depth, k] + pair_cost[site, other]
                work += kept - at
                kept += 1
        counts[below], places[below] = kept, 0
        paid[below], spent[below] = paid[depth] + prices[depth, place], energy
        depth = below
    return np.inf, work


@dataclass(frozen=True, eq=False)
class Outcome:
    """No configuration costs less than `floor`. `configurations` are the best that were found below the ceiling."""

    floor: float
    configurations: Array
    finished: bool
    work: int


class Search:
    """Searches pruned by one certificate, for any potential."""

    def __init__(self, problem: Problem, pruning: PairCertificate) -> None:
        self.problem, self.pruning = problem, pruning
        self._slack = np.empty_like(problem.pair_cost)
        for rows in row_blocks(problem.sites, problem.sites):
            checkpoint()
            taken = 2 * pruning.vectors[rows] @ pruning.vectors.T + pruning.offsets + pruning.offsets[rows, None]
            self._slack[rows] = problem.pair_cost[rows] - taken

    def root_bound(self, potential: Array) -> float:
        electrons = self.problem.electrons
        return float(np.sort(self.pruning.potential(electrons) - potential)[:electrons].sum())

    def run(
        self, potential: Array, ceiling: float, clock: Clock, most_work: float = math.inf, keep: int = 1
    ) -> Outcome:
        """Look for up to `keep` configurations a thread below `ceiling`. The floor is valid however it stops."""
        electrons, parts = self.problem.electrons, threads()
        site_costs = self.pruning.potential(electrons) - potential
        tree = self._slack, self.problem.pair_cost, np.argsort(site_costs, kind="stable"), site_costs, potential
        limits = ceiling, int(min(most_work / parts, 1e18))
        stop, shared_ceiling = np.zeros(1, np.int64), np.array([ceiling])
        found, costs = np.zeros((parts, keep, electrons), np.int64), np.full((parts, keep), np.inf)
        jobs = [
            pool().submit(_branch, *tree, *limits, part, parts, stop, shared_ceiling, found[part], costs[part])
            for part in range(parts)
        ]
        try:
            while wait(jobs, timeout=0.02).not_done and not clock.expired():
                pass
        finally:
            stop[0] = 1
        unexplored, work = zip(*(job.result() for job in jobs), strict=True)
        floor = max(min(ceiling, costs.min(), *unexplored), self.root_bound(potential))
        return Outcome(float(floor), found[np.isfinite(costs)], min(unexplored) == np.inf, sum(work))

    def feasible_potential(self, potential: Array, floor: float) -> Array:
        """`potential`, shifted so that the floor becomes zero, less an allowance for the search's rounding."""
        electrons = self.problem.electrons
        size = np.abs(potential) + electrons * (np.abs(self.pruning.offsets) + squared_norms(self.pruning.vectors))
        return potential + floor / electrons - 2 * ROUNDING * (size + abs(floor) / electrons)
