"""A spell of work on one subtree of the search, which ends in the nodes that are still open."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.exact.branching import (
    ALONG_Y,
    BOUND,
    EXCESS,
    FAR,
    HELD,
    NODE_ENTRIES,
    NORM,
    PAID,
    PLACED_ALONG_Y,
    PRICE,
    SHARE,
    SITE_ROWS,
    SQUARE,
    Found,
    Stack,
    Tree,
    branch,
)

CACHE = 1 << 17
"""Each node on the path may keep this many products."""


@dataclass(frozen=True, eq=False)
class Node:
    """The configurations that hold the sites `placed` and otherwise only `free` ones.

    None costs less than `bound`.
    """

    placed: Array
    free: Array
    shares: Array
    """These are the free sites' shares x_j, from which the bound is improved."""
    bound: float


class Walk(NamedTuple):
    """The nodes that a spell of work `opened`, the best `configurations` with their `costs`, and
    its `work`.
    """

    opened: list[Node]
    configurations: Array
    costs: Array
    work: int


def _resume(tree: Tree, start: Node, sites: Array, node: Array, electrons: int) -> None:
    """Fill in a node's `sites` and entries afresh, so that no rounding error is handed on."""
    placed = start.placed
    free = start.free
    shares = start.shares
    top = len(placed)
    everyone = np.append(placed, free)
    products = tree.scale * tree.gram[placed[:, None], everyone].astype(float)
    slacks = (
        tree.pair_cost[placed[:, None], everyone]
        - tree.offsets[placed, None]
        - tree.offsets[everyone]
    )
    slacks -= 2 * products
    sharing = shares > 0
    shared_products = shares[sharing] @ tree.gram[free[sharing, None], free]

    sites[PRICE] = tree.site_costs[free] + slacks[:, top:].sum(axis=0)
    sites[HELD] = products[:, top:].sum(axis=0)
    sites[ALONG_Y] = sites[HELD] + tree.scale * shared_products
    sites[SHARE] = shares
    sites[NORM] = tree.scale * tree.gram[free, free].astype(float)
    node[PAID] = tree.site_costs[placed].sum() + np.triu(slacks[:, :top], 1).sum()
    node[SQUARE] = products[:, :top].sum()
    node[PLACED_ALONG_Y] = node[SQUARE] + shares @ sites[HELD]
    node[EXCESS] = shares.sum() + top - electrons
    node[BOUND] = start.bound


def walk(
    tree: Tree, start: Node, electrons: int, ceiling: float, most_work: int, keep: int
) -> Walk:
    """Search below `start` for about `most_work`, and keep the best `keep` under the `ceiling`."""
    top = len(start.placed)
    count = len(start.free)
    stack = Stack(
        path=np.zeros(electrons, np.int64),
        frees=np.empty((electrons, count), np.uint32),
        counts=np.full(electrons, count),
        states=np.empty((electrons, SITE_ROWS, count)),
        nodes=np.empty((electrons, NODE_ENTRIES)),
        caches=np.empty((electrons, max(count, min(count**2, CACHE))), np.float32),
        tags=np.empty((electrons, count), np.int64),
        lowest=np.empty(electrons),
    )
    stack.path[:top] = start.placed
    stack.frees[top] = start.free
    stack.tags[top] = -1
    _resume(tree, start, stack.states[top], stack.nodes[top], electrons)
    found = Found(np.zeros((keep, electrons), np.int64), np.full(keep, FAR))
    work, deepest = branch(tree, stack, found, top, min(ceiling, FAR), most_work)

    opened = []
    for depth in range(top, deepest + 1):
        sites = stack.states[depth]
        alive = np.flatnonzero(sites[PRICE, : stack.counts[depth]] < FAR)
        node = Node(
            placed=stack.path[:depth],
            free=stack.frees[depth, alive],
            shares=np.maximum(sites[SHARE, alive], 0),
            bound=stack.nodes[depth, BOUND],
        )
        opened.append(node)
    used = found.costs < FAR
    return Walk(opened, found.configurations[used], found.costs[used], work)
