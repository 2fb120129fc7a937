"""Two electrons are classical transport of the density onto itself: POT's network simplex, on a
growing set of pairs.

The first pairs are the tightest under the potential of a four times coarser problem, extended to
every site.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint, off_the_clock
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Ints2D, Out
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel, row_blocks
from scelab.sites.comb import comb

GROUP = 4
DENSE_UP_TO = 160
FIRST = 24
"""Each site starts with this many partners, those of least slack."""
ADDED = 6
"""In each round a site gains this many more partners."""
MOST_ROUNDS = 200
VIOLATED = 1e-11
"""A pair is violated beyond this share of the typical cost."""


@kernel(fast=True)
def _tightest(
    cost: Doubles2D,
    potential: Doubles1D,
    first: int,
    last: int,
    partners: Out[Ints2D],
    slacks: Out[Doubles2D],
) -> None:
    """For each row, the partners of least slack, in order.

    Most blocks of a row hold none, and are passed over.
    """
    kept = partners.shape[1]
    for i in range(first, last):
        best = slacks[i]
        names = partners[i]
        row = cost[i]
        for start in range(0, len(row), 64):
            block = row[start : start + 64]
            values = potential[start : start + 64]
            hits = 0
            worst = best[kept - 1]
            for j in range(len(block)):
                hits += block[j] - values[j] < worst
            for j in range(len(block) if hits else 0):
                slack = block[j] - values[j]
                if slack < best[kept - 1] and start + j != i:
                    at = kept - 1
                    while at and best[at - 1] > slack:
                        best[at], names[at] = best[at - 1], names[at - 1]
                        at -= 1
                    best[at], names[at] = slack, start + j
        for k in range(kept):
            best[k] -= potential[i]


def tightest(cost: Array, potential: Array, count: int) -> tuple[Array, Array]:
    sites = len(cost)
    parts = threads() if len(cost) > 500 else 1
    partners = np.zeros((sites, min(count, sites - 1)), np.int64)
    slacks = np.full((sites, min(count, sites - 1)), 1e300)
    ends = [sites * part // parts for part in range(parts + 1)]
    in_parallel(
        lambda k: _tightest(cost, potential, ends[k], ends[k + 1], partners, slacks), range(parts)
    )
    return partners, slacks


def network_simplex() -> Callable[..., Any]:
    with off_the_clock():
        from ot import emd

    return emd


def _lower_empty(potential: Array, empty: Array, cost: Array) -> None:
    """Low enough to fit any partner, empty or not."""
    if empty.any():
        potential[empty] = min(float(cost.min()), 0) - np.abs(potential[~empty]).max()


def _pairs_of(partners: Array, order: Array, empty: Array) -> Array:
    pairs = np.column_stack([np.repeat(order, partners.shape[1]), partners[order].ravel()])
    return pairs[~empty[pairs[:, 1]]]


def _start(cost: Array, masses: Array, order: Array, unit: float) -> tuple[Array, Array]:
    """(K, 2) pairs that can meet the masses, and a potential.

    `order` lists the occupied sites, neighbours together.
    """
    if len(order) <= DENSE_UP_TO:
        return order[np.column_stack(np.triu_indices(len(order), 1))], np.zeros(len(cost))
    firsts = np.arange(0, len(order), GROUP)
    coarse_masses = np.add.reduceat(masses[order], firsts)
    middles = order[np.minimum(firsts + 1, len(order) - 1)]
    spread = comb(masses * 2 / masses.sum(), 2, order).configurations
    coarser = solutions(
        cost[np.ix_(middles, middles)], coarse_masses, np.arange(len(middles)), unit, 1e-3
    )
    if coarse_masses.max() > masses.sum() / 2 or not (solved := list(coarser)):
        return spread, np.zeros(len(cost))

    def room(rows: slice) -> Array:
        block = cost[middles[rows]] - solved[-1][2][rows, None]
        block[np.arange(len(block)), middles[rows]] = np.inf
        return block.min(axis=0)

    potential = np.min(in_parallel(room, row_blocks(len(middles), len(cost))), axis=0)
    _lower_empty(potential, masses == 0, cost)
    return np.vstack(
        [spread, _pairs_of(tightest(cost, potential, FIRST)[0], order, masses == 0)]
    ), potential


def solutions(
    cost: Array, masses: Array, order: Array, unit: float, tolerance: float = VIOLATED
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Ever better pairs (K, 2), their weights, a potential, and each site's least slack.

    The last is optimal.
    """
    emd = network_simplex()
    sites = len(cost)
    order = order[masses[order] > 0]
    pairs, potential = _start(cost, masses, order, unit)
    empty = masses == 0
    for done in range(MOST_ROUNDS):
        checkpoint()
        keys = np.sort(pairs.min(axis=1) * sites + pairs.max(axis=1))
        first, second = np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], sites)
        first, second = first[first != second], second[first != second]
        reduced = (cost[first, second] - potential[first] - potential[second]) / unit
        arcs = (
            np.tile(reduced - reduced.min() + 1e-3, 2),
            (np.append(first, second), np.append(second, first)),
        )
        with warnings.catch_warnings(action="ignore"):
            flow, log = emd(
                masses,
                masses,
                scipy.sparse.coo_array(arcs, cost.shape),
                10**9,
                True,
                check_marginals=False,
            )
        if log["warning"]:
            return
        potential = potential + unit * (log["u"] + log["v"] + reduced.min() - 1e-3) / 2
        _lower_empty(potential, empty, cost)
        partners, slacks = tightest(cost, potential, ADDED)
        yield np.column_stack([flow.row, flow.col]), flow.data, potential, slacks[:, 0]
        if slacks.min() > -tolerance * unit:
            return
        slack = cost[first, second] - potential[first] - potential[second]
        kept = slack <= max(np.quantile(slack, min(1, 4 * sites / len(slack))), 1e-9 * unit)
        pairs = np.vstack(
            [np.column_stack([first, second])[kept | (done > 3)], _pairs_of(partners, order, empty)]
        )
