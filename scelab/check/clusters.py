"""Sums of the cost over pairs of clusters of uniform bricks, by descending binary trees of them.

A node is a row: mass, mean (3), covariance (9), mean fourth power about the mean, low and high
corners, first child.
"""

import math

import numpy as np

from scelab.check.stored import Array, Stored
from scelab.check.tools import compiled

MEAN = 1
SHAPE = 4
FOURTH = 13
LOW = 14
HIGH = 17
CHILD = 20
PLAN, POINTS, HARTREE = range(3)
"""What is summed: an upper bound; the same for bricks that stand for points; or an estimate."""


def law_of(run: Stored) -> Array:
    cost = run.summary["cost"]
    return np.array(
        [cost.get("softening", 0) ** 2, cost.get("exponent", 1), cost.get("screening", 0)], float
    )


@compiled
def _describe(bricks: Array, node: Array) -> None:
    """`bricks` has rows of low corner, high corner and mass."""
    node[:CHILD], node[LOW:HIGH], node[HIGH:CHILD] = 0, np.inf, -np.inf
    for brick in bricks:
        node[0] += brick[6]
    for brick in bricks:
        for a in range(3):
            node[MEAN + a] += brick[6] / node[0] * (brick[a] + brick[3 + a]) / 2
            node[LOW + a], node[HIGH + a] = (
                min(node[LOW + a], brick[a]),
                max(node[HIGH + a], brick[3 + a]),
            )
    for brick in bricks:
        share = brick[6] / node[0]
        square = 0.0
        rest = 0.0
        for a in range(3):
            offset = (brick[a] + brick[3 + a]) / 2 - node[MEAN + a]
            variance = (brick[3 + a] - brick[a]) ** 2 / 12
            for b in range(3):
                node[SHAPE + 3 * a + b] += share * (
                    offset * ((brick[b] + brick[3 + b]) / 2 - node[MEAN + b]) + variance * (a == b)
                )
            square = square + offset**2 + variance
            rest = rest + variance * (4 * offset**2 + 0.8 * variance)
        node[FOURTH] += share * (square**2 + rest)


@compiled
def trees(bricks: Array, ends: Array) -> Array:
    """One for each run of `bricks`, up to its entry of `ends`.

    The roots come first. The bricks are reordered.
    """
    nodes = np.zeros((2 * len(bricks) - len(ends), CHILD + 1))
    count = len(ends)
    firsts = np.zeros(len(nodes), np.int64)
    lasts = np.zeros(len(nodes), np.int64)
    firsts[1:count], lasts[:count] = ends[:-1], ends
    for row in range(len(nodes)):
        some = bricks[firsts[row] : lasts[row]]
        axis = 0
        longest = -1.0
        plane = 0.0
        below = 0
        _describe(some, nodes[row])
        if len(some) == 1:
            continue
        for a in range(3):
            least = np.inf
            most = -np.inf
            for brick in some:
                least = min(least, brick[a] + brick[3 + a])
                most = max(most, brick[a] + brick[3 + a])
            if most - least > 1.001 * longest:
                axis = a
                longest = most - least
                plane = least + 0.499 * (most - least)
        for k in range(len(some)):
            if some[k, axis] + some[k, 3 + axis] < plane:
                for column in range(7):
                    some[k, column], some[below, column] = some[below, column], some[k, column]
                below += 1
        middle = firsts[row] + (below if 0 < below < len(some) else len(some) // 2)
        firsts[count], lasts[count], firsts[count + 1], lasts[count + 1] = (
            firsts[row],
            middle,
            middle,
            lasts[row],
        )
        nodes[row, CHILD], count = count, count + 2
    return nodes


@compiled
def _cost(law: Array, squared: float) -> float:
    distance = math.sqrt(squared + law[0])
    return (
        1 / distance
        if law[1] == 1 and law[2] == 0
        else math.exp(-law[2] * distance) / distance ** law[1]
    )


@compiled
def _pair(
    law: Array, one: Array, two: Array, dimension: int, mode: int, length: float
) -> tuple[float, float]:
    """The mean cost between two nodes, and the doubt in it.

    `length` is the points' slack, or the contact distance.
    """
    squared = 0.0
    gap = 0.0
    along = 0.0
    first = 0.0
    second = 0.0
    for a in range(3):
        apart = one[MEAN + a] - two[MEAN + a]
        squared = squared + apart**2
        first = first + one[SHAPE + 4 * a]
        second = second + two[SHAPE + 4 * a]
        gap += max(0.0, one[LOW + a] - two[HIGH + a], two[LOW + a] - one[HIGH + a]) ** 2
        for b in range(3):
            along += (
                apart
                * (one[MEAN + b] - two[MEAN + b])
                * (one[SHAPE + 3 * a + b] + two[SHAPE + 3 * a + b])
            )
    if mode == POINTS:
        return _cost(law, max(math.sqrt(squared) - length, 0.0) ** 2), np.inf if one[CHILD] or two[
            CHILD
        ] else 0.0
    soft = squared + law[0] + 1e-300
    trace = first + second
    distance = math.sqrt(soft)
    decay = law[1] / distance + law[2]
    curvature = (decay**2 + law[1] / soft) * along / soft - decay / distance * (
        trace - along / soft
    )
    expanded = _cost(law, squared) * (1 + curvature / 2)
    if mode == HARTREE:
        value = (
            expanded if 3 * trace < soft else _cost(law, math.hypot(squared, length**2 / 2 * trace))
        )
        return value, value * min((one[FOURTH] + two[FOURTH] + trace**2) / soft**2, 1.0)
    ceiling = remainder = _cost(law, gap)
    for k in range(3):
        remainder *= (law[2] + (law[1] + k) / math.sqrt(gap + law[0])) / (k + 1)
    remainder *= math.sqrt(trace * (one[FOURTH] + two[FOURTH] + 6 * first * second))
    for node in (one, two):
        # A ball of a brick's volume repels more.
        if gap < trace and not node[CHILD] and law[1] < dimension:
            balls = math.gamma(dimension / 2 + 1) / math.pi ** (dimension / 2)
            for a in range(dimension):
                balls *= node[HIGH + a] - node[LOW + a]
            ceiling = min(
                ceiling, dimension / (dimension - law[1]) * balls ** (-law[1] / dimension)
            )
    return (
        (min(ceiling, expanded + remainder), 2 * remainder)
        if remainder < ceiling
        else (ceiling, ceiling)
    )


@compiled
def _size(node: Array, mode: int) -> float:
    if mode == PLAN:
        return (
            (node[HIGH] - node[LOW]) ** 2
            + (node[HIGH + 1] - node[LOW + 1]) ** 2
            + (node[HIGH + 2] - node[LOW + 2]) ** 2
        )
    return node[CHILD] if mode == POINTS else node[SHAPE] + node[SHAPE + 4] + node[SHAPE + 8]


@compiled
def pair_sums(
    nodes: Array,
    pairs: Array,
    law: Array,
    dimension: int,
    mode: int,
    length: float,
    tolerance: float,
) -> Array:
    """The mean cost between each pair of nodes.

    The larger is parted while its doubt exceeds the `tolerance`.
    """
    sums = np.zeros(len(pairs))
    stack = np.empty((2048, 2, CHILD + 1))
    brick = np.empty((1, 7))
    for k in range(len(pairs)):
        for column in range(CHILD + 1):
            stack[0, 0, column], stack[0, 1, column] = (
                nodes[pairs[k, 0], column],
                nodes[pairs[k, 1], column],
            )
        top = 0
        masses = stack[0, 0, 0] * stack[0, 1, 0]
        while top >= 0 and sums[k] < np.inf:
            value, doubt = _pair(law, stack[top, 0], stack[top, 1], dimension, mode, length)
            weight = stack[top, 0, 0] * stack[top, 1, 0]
            if (
                weight * doubt <= tolerance * (1 if mode == HARTREE else masses)
                or top == len(stack) - 1
            ):
                sums[k], top = sums[k] + weight / masses * value, top - 1
                continue
            side = int(_size(stack[top, 1], mode) > _size(stack[top, 0], mode))
            child = int(stack[top, side, CHILD])
            axis = 0
            for column in range(CHILD + 1):
                stack[top + 1, 0, column], stack[top + 1, 1, column] = (
                    stack[top, 0, column],
                    stack[top, 1, column],
                )
            for a in (1, 2):
                axis = (
                    a
                    if stack[top, side, SHAPE + 4 * a] > 1.001 * stack[top, side, SHAPE + 4 * axis]
                    else axis
                )
            for half in range(2):
                node = stack[top + half, side]
                if child:
                    for column in range(CHILD + 1):
                        node[column] = nodes[child + half, column]
                else:
                    for column in range(6):
                        brick[0, column] = node[LOW + column]
                    brick[0, 6], brick[0, axis + 3 * half] = (
                        node[0] / 2,
                        (node[LOW + axis] + node[HIGH + axis]) / 2,
                    )
                    _describe(brick, node)
            top += 1
    return sums
