"""Repeat an exhaustive search: no configuration has E(s) < sum(u[s]).

E(s) - sum(u[s]) is a sum of `extra` over the sites of s, of a slack >= 0 over its pairs, and
|R_s|^2, where R_s is the sum of their R_i. For any y, |R_s|^2 >= 2 y.R_s - |y|^2, which is a sum
over sites too. Here y is the sum of x_i R_i. The choice of the shares x decides only how soon the
search ends.
"""

import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from scelab.check.stored import SLOP, Array, OutOfTime, Stored, require
from scelab.check.tools import compiled
from scelab.runtime.machine import threads

OWED = 0
"""A node's state has a column for each site.

This row is `extra` plus its slacks with those placed.
"""
ALONG_Y = 1
"""This row holds y.R_i."""
SHARE = 2
"""This row holds the shares x_i."""
NORM = 3
"""This row holds |R_i|^2."""
DRIFT = 1e-12
"""A floor gives up this share of L N^2 max |R_i|^2.

Along a path, each site's turn adds at most 300 rounding errors to each y.R_i.
"""


@compiled
def _add_share(gram: Array, names: Array, state: Array, place: int, amount: float) -> None:
    """Add an `amount` to the share of the site at this `place` of `names`, and update
    every y.R_i.
    """
    products = gram[names[place]]
    along_y = state[ALONG_Y]
    state[SHARE, place] += amount
    for k in range(len(names)):
        along_y[k] += amount * products[names[k]]


@compiled
def _reshare(gram: Array, names: Array, state: Array, placed: int, electrons: int) -> None:
    """Take a few steps towards the shares with the least sum(x owed) + |y|^2.

    They sum to N, and none exceeds one. The first `placed` sites keep theirs.
    """
    owed = state[OWED]
    along_y = state[ALONG_Y]
    share = state[SHARE]
    norm = state[NORM]
    for _ in range(8):
        dear = placed
        cheap = placed
        high = -np.inf
        low = np.inf
        excess = float(placed - electrons)
        for k in range(placed, len(names)):
            rate = owed[k] + 2 * along_y[k]
            if rate < low and share[k] < 1:
                cheap = k
                low = rate
            if share[k] > 0:
                excess += share[k]
                if rate > high:
                    dear = k
                    high = rate
        if excess > 1e-9:
            _add_share(gram, names, state, dear, -min(excess, share[dear]))
        elif excess < -1e-9:
            _add_share(gram, names, state, cheap, min(-excess, 1 - share[cheap]))
        else:
            products = gram[names[dear]]
            best = 0.0
            amount = 0.0
            for k in range(placed, len(names)):
                slope = high - owed[k] - 2 * along_y[k]
                if slope * share[dear] > best:
                    bend = abs(norm[dear] + norm[k] - 2 * products[names[k]])
                    step = min(slope / (2 * bend), share[dear], 1 - share[k])
                    if step * (slope - step * bend) > best:
                        cheap = k
                        best = step * (slope - step * bend)
                        amount = step
            if not amount:
                return
            _add_share(gram, names, state, dear, -amount)
            _add_share(gram, names, state, cheap, amount)


@compiled
def _floor(state: Array, size: int, placed: int, trust: float, least: Array) -> float:
    """Return a floor under the reduced cost of every completion of a node, with `trust` times y.

    The node has `size` sites, of which the first are `placed`. The rates of its cheapest completion
    are left in `least`.
    """
    floor = 0.0
    for k in range(len(least)):
        least[k] = np.inf
    for k in range(size):
        floor -= trust * trust * state[SHARE, k] * state[ALONG_Y, k]
        rate = state[OWED, k] + 2 * trust * state[ALONG_Y, k]
        at = len(least) - 1
        if k < placed:
            floor += rate
        elif rate < least[at]:
            while at and least[at - 1] > rate:
                least[at] = least[at - 1]
                at -= 1
            least[at] = rate
    for k in range(len(least)):
        floor += least[k]
    return floor


@compiled
def _cheaper_than_zero(
    part: int,
    parts: int,
    gram: Array,
    cost: Array,
    own: Array,
    longest: float,
    chosen: Array,
    stop: Array,
) -> bool:
    """Say whether a configuration breaks the potential, and if so leave it in `chosen`.

    The rows of `own` are u, a and `extra`, and `longest` is max |R_i|^2. A node lists the sites
    that it has placed, and then those still free. It places one more in its child, and goes on
    without that one. Each `part` of the threads' `parts` walks the top of the tree alike, and takes
    its turn at the subtrees below. Setting `stop` ends the search.
    """
    electrons = len(chosen)
    sites = len(cost)
    potential = own[0]
    offsets = own[1]
    lists = np.empty((electrons, sites), np.uint32)
    states = np.empty((electrons, 4, sites))
    sizes = np.empty(electrons, np.int64)
    least = np.empty(electrons)
    for k in range(sites):
        lists[0, k] = k
        states[0, OWED, k] = own[2, k]
        states[0, NORM, k] = gram[k, k]
        states[0, ALONG_Y, k] = states[0, SHARE, k] = 0.0
    sizes[0] = sites
    placed = 0
    subtrees = 0
    drift = DRIFT * sites * electrons * electrons * longest
    while placed >= 0 and not stop[0]:
        size = sizes[placed]
        state = states[placed]
        needed = electrons - placed
        names = lists[placed, :size]
        floor = -np.inf
        for k in range(placed, size if needed == 1 else 0):
            chosen[placed] = names[k]
            reduced = 0.0
            for i in range(electrons):
                reduced -= potential[chosen[i]]
                for j in range(i):
                    reduced += cost[chosen[j], chosen[i]]
            if reduced < 0:
                return True
        if needed == 1 or size < electrons or _floor(state, size, placed, 0.0, least[:needed]) >= 0:
            placed -= 1
            continue
        for _ in range(16):
            _reshare(gram, names, state, placed, electrons)
            floor = _floor(state, size, placed, 1.0, least[:needed]) - drift
            reachable = 0.0
            for k in range(size):
                reachable += state[SHARE, k] * (state[OWED, k] + state[ALONG_Y, k])
            if floor >= 0 or reachable - floor < max(-1.5 * reachable, 2 * drift):
                break
        if floor >= 0:
            placed -= 1
            continue

        pick = placed
        best = 0.0
        for k in range(placed, size):
            bargain = (state[OWED, k] + 2 * state[ALONG_Y, k] - least[needed - 1]) / floor
            weight = state[SHARE, k] * ((state[NORM, k] / longest + 0.01) ** 4 + max(bargain, 0.0))
            if weight > best:
                pick = k
                best = weight
        site = chosen[placed] = names[pick]
        child = states[placed + 1]
        child_names = lists[placed + 1]
        share = state[SHARE, pick]
        # A site goes if, beside the cheapest others, it lifts the floor to zero. One that y needs
        # stays.
        room = least[needed - 1] - floor
        kept = 0
        passed = placed + 1
        child_room = room - max(
            state[OWED, pick] + 2 * state[ALONG_Y, pick] - least[needed - 2], 0.0
        )
        for k in range(size):
            name = names[k]
            owed = state[OWED, k]
            along_y = state[ALONG_Y, k]
            held = state[SHARE, k]
            norm = state[NORM, k]
            if k >= placed and k != pick and held == 0 and owed + 2 * along_y >= room:
                continue
            product = gram[site, name]
            free = k >= placed and k != pick
            slack = cost[site, name] - offsets[site] - offsets[name] - 2 * product if free else 0.0
            if not free or held != 0 or owed + 2 * along_y + slack < child_room:
                at = passed if free else min(k, placed)
                child_names[at] = name
                child[OWED, at] = owed + slack
                child[NORM, at] = norm
                child[ALONG_Y, at] = along_y + (1 - share) * product
                child[SHARE, at] = held if free else 1.0
                passed += free
            if k != pick:
                names[kept] = name
                state[OWED, kept] = owed
                state[NORM, kept] = norm
                state[ALONG_Y, kept] = along_y - share * product
                state[SHARE, kept] = held
                kept += 1
        sizes[placed] = kept
        sizes[placed + 1] = passed
        if placed == electrons // 4:
            subtrees += 1
            if subtrees % parts != part:
                continue
        placed += 1
    return False


def check_search(
    run: Stored, vectors: Array, offsets: Array, potential: Array, deadline: float
) -> None:
    """Search all configurations again, and fail if one costs less than the potential allows.

    The pair certificate of `vectors` and `offsets` has been checked already, and only prunes.
    """
    lengths = (vectors**2).sum(axis=1)
    potential = potential + SLOP * (np.abs(potential) + run.electrons * (np.abs(offsets) + lengths))
    own = np.array(
        [potential - 1e-300, offsets, (run.electrons - 1) * offsets - lengths - potential]
    )
    cost = np.empty((run.sites, run.sites))
    parts = threads()
    stop = np.zeros(1, np.int64)
    for some, rows in run.cost_rows():
        cost[some] = rows
    shared = vectors @ vectors.T, cost, own, lengths.max() + 1e-300
    found = np.zeros((parts, run.electrons), np.int64)
    with ThreadPoolExecutor(parts) as pool:
        try:
            jobs = [
                pool.submit(_cheaper_than_zero, part, parts, *shared, found[part], stop)
                for part in range(parts)
            ]
            unfinished = wait(jobs, timeout=min(max(deadline - time.monotonic(), 0), 1e6)).not_done
        finally:
            stop[0] = 1
    for job, sites in zip(jobs, found, strict=True):
        require(
            not job.result(),
            f"the configuration {sorted(sites.tolist())} costs less than the potential allows",
        )
    if unfinished:
        raise OutOfTime("the search was not repeated to its end")
