"""The search's kernel: a depth-first walk of one subtree, bounded by a convex quadratic program.

With the sites S placed, a free site has a price p_j: its own cost, and its slacks with S. The
slacks among the m sites still to come are dropped. For any vector y, |sum of R_i|^2 >= 2 y.(sum of
R_i) - |y|^2, so every completion costs at least

    paid + 2 y.R_S - |y|^2 + the m least of (p_j + 2 y.R_j).

The best y is R_S + sum of x_j R_j, for the shares 0 <= x_j <= 1, summing to m, that minimise p.x +
|y|^2. They are improved two at a time. The bound holds whatever they are. A node that stays below
the ceiling places one free site in its child, and then goes on without that site.
"""

from typing import Any

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.kernel_types import (
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Ints1D,
    Ints2D,
    Out,
    ShortWords2D,
    Singles2D,
)

PRICE, PULL, HELD, SHARE, NORM = range(5)
"""The rows of `sites`, with a column for each free site: p_j, y.R_j, R_S.R_j, x_j and |R_j|^2."""
PAID, OWN_PULL, SQUARE, EXCESS, BOUND = range(5)
"""The entries of `node`: what S has paid, y.R_S, |R_S|^2, how far the shares sum above m, and its
best bound.
"""
STEPS = 8
"""Between two looks at the bound."""
FAR = 1e300
"""Stands for infinity, which fast arithmetic does not allow.

It is the price of a site that is no longer free.
"""
MOST_LOOKS = 12
"""A node branches after this many looks at the latest."""
SETTLED = 1.5
"""A node also branches once its bound lacks less than this many times the way from the program's
value to the ceiling."""
THIN = 0.8
"""A node's list is closed up when only this share of its sites is still free."""
SINGLE_ALLOWANCE = 1e-6
"""Of N^2 max |R_i|^2. Keeping R R' in single precision moves a bound by at most 4e-7 of that."""

PLACES = (1 << 20) - 1


@helper
def _key(value: float, place: int) -> Any:
    """Orders positive values, and carries the place in its last bits, so that a plain maximum finds
    both.
    """
    return (np.float64(value).view(np.int64) & ~PLACES) | place


@helper
def _row(gram: Array, free: Array, cache: Array, tags: Array, place: Any) -> int:
    """Where `cache` has one free site's products with all of them.

    Gathering is the dearest part of a step.
    """
    slot = place % min(len(cache) // len(free), len(free))
    row = cache[slot * len(free) :]
    source = gram[free[place]]
    if tags[slot] != place:
        tags[slot] = place
        for k in range(len(free)):
            row[k] = source[free[k]]
    return slot * len(free)


@helper
def _improve(
    gram: Array,
    scale: float,
    free: Array,
    cache: Array,
    tags: Array,
    sites: Array,
    node: Array,
    least: float,
) -> int:
    """Move shares from the dearest site to its best partner, and return the number of moves.

    `scale` times `gram` is R R'. `least` is below every p_j + 2 y.R_j. A sum of shares other than m
    is mended first.
    """
    price = sites[PRICE]
    pull = sites[PULL]
    held = sites[HELD]
    share = sites[SHARE]
    norm = sites[NORM]
    taker: Any = np.int64(0)  # Not a literal, which would compile `_row` twice.
    taken = 0.0
    steps = 0
    count = len(free)
    while True:
        row = cache[_row(gram, free, cache, tags, taker) :]
        dearest = 0
        for k in range(count):
            pull[k] += scale * taken * row[k]
            dearest = max(dearest, _key(price[k] + 2 * pull[k] - least if share[k] > 0 else 0.0, k))
        giver = dearest & PLACES
        best = 0
        excess = node[EXCESS]
        if steps >= STEPS and abs(excess) < 1e-9:
            return steps
        steps += 1
        row = cache[_row(gram, free, cache, tags, giver) :]
        given = 0.0
        taken = 0.0
        if excess > 1e-9:
            given = min(excess, share[giver])
        elif excess < -1e-9:
            for k in range(count):
                best = max(
                    best,
                    _key(
                        1 / (abs(price[k] + 2 * pull[k] - least) + 1e-300) if share[k] < 1 else 0.0,
                        k,
                    ),
                )
            taker = best & PLACES
            taken = min(-excess, 1 - share[taker])
        else:
            top = price[giver] + 2 * pull[giver]
            most = share[giver]
            own = norm[giver]
            for k in range(count):
                slope = max(top - price[k] - 2 * pull[k], 0.0)
                bend = own + norm[k] - 2 * scale * row[k]
                moved = min(slope / (2 * abs(bend) + 1e-200), most, 1 - share[k])
                best = max(best, _key(moved * (slope - moved * bend), k))
            taker = best & PLACES
            slope = max(top - price[taker] - 2 * pull[taker], 0.0)
            bend = own + norm[taker] - 2 * scale * row[taker]
            given = taken = min(slope / (2 * abs(bend) + 1e-200), most, 1 - share[taker])
        if given + taken <= 0 or price[taker] == FAR:
            return steps
        for k in range(count):
            pull[k] -= scale * given * row[k]
        share[giver] -= given
        share[taker] += taken
        node[EXCESS] += taken - given
        node[OWN_PULL] += taken * held[taker] - given * held[giver]


@helper
def _look(sites: Array, count: int, node: Array, lowest: Array) -> tuple[float, float]:
    """The bound, and the program's value at these shares.

    Fills `lowest` with the m least p_j + 2 y.R_j, in order.
    """
    price = sites[PRICE]
    pull = sites[PULL]
    share = sites[SHARE]
    left = len(lowest)
    spread = spent = 0.0
    for k in range(count):
        spread += share[k] * pull[k]
        spent += share[k] * price[k]
    for k in range(left):
        lowest[k] = FAR
    for k in range(count):
        rate = price[k] + 2 * pull[k]
        at = left - 1
        if rate < lowest[at]:
            while at and lowest[at - 1] > rate:
                lowest[at] = lowest[at - 1]
                at -= 1
            lowest[at] = rate
    bound = node[PAID] + node[OWN_PULL] - spread
    for k in range(left):
        bound += lowest[k]
    return bound, node[PAID] + node[OWN_PULL] + spread + spent


@helper
def _keep(
    pair_cost: Array, potential: Array, path: Array, found: Array, costs: Array, ceiling: float
) -> float:
    """Put `path` in place of the worst that was found, if it is below the ceiling.

    Returns the new ceiling.
    """
    cost = 0.0
    worst = 0
    for d in range(len(path)):
        cost -= potential[path[d]]
        for e in range(d):
            cost += pair_cost[path[d], path[e]]
    if cost >= ceiling:
        return ceiling
    for row in range(len(costs)):
        worst = row if costs[row] > costs[worst] else worst
    for d in range(len(path)):
        found[worst, d] = path[d]
    costs[worst] = cost
    for row in range(len(costs)):
        worst = row if costs[row] > costs[worst] else worst
    return min(ceiling, costs[worst])


@helper
def _choose(sites: Array, count: int, scale: float, level: float, wanted: float) -> int:
    """A large share on a long R_j moves y most, whether the site is placed or left out.

    And leaving out a site that is far cheaper than `level` gains much of what the bound has
    `wanted`.
    """
    chosen = 0
    best = -1.0
    for k in range(count):
        bargain = max(level - sites[PRICE, k] - 2 * sites[PULL, k], 0.0) / wanted
        score = sites[SHARE, k] * ((sites[NORM, k] / (scale + 1e-300) + 0.01) ** 4 + bargain)
        if score > best and sites[PRICE, k] < FAR:
            chosen = k
            best = score
    return chosen


@helper
def _close_up(sites: Array, free: Array, tags: Array) -> int:
    count = 0
    for k in range(len(free)):
        if sites[PRICE, k] < FAR:
            free[count], tags[count] = free[k], -1
            for field in range(5):
                sites[field, count] = sites[field, k]
            count += 1
    return count


@kernel(fast=True)
def branch(
    gram: Singles2D,
    scale: float,
    pair_cost: Doubles2D,
    offsets: Doubles1D,
    potential: Doubles1D,
    ceiling: float,
    most_work: int,
    top: int,
    path: Out[Ints1D],
    frees: Out[ShortWords2D],
    counts: Out[Ints1D],
    states: Out[Doubles3D],
    nodes: Out[Doubles2D],
    caches: Out[Singles2D],
    tags: Out[Ints2D],
    lowest: Out[Doubles1D],
    found: Out[Ints2D],
    costs: Out[Doubles1D],
) -> tuple[int, int]:
    """Row d of the arrays from `frees` to `tags` describes the node that has placed the first d
    sites of `path`.

    Returns the work done and a depth: the nodes from `top` to there are still open.
    """
    electrons = len(path)
    depth = top
    work = 0
    allowance = SINGLE_ALLOWANCE * electrons * electrons * scale
    while depth >= top and work <= most_work:
        sites = states[depth]
        node = nodes[depth]
        count = counts[depth]
        left = electrons - depth
        price = sites[PRICE]
        pull = sites[PULL]
        held = sites[HELD]
        share = sites[SHARE]
        norm = sites[NORM]
        free = frees[depth, :count]
        bound = 0.0
        for k in range(count if left == 1 else 0):
            if node[PAID] + price[k] + node[SQUARE] + 2 * held[k] + norm[k] < ceiling + allowance:
                path[depth] = free[k]
                ceiling = _keep(pair_cost, potential, path, found, costs, ceiling)
        if left == 1 or count < left:
            depth -= 1
            continue
        for looks in range(MOST_LOOKS + 1):
            bound, value = _look(sites, count, node, lowest[:left])
            bound -= allowance
            node[BOUND] = max(node[BOUND], bound)
            settled = looks > 0 and value - bound < max(SETTLED * (ceiling - value), 2 * allowance)
            if node[BOUND] >= ceiling or settled or looks == MOST_LOOKS:
                break
            least = lowest[0] - 4 * scale - 1e-6 * abs(lowest[0])
            work += (
                _improve(gram, scale, free, caches[depth], tags[depth], sites, node, least) + 2
            ) * (count + 30)
        if node[BOUND] >= ceiling:
            depth -= 1
            continue

        chosen = _choose(sites, count, scale, lowest[left - 1], ceiling - bound)
        site = free[chosen]
        part = share[chosen]
        child = nodes[depth + 1]
        below = states[depth + 1]
        child[PAID], child[SQUARE] = (
            node[PAID] + price[chosen],
            node[SQUARE] + 2 * held[chosen] + norm[chosen],
        )
        child[OWN_PULL] = node[OWN_PULL] + pull[chosen] + (1 - part) * (held[chosen] + norm[chosen])
        child[EXCESS], child[BOUND] = node[EXCESS] + 1 - part, node[BOUND]
        node[EXCESS], node[OWN_PULL] = node[EXCESS] - part, node[OWN_PULL] - part * held[chosen]
        # A site without a share stays only if it fits under the ceiling beside the cheapest others.
        limit = ceiling - bound + lowest[left - 1]
        child_limit = limit - max(price[chosen] + 2 * pull[chosen] - lowest[left - 2], 0.0)
        price[chosen], share[chosen], alive, passed = FAR, 0.0, 0, 0
        for k in range(count):
            other = free[k]
            rate = price[k] + 2 * pull[k]
            if price[k] == FAR or (share[k] == 0 and rate >= limit):
                price[k] = FAR
                continue
            product = scale * gram[site, other]
            slack = pair_cost[site, other] - offsets[site] - offsets[other] - 2 * product
            if share[k] > 0 or rate + slack < child_limit:
                frees[depth + 1, passed], below[SHARE, passed], below[NORM, passed] = (
                    other,
                    share[k],
                    norm[k],
                )
                below[PRICE, passed], below[HELD, passed] = price[k] + slack, held[k] + product
                below[PULL, passed], tags[depth + 1, passed] = pull[k] + (1 - part) * product, -1
                passed += 1
            pull[k] -= part * product
            alive += 1
        if alive < THIN * count:
            counts[depth] = _close_up(sites, free, tags[depth])
        counts[depth + 1], path[depth] = passed, site
        depth += 1
        work += 5 * count
    return work, depth
