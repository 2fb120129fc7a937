"""The search's kernel: a depth-first walk of one subtree, bounded by a convex quadratic program.

With the sites S placed, a free site has a price p_j: its own cost, and its slacks with S. The
slacks among the m sites still to come are dropped. For any vector y, |sum of R_i|^2 >= 2 y.(sum of
R_i) - |y|^2, so every completion costs at least

    paid + 2 y.R_S - |y|^2 + the m least of (p_j + 2 y.R_j).

The best y is R_S + sum of x_j R_j, for the shares 0 <= x_j <= 1, summing to m, that minimise p.x +
|y|^2. They are improved two at a time. The bound holds whatever they are. A node that stays below
the ceiling places one free site in its child, and then goes on without that site.
"""

from typing import Any, NamedTuple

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

PRICE = 0
"""A node's `sites` has a column for each free site j, and this row holds the prices p_j."""
ALONG_Y = 1
"""This row holds y.R_j."""
HELD = 2
"""This row holds R_S.R_j."""
SHARE = 3
"""This row holds the shares x_j."""
NORM = 4
"""This row holds |R_j|^2."""
SITE_ROWS = 5
"""A node's `sites` has this many rows."""

PAID = 0
"""This entry of a `node` is what the placed sites S have paid."""
PLACED_ALONG_Y = 1
"""This entry is y.R_S."""
SQUARE = 2
"""This entry is |R_S|^2."""
EXCESS = 3
"""This entry says how far the shares sum above m."""
BOUND = 4
"""This entry is the node's best bound."""
NODE_ENTRIES = 5
"""A node has this many entries."""
STEPS = 8
"""Shares are moved this many times between two looks at the bound."""
FAR = 1e300
"""This stands for infinity, which fast arithmetic does not allow.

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
"""Bounds give up this share of N^2 max |R_i|^2.

Keeping R R' in single precision moves them by at most 4e-7 of that.
"""

PLACES = (1 << 20) - 1
"""These last bits of a key hold a site's place in its list."""


class Tree(NamedTuple):
    """What a search on L sites prunes with, and what it minimises."""

    gram: Singles2D
    """This (L, L) times `scale` is R R'."""
    scale: float
    pair_cost: Doubles2D
    """These (L, L) are the costs C."""
    offsets: Doubles1D
    """These (L) are the certificate's a."""
    site_costs: Doubles1D
    """These (L) are the certificate's own potential less `potential`."""
    potential: Doubles1D
    """This (L) is the u of the reduced cost E(s) - sum(u[s])."""


class Stack(NamedTuple):
    """The nodes on the way down. Row d describes the one that has placed d sites."""

    path: Out[Ints1D]
    """These (N) are the placed sites, in order."""
    frees: Out[ShortWords2D]
    """Each row lists a node's free sites."""
    counts: Out[Ints1D]
    """These (N) are the lengths of those lists."""
    states: Out[Doubles3D]
    """These are the nodes' `sites`, each with SITE_ROWS rows."""
    nodes: Out[Doubles2D]
    """These are the nodes' own NODE_ENTRIES entries."""
    caches: Out[Singles2D]
    """Each row keeps some rows of the Gram matrix, gathered onto a node's free sites."""
    tags: Out[Ints2D]
    """These say which free site each slot of a cache is for."""
    lowest: Out[Doubles1D]
    """This (N) is room for the least rates of the node at hand."""


class Found(NamedTuple):
    """The best K `configurations` (K, N) so far, with their reduced `costs`.

    An unused one costs FAR.
    """

    configurations: Out[Ints2D]
    costs: Out[Doubles1D]


@helper
def _key(value: float, place: int) -> Any:
    """Return a whole number that orders like a positive `value`, and holds the `place` in its last
    bits.

    A plain maximum then finds both the largest value and where it is.
    """
    return (np.float64(value).view(np.int64) & ~PLACES) | place


@helper
def _row(gram: Array, free: Array, cache: Array, tags: Array, place: Any) -> int:
    """Return where `cache` has the products of the free site at `place` with all free sites.

    They are gathered from `gram` only if the `tags` say that they are missing, since that is the
    dearest part of a step.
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

    R holds a vector for each site, in the certificate that proves the potential u feasible. `scale`
    times `gram` is R R'. `least` is below every p_j + 2 y.R_j. A sum of shares other than m is
    mended first.
    """
    price = sites[PRICE]
    along_y = sites[ALONG_Y]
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
            along_y[k] += scale * taken * row[k]
            rate = price[k] + 2 * along_y[k] - least
            dearest = max(dearest, _key(rate if share[k] > 0 else 0.0, k))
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
                cheapness = 1 / (abs(price[k] + 2 * along_y[k] - least) + 1e-300)
                best = max(best, _key(cheapness if share[k] < 1 else 0.0, k))
            taker = best & PLACES
            taken = min(-excess, 1 - share[taker])
        else:
            top = price[giver] + 2 * along_y[giver]
            most = share[giver]
            own = norm[giver]
            for k in range(count):
                slope = max(top - price[k] - 2 * along_y[k], 0.0)
                bend = own + norm[k] - 2 * scale * row[k]
                moved = min(slope / (2 * abs(bend) + 1e-200), most, 1 - share[k])
                best = max(best, _key(moved * (slope - moved * bend), k))
            taker = best & PLACES
            slope = max(top - price[taker] - 2 * along_y[taker], 0.0)
            bend = own + norm[taker] - 2 * scale * row[taker]
            given = taken = min(slope / (2 * abs(bend) + 1e-200), most, 1 - share[taker])
        if given + taken <= 0 or price[taker] == FAR:
            return steps
        for k in range(count):
            along_y[k] -= scale * given * row[k]
        share[giver] -= given
        share[taker] += taken
        node[EXCESS] += taken - given
        node[PLACED_ALONG_Y] += taken * held[taker] - given * held[giver]


@helper
def _look(sites: Array, count: int, node: Array, lowest: Array) -> tuple[float, float]:
    """Return a node's bound, and the quadratic program's value at its present shares.

    `lowest` (m) receives the m least rates p_j + 2 y.R_j of the `count` free sites, in order.
    """
    price = sites[PRICE]
    along_y = sites[ALONG_Y]
    share = sites[SHARE]
    left = len(lowest)
    spread = spent = 0.0
    for k in range(count):
        spread += share[k] * along_y[k]
        spent += share[k] * price[k]
    for k in range(left):
        lowest[k] = FAR
    for k in range(count):
        rate = price[k] + 2 * along_y[k]
        at = left - 1
        if rate < lowest[at]:
            while at and lowest[at - 1] > rate:
                lowest[at] = lowest[at - 1]
                at -= 1
            lowest[at] = rate
    bound = node[PAID] + node[PLACED_ALONG_Y] - spread
    for k in range(left):
        bound += lowest[k]
    return bound, node[PAID] + node[PLACED_ALONG_Y] + spread + spent


@helper
def _keep(
    pair_cost: Array, potential: Array, path: Array, found: Array, costs: Array, ceiling: float
) -> float:
    """Put the configuration `path` in place of the worst that was found, if it is below the
    ceiling.

    Return the new ceiling.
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
    """Return the place of the free site to branch on.

    A large share on a long R_j moves y most, whether the site is placed or left out. And leaving
    out a site that is far cheaper than `level` gains much of what the bound has `wanted`.
    """
    chosen = 0
    best = -1.0
    for k in range(count):
        bargain = max(level - sites[PRICE, k] - 2 * sites[ALONG_Y, k], 0.0) / wanted
        score = sites[SHARE, k] * ((sites[NORM, k] / (scale + 1e-300) + 0.01) ** 4 + bargain)
        if score > best and sites[PRICE, k] < FAR:
            chosen = k
            best = score
    return chosen


@helper
def _close_up(sites: Array, free: Array, tags: Array) -> int:
    """Remove from a node's lists the sites that are no longer free, and return how many remain."""
    count = 0
    for k in range(len(free)):
        if sites[PRICE, k] < FAR:
            free[count] = free[k]
            tags[count] = -1
            for field in range(SITE_ROWS):
                sites[field, count] = sites[field, k]
            count += 1
    return count


@kernel(fast=True)
def branch(
    tree: Tree, stack: Stack, best: Found, top: int, ceiling: float, most_work: int
) -> tuple[int, int]:
    """Search below the node at depth `top` of the stack, for configurations under the ceiling.

    The best go into `best`. The search pauses after about `most_work`. Return the work done and a
    depth: the nodes from `top` to there are still open.
    """
    gram, scale, pair_cost, offsets, _, potential = tree
    path, frees, counts, states, nodes, caches, tags, lowest = stack
    found, costs = best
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
        along_y = sites[ALONG_Y]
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
            moves = _improve(gram, scale, free, caches[depth], tags[depth], sites, node, least)
            work += (moves + 2) * (count + 30)
        if node[BOUND] >= ceiling:
            depth -= 1
            continue

        chosen = _choose(sites, count, scale, lowest[left - 1], ceiling - bound)
        site = free[chosen]
        part = share[chosen]
        child = nodes[depth + 1]
        below = states[depth + 1]
        child[PAID] = node[PAID] + price[chosen]
        child[SQUARE] = node[SQUARE] + 2 * held[chosen] + norm[chosen]
        child[PLACED_ALONG_Y] = (
            node[PLACED_ALONG_Y] + along_y[chosen] + (1 - part) * (held[chosen] + norm[chosen])
        )
        child[EXCESS] = node[EXCESS] + 1 - part
        child[BOUND] = node[BOUND]
        node[EXCESS] -= part
        node[PLACED_ALONG_Y] -= part * held[chosen]
        # A site without a share stays only if it fits under the ceiling beside the cheapest others.
        limit = ceiling - bound + lowest[left - 1]
        child_limit = limit - max(price[chosen] + 2 * along_y[chosen] - lowest[left - 2], 0.0)
        price[chosen] = FAR
        share[chosen] = 0.0
        alive = 0
        passed = 0
        for k in range(count):
            other = free[k]
            rate = price[k] + 2 * along_y[k]
            if price[k] == FAR or (share[k] == 0 and rate >= limit):
                price[k] = FAR
                continue
            product = scale * gram[site, other]
            slack = pair_cost[site, other] - offsets[site] - offsets[other] - 2 * product
            if share[k] > 0 or rate + slack < child_limit:
                frees[depth + 1, passed] = other
                tags[depth + 1, passed] = -1
                below[SHARE, passed] = share[k]
                below[NORM, passed] = norm[k]
                below[PRICE, passed] = price[k] + slack
                below[HELD, passed] = held[k] + product
                below[ALONG_Y, passed] = along_y[k] + (1 - part) * product
                passed += 1
            along_y[k] -= part * product
            alive += 1
        if alive < THIN * count:
            counts[depth] = _close_up(sites, free, tags[depth])
        counts[depth + 1] = passed
        path[depth] = site
        depth += 1
        work += 5 * count
    return work, depth
