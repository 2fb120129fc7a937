"""The mass of a density in each of many boxes, with its error and its moments.

The rule is Genz and Malik's, of degree 7 with one of degree 5 on the same nodes. SciPy has it too,
but takes one box at a time and keeps none of them.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.model.density import Source, require_density
from scelab.model.rules import corners
from scelab.runtime.threads import in_parallel, row_blocks

ROUGH_GAIN = 3.0
"""The rule's weights sum to less than this in size."""
POLE_GAIN = 100.0
"""Times its largest sample, this covers the mean of a box with a pole of any power up to 0.99 of
the dimension.
"""
UNBOUNDED = 1e250


class Boxes(NamedTuple):
    """A row for each box.

    `unseen` is the mass that its samples may have missed, and is infinite at a pole.

    `rho_4_3` (B, 2) is the integral of that power, with its error. `means` and `variances` (B, d),
    and the sizes `covariances` and `skews`, are in units of the `halves`.
    """

    numbers: Array
    centres: Array
    halves: Array
    masses: Array
    errors: Array
    sampled_errors: Array
    unseen: Array
    rho_4_3: Array
    means: Array
    variances: Array
    covariances: Array
    skews: Array

    def where(self, chosen: Array) -> "Boxes":
        return Boxes(*(column[chosen] for column in self))


@cache
def _rule(dimension: int) -> tuple[Array, Array, Array]:
    """Nodes in [-1, 1]^d, and the weights of degree 7 and of degree 5, which each sum to 1."""
    n = dimension
    axes = np.eye(dimension)
    single = np.vstack([axes, -axes])
    double = [
        a * axes[i] + b * axes[j]
        for i, j in itertools.combinations(range(n), 2)
        for a in (1, -1)
        for b in (1, -1)
    ]
    groups: Any = (
        (
            np.zeros((1, n)),
            (12824 - 9120 * n + 400 * n * n) / 19683,
            (729 - 950 * n + 50 * n * n) / 729,
        ),
        (single * (9 / 70) ** 0.5, 980 / 6561, 245 / 486),
        (single * 0.9**0.5, (1820 - 400 * n) / 19683, (265 - 100 * n) / 1458),
        (np.reshape(double, (-1, n)) * 0.9**0.5, 200 / 19683, 25 / 729),
        ((2 * corners(n) - 1) * (9 / 19) ** 0.5, 6859 / 19683 / 2**n, 0.0),
    )
    sizes = [len(nodes) for nodes, _, _ in groups]
    nodes, seventh, fifth = zip(*groups, strict=True)
    return np.vstack(nodes), np.repeat(seventh, sizes), np.repeat(fifth, sizes)


def measured(source: Source, numbers: Array, centres: Array, halves: Array) -> Boxes:
    """The boxes come back in an order that keeps neighbours together, which a molecule's density is
    quicker for.
    """
    order = KDTree(centres, balanced_tree=False).indices
    numbers = numbers[order]
    centres = centres[order]
    halves = halves[order]
    blocks = in_parallel(
        lambda rows: _block(source, centres[rows], halves[rows]), row_blocks(len(centres), 256)
    )
    return Boxes(numbers, centres, halves, *map(np.concatenate, zip(*blocks, strict=True)))


@np.errstate(all="ignore")
def _block(source: Source, centres: Array, halves: Array) -> tuple[Array, ...]:
    nodes, seventh, fifth = _rule(centres.shape[1])
    volumes = (2 * halves).prod(axis=1)
    points = (centres[:, None] + nodes * halves[:, None]).reshape(-1, centres.shape[1])
    values = source.function(points).reshape(len(centres), -1)
    low, high, rough = (
        source.enclose(centres, halves) if source.enclose else (0.0, np.inf, np.zeros(len(centres)))
    )
    # A node on a pole has no mass.
    values[~np.isfinite(values) & ~(rough < UNBOUNDED)[:, None]] = 0
    if values.any():
        require_density(points, values.ravel())
    # Where the rule cannot follow the density, its negative weights could make a mass negative.
    cautious = np.abs(seventh) / np.abs(seventh).sum()
    sampled = np.abs(values @ (seventh - fifth))
    precise = values @ seventh
    estimated = sampled + ROUGH_GAIN * rough
    weights = values * np.where((estimated < precise / 2)[:, None], seventh, cautious)
    means = weights.sum(axis=1)
    errors = np.minimum(
        estimated + np.abs(means - precise), np.maximum(means - np.maximum(low, 0), high - means)
    )
    totals = means, errors, np.where(rough > 0, POLE_GAIN * values.max(axis=1), sampled), rough
    roots = np.cbrt(values)
    at_pole = POLE_GAIN * values.max(axis=1) ** (4 / 3)
    unresolved = 4 / 3 * np.cbrt(np.where(high < UNBOUNDED, high, values.max(axis=1))) * errors
    doubts = np.abs((values * roots) @ (seventh - fifth)) + np.where(
        rough < UNBOUNDED, unresolved, at_pole
    )
    powers = volumes[:, None] * np.column_stack([(weights * roots).sum(axis=1), doubts])
    moments = _moments(weights / np.where(means > 0, means, 1)[:, None], nodes)
    return *(volumes * total for total in totals), powers, *moments


def _moments(weights: Array, nodes: Array) -> tuple[Array, ...]:
    means, squares, cubes = (weights @ nodes**power for power in (1, 2, 3))
    covariances = np.zeros(len(weights))
    for i, j in itertools.combinations(range(nodes.shape[1]), 2):
        covariances += np.abs(weights @ (nodes[:, i] * nodes[:, j]) - means[:, i] * means[:, j])
    skews = np.abs(cubes - 3 * means * squares + 2 * means**3).sum(axis=1)
    return np.clip(means, -0.95, 0.95), np.clip(squares - means**2, 1e-3, 1 / 2), covariances, skews
