"""An upper bound on the energy of a product plan, whose cells are unions of uniform bricks.

Two clusters repel by at most the cost's expansion to second order, plus Taylor's remainder at the
least distance between their boxes. Where that leaves too much doubt, as for a cell that straddles a
gap or reaches into a tail, the larger cluster is parted, down to single bricks and then their
halves.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.model.compiled_cost import cost_at, mean_cost
from scelab.model.costs import Cost
from scelab.quadrature.clusters import (
    CHILD,
    FOURTH,
    HIGH,
    LOW,
    MASS,
    STACK,
    WIDTH,
    assign,
    diagonal,
    forest,
    part,
    separation,
    spread,
)
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.threads import in_parallel

CELLS_AT_ONCE = 4000


@helper
def _touching(law: Array, brick: Array, dimension: int) -> float:
    """The most that a brick can repel anything: a ball of its volume does more, at its centre."""
    volume = 1.0
    for axis in range(dimension):
        volume *= brick[HIGH + axis] - brick[LOW + axis]
    if brick[CHILD] or law[1] >= dimension:
        return np.inf
    radius = (volume / (2.0, np.pi, 4 * np.pi / 3)[dimension - 1]) ** (1 / dimension)
    return dimension / (dimension - law[1]) / radius ** law[1]


@helper
def _bounded(law: Array, one: Array, two: Array, dimension: int) -> tuple[float, float]:
    """An upper bound on the mean cost between two nodes, and how much too high it may be."""
    nearest = 0.0
    for axis in range(3):
        nearest += (
            max(one[LOW + axis] - two[HIGH + axis], two[LOW + axis] - one[HIGH + axis], 0.0) ** 2
        )
    most = cost_at(law, nearest)
    squared, trace, along = separation(one, two)
    if nearest < trace:
        most = min(most, _touching(law, one, dimension), _touching(law, two, dimension))
    inverse = 1 / np.sqrt(nearest + law[0])
    exponent = law[1]
    screening = law[2]
    third_derivative = cost_at(law, nearest)
    for k in range(3):
        third_derivative *= screening + (exponent + k) * inverse
    fourth_moment = one[FOURTH] + two[FOURTH] + 6 * spread(one) * spread(two)
    remainder = third_derivative / 6 * np.sqrt(trace * fourth_moment)
    if remainder < most:
        expanded = mean_cost(law, squared, trace, along)
        return min(most, expanded + remainder), 2 * remainder
    return most, most


@kernel("f8:2 i8 i8 f8:1 i8 f8 f8 f8:3!")
def _configurations(
    nodes: Array,
    roots: int,
    electrons: int,
    law: Array,
    dimension: int,
    tolerance: float,
    slack: float,
    stack: Array,
) -> tuple[float, float]:
    """The energies of the roots, N at a time, summed, and the doubt that is left in them.

    With a `slack`, each brick stands for a point within that distance of its mean, and all pairs of
    them are summed.
    """
    total = 0.0
    doubt = 0.0
    for first in range(roots):
        for second in range(first - first % electrons, first):
            value, excess = _bounded(law, nodes[first], nodes[second], dimension)
            if excess <= tolerance and not slack:
                total = total + value
                doubt = doubt + excess
                continue
            assign(stack[0, 0], nodes[first])
            assign(stack[0, 1], nodes[second])
            depth = 0
            masses = nodes[first, MASS] * nodes[second, MASS]
            while depth >= 0:
                one = stack[depth, 0]
                two = stack[depth, 1]
                weight = one[MASS] * two[MASS] / masses
                larger = int(diagonal(two) > diagonal(one))
                if slack:
                    distance = np.sqrt(separation(one, two)[0])
                    value = cost_at(law, max(distance - slack, 0.0) ** 2)
                    excess = 0.0
                    larger = int(two[CHILD] > 0)
                    settled = not (one[CHILD] or two[CHILD])
                else:
                    value, excess = _bounded(law, one, two, dimension)
                    settled = weight * excess <= tolerance or depth == len(stack) - 1
                if settled:
                    total = total + weight * value
                    doubt = doubt + weight * excess
                    depth = depth - 1
                    if not total < np.inf:
                        return np.inf, np.inf
                    continue
                part(nodes, stack[depth, larger], stack[depth + 1, larger])
                assign(stack[depth + 1, 1 - larger], stack[depth, 1 - larger])
                depth += 1
    return total, doubt


def bounded_repulsion(
    parts: Array, configurations: Array, cost: Cost, dimension: int, tolerance: float, slack: float
) -> tuple[float, float]:
    """The bound, and how much too high it may be.

    Pairs are parted until that is under `tolerance` hartree for each.
    """
    starts = np.searchsorted(parts[:, 7], np.arange(configurations.size + 1))

    def block(rows: Array) -> tuple[float, float]:
        nodes = forest(parts, starts[rows.ravel()], starts[rows.ravel() + 1])
        stack = np.empty((STACK, 2, WIDTH))
        return _configurations(
            nodes, rows.size, rows.shape[1], cost.law, dimension, tolerance, slack, stack
        )

    blocks = np.array_split(
        configurations, min(len(configurations), 8 + configurations.size // CELLS_AT_ONCE)
    )
    total, doubt = np.sum(in_parallel(block, blocks), axis=0) / len(configurations)
    return float(total), float(doubt)
