"""Repeat an exhaustive search: no configuration has E(s) < sum(u[s])."""

import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from scelab.check.stored import SLOP, Array, OutOfTime, Stored, require
from scelab.check.tools import compiled, thread_count


def _cheaper_than_zero(
    first: int, slack: Array, cost: Array, extra: Array, potential: Array, chosen: Array, stop: Array
) -> bool:
    """Whether a configuration whose lowest site is `first` breaks the potential. If so, it is left in `chosen`.

    E(s) - sum(u[s]) is at least the sum of `extra` over the sites of s and `slack` over its pairs.
    """
    electrons, sites = len(chosen), len(extra)
    queue, owed = np.empty((electrons + 1, sites), np.int64), np.empty((electrons + 1, sites))
    head, tail = np.zeros(electrons + 1, np.int64), np.zeros(electrons + 1, np.int64)
    floor, exact = np.zeros(electrons + 1), np.zeros(electrons + 1)
    for j in range(first, sites):
        queue[0, j - first], owed[0, j - first] = j, extra[j]
    tail[0], level = sites - first, 0
    while level >= 0 and not stop[0]:
        at, needed = head[level], electrons - level
        least = floor[level]
        for k in range(at, min(at + needed, tail[level])):
            least += owed[level, k]
        if at + needed > tail[level] or least >= 0 or (level == 0 and at > 0):
            level -= 1
            continue
        head[level] += 1
        site = chosen[level] = queue[level, at]
        exact[level + 1] = exact[level] - potential[site]
        for k in range(level):
            exact[level + 1] += cost[chosen[k], site]
        if needed == 1:
            if exact[electrons] < 0:
                return True
            continue
        floor[level + 1] = floor[level] + owed[level, at]
        room, size = owed[level, at + needed - 1] - least, 0
        for k in range(at + 1, tail[level]):
            debt = owed[level, k] + slack[site, queue[level, k]]
            if debt < room:
                to = size
                while to and owed[level + 1, to - 1] > debt:
                    queue[level + 1, to], owed[level + 1, to] = queue[level + 1, to - 1], owed[level + 1, to - 1]
                    to -= 1
                queue[level + 1, to], owed[level + 1, to] = queue[level, k], debt
                size += 1
        level += 1
        head[level], tail[level] = 0, size
    return False


_compiled = compiled(_cheaper_than_zero)


def check_search(run: Stored, vectors: Array, offsets: Array, potential: Array, deadline: float) -> None:
    """The pair certificate (R, a), already checked, only prunes."""
    lengths = (vectors**2).sum(axis=1)
    potential = potential + SLOP * (np.abs(potential) + run.electrons * (np.abs(offsets) + lengths))
    extra = (run.electrons - 1) * offsets - lengths - potential
    order = np.argsort(extra, kind="stable")
    cost, slack = np.empty((2, run.sites, run.sites))
    for place, site in enumerate(order):
        cost[place] = run.cost(site, order)
        slack[place] = cost[place] - (offsets[site] + offsets + 2 * vectors @ vectors[site])[order]
    extra, potential, stop = extra[order], potential[order] - 1e-300, np.zeros(1, np.int64)
    found = np.zeros((run.sites, run.electrons), np.int64)
    with ThreadPoolExecutor(thread_count()) as pool:
        try:
            jobs = [pool.submit(_compiled, k, slack, cost, extra, potential, found[k], stop) for k in range(run.sites)]
            done, unfinished = wait(jobs, timeout=min(max(deadline - time.monotonic(), 0), 1e6))
        finally:
            stop[0] = 1
    for first, job in enumerate(jobs):
        require(
            not job.result(),
            f"the configuration {sorted(order[found[first]].tolist())} costs less than the potential allows",
        )
    if unfinished:
        raise OutOfTime(f"{len(unfinished)} of the search's {len(done) + len(unfinished)} branches were not repeated")
