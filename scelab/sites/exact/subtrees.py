"""A spell of work on one subtree of the search, which ends in the nodes that are still open."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.exact.branching import (
    BOUND,
    EXCESS,
    FAR,
    HELD,
    NORM,
    OWN_PULL,
    PAID,
    PRICE,
    PULL,
    SHARE,
    SQUARE,
    branch,
)

CACHE = 1 << 17
"""The products that each node on the path may keep."""


@dataclass(frozen=True, eq=False)
class Node:
    """The configurations that hold the sites `placed` and otherwise only `free` ones.

    None costs less than `bound`.
    """

    placed: Array
    free: Array
    shares: Array
    bound: float


class Tree(NamedTuple):
    """`scale` times `gram` is R R'. `site_costs` is the certificate's own potential less
    `potential`.
    """

    gram: Array
    scale: float
    pair_cost: Array
    offsets: Array
    site_costs: Array
    potential: Array


class Walk(NamedTuple):
    opened: list[Node]
    configurations: Array
    costs: Array
    work: int


def _resume(tree: Tree, start: Node, sites: Array, node: Array, electrons: int) -> None:
    """Work out the state of a node afresh, so that no rounding error is handed on."""
    placed = start.placed
    free = start.free
    shares = start.shares
    top = len(start.placed)
    everyone = np.append(placed, free)
    sharing = shares > 0
    products = tree.scale * tree.gram[placed[:, None], everyone].astype(float)
    slacks = (
        tree.pair_cost[placed[:, None], everyone]
        - tree.offsets[placed, None]
        - tree.offsets[everyone]
    )
    slacks -= 2 * products
    sites[PRICE], sites[HELD] = (
        tree.site_costs[free] + slacks[:, top:].sum(axis=0),
        products[:, top:].sum(axis=0),
    )
    sites[PULL] = sites[HELD] + tree.scale * (
        shares[sharing] @ tree.gram[free[sharing, None], free]
    )
    sites[SHARE], sites[NORM] = shares, tree.scale * tree.gram[free, free].astype(float)
    node[PAID], node[SQUARE] = (
        tree.site_costs[placed].sum() + np.triu(slacks[:, :top], 1).sum(),
        products[:, :top].sum(),
    )
    node[OWN_PULL], node[EXCESS] = (
        node[SQUARE] + shares @ sites[HELD],
        shares.sum() + top - electrons,
    )
    node[BOUND] = start.bound


def walk(
    tree: Tree, start: Node, electrons: int, ceiling: float, most_work: int, keep: int
) -> Walk:
    """Search below `start` for about `most_work`, and keep the best `keep` configurations below
    `ceiling`.
    """
    top = len(start.placed)
    count = len(start.free)
    path = np.zeros(electrons, np.int64)
    counts = np.full(electrons, count)
    frees = np.empty((electrons, count), np.uint32)
    tags = np.empty((electrons, count), np.int64)
    states = np.empty((electrons, 5, count))
    nodes = np.empty((electrons, 5))
    caches = np.empty((electrons, max(count, min(count**2, CACHE))), np.float32)
    found = np.zeros((keep, electrons), np.int64)
    costs = np.full(keep, FAR)
    path[:top], frees[top], tags[top] = start.placed, start.free, -1
    _resume(tree, start, states[top], nodes[top], electrons)
    stack = path, frees, counts, states, nodes, caches, tags, np.empty(electrons)
    work, depth = branch(
        *tree[:4], tree.potential, min(ceiling, FAR), most_work, top, *stack, found, costs
    )
    opened = []
    for d in range(top, depth + 1):
        alive = np.flatnonzero(states[d, PRICE, : counts[d]] < FAR)
        opened.append(
            Node(path[:d], frees[d, alive], np.maximum(states[d, SHARE, alive], 0), nodes[d, BOUND])
        )
    return Walk(opened, found[costs < FAR], costs[costs < FAR], work)
