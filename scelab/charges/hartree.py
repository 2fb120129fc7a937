"""The Hartree energy of a density: half its repulsion with itself, by a descent through pairs of
clusters.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.compiled_cost import cost_at, mean_cost
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.rules import LEAST_MARGIN, Rule
from scelab.quadrature.clusters import (
    CHILD,
    FOURTH,
    MASS,
    STACK,
    VARIANCE,
    WIDTH,
    assign,
    forest,
    part,
    separation,
    spread,
)
from scelab.runtime.compiled import kernel
from scelab.runtime.threads import in_parallel

NO_W_INF = "`w_inf_gap` is set, but this problem {}, and so has no W_inf. Set `gap` instead."
TOLERANCE = 4e-11
"""At full effort, the error that one pair of clusters may have, as a share of U."""
REGIONS = 64
"""Two extrapolations are compared in about so many parts, so that errors in different places cannot
cancel.
"""
SELF_DISTANCE = {1: 0.8165, 2: 0.8238, 3: 1.0625}
"""A uniform square or cube with root mean square radius s repels itself like two points this many s
apart.
"""
TOUCHING = 3.0
"""Clusters are expanded to second order only if their squared distance is this many times their
spread.
"""
MOST_POINT_MARGIN = 0.1


class Hartree(NamedTuple):
    """The Hartree energy U of a density, in hartree."""

    value: float
    margin: float
    """The true value lies within this of `value`."""
    tolerance: float = 0.0
    """This error was allowed for each pair of clusters in the sum.

    It is zero if the value is exact.
    """


@kernel("f8:2 i8 i8:1 f8:1 f8 f8 f8:3! f8:1!")
def _with_region(
    nodes: Array,
    region: int,
    others: Array,
    law: Array,
    contact: float,
    tolerance: float,
    stack: Array,
    sums: Array,
) -> None:
    """The repulsion of `region` with each of the `others`.

    Touching clusters repel as points that `contact` parts.
    """
    for place, other in enumerate(others):
        assign(stack[0, 0], nodes[region])
        assign(stack[0, 1], nodes[other])
        total = 0.0
        depth = 0
        while depth >= 0:
            one = stack[depth, 0]
            two = stack[depth, 1]
            squared, trace, along = separation(one, two)
            masses = one[MASS] * two[MASS]
            closeness = min(trace / (squared + law[0] + 1e-300), 1.0)
            if closeness * TOUCHING < 1:
                value = mean_cost(law, squared, trace, along)
            else:
                value = cost_at(law, np.sqrt(squared * squared + (contact * trace) ** 2))
            # A heavy tail makes the fourth moment far larger than the square of the second.
            fourth = min(
                (one[FOURTH] + two[FOURTH] + trace * trace) / (squared + law[0] + 1e-300) ** 2, 1.0
            )
            if masses * value * max(fourth, closeness**2) <= tolerance or depth == len(stack) - 1:
                total = total + masses * value
                depth = depth - 1
                continue
            larger = int(spread(two) > spread(one))
            part(nodes, stack[depth, larger], stack[depth + 1, larger])
            assign(stack[depth + 1, 1 - larger], stack[depth, 1 - larger])
            depth += 1
        sums[place] = total


def _regions(nodes: Array, cost: Cost) -> tuple[Array, float]:
    """Nodes that part the mass into about REGIONS, and about the greatest potential that the whole
    has anywhere.
    """
    rows = np.zeros(1, int)
    potentials = np.zeros(1)
    regions = []
    greatest = 0.0
    above = np.ones(1, bool)
    while len(rows):
        across = cost.at(np.sqrt(nodes[rows, VARIANCE : VARIANCE + 3].sum(axis=1)))
        parents = nodes[rows, CHILD] > 0
        greatest = max(greatest, float((potentials + nodes[rows, MASS] * across).max()))
        heavy = parents & (nodes[rows, MASS] > 1 / REGIONS)
        regions.append(rows[above & ~heavy])
        rows = (nodes[rows[parents], CHILD].astype(int)[:, None] + [0, 1]).ravel()
        # Each child feels its sibling, at about their parent's size.
        siblings = nodes[rows, MASS].reshape(-1, 2)[:, ::-1].ravel()
        potentials = np.repeat(potentials[parents], 2) + siblings * np.repeat(across[parents], 2)
        above = np.repeat(heavy[parents], 2)
    return np.concatenate(regions), greatest


def spread_out(rule: Rule) -> Rule:
    """Bare points, each as a brick that reaches halfway to its neighbours."""
    spacings = (
        KDTree(rule.centres)
        .query(rule.centres, 2 * rule.dimension + 1)[0][:, 1:]
        .mean(axis=1, keepdims=True)
    )
    return Rule(
        rule.centres,
        np.minimum(spacings, np.ptp(rule.centres)).repeat(rule.dimension, axis=1) / 2,
        rule.masses,
    )


def _diverges(dimension: int, cost: Cost) -> bool:
    return not cost.softening and (cost.exponent or 1) >= dimension


def require_w_inf(density: Density | None, cost: Cost) -> None:
    """Refuse `w_inf_gap` for a problem that has no W_inf."""
    if density is None:
        raise InputError(NO_W_INF.format("is on sites alone"))
    require_finite_hartree(density.dimension, cost)


def require_finite_hartree(dimension: int, cost: Cost) -> None:
    """Refuse `w_inf_gap` for a cost whose Hartree energy diverges."""
    if _diverges(dimension, cost):
        raise InputError(NO_W_INF.format("has an infinite Hartree energy"))


def hartree_energy(
    density: Density, electrons: int, cost: Cost, misplaced: float, effort: float
) -> Hartree | None:
    """None where it diverges, or where single points carry the charge.

    `misplaced` is that of `Margins`.
    """
    if _diverges(density.dimension, cost):
        return None
    rule = density.rule if density.continuous else spread_out(density.rule)
    quadrature = density.quadrature
    nodes = forest(rule.pieces, np.zeros(1, int), np.array([len(rule.masses)]))
    regions, potential = _regions(nodes, cost)
    contact = SELF_DISTANCE[density.dimension] ** 2 / 2

    def by_region(tolerance: float) -> Array:
        pairs = np.zeros((len(regions), len(regions)))

        def fill(row: int) -> None:
            stack = np.empty((STACK, 2, WIDTH))
            _with_region(
                nodes,
                regions[row],
                regions[row:],
                cost.law,
                contact,
                tolerance,
                stack,
                pairs[row, row:],
            )

        in_parallel(fill, range(len(regions)))
        return (pairs.sum(axis=0) + pairs.sum(axis=1) - pairs.diagonal()) / 2

    # The error comes from touching clusters. A tolerance 2^(2d - p) times as large stops them at
    # twice the size.
    order = density.dimension - (0 if cost.softening else cost.law[1])
    tolerance = TOLERANCE / effort * by_region(1e-7 * potential).sum()
    sums = np.array(
        [by_region(tolerance * 2.0 ** (level * (order + density.dimension))) for level in range(3)]
    )
    fine, coarse = sums[:2] + (sums[:2] - sums[1:]) / (2**order - 1)
    # A brick's own charge curves the potential inside it, which weighs the moments that the brick
    # does not match.
    mismatch = quadrature.covariances + 10 * quadrature.skews**2 if quadrature else 1.0
    own = rule.shares**2 * cost.at(np.linalg.norm(rule.halves.astype(float), axis=1))
    value = fine.sum()
    error = quadrature.error if quadrature else 0.0
    margin = (
        1.5 * np.abs(fine - coarse).sum()
        + 2 * np.sum(own * mismatch)
        + error * potential
        + misplaced * value
    )
    if not (density.continuous or margin < MOST_POINT_MARGIN * value):
        return None
    return Hartree(
        float(electrons**2 * value),
        float(electrons**2 * (margin + LEAST_MARGIN * value)),
        float(tolerance),
    )
