"""What the difference between a density and its quadrature rule can do to V_ee.

V_ee is convex, and its derivative is the Kantorovich potential. So to move a share of the mass
changes V_ee by at most N times that share times the potential's range.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.quadrature.cells import cut
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel, row_blocks

CELLS_PER_ELECTRON = 32
CLOSEST_CHARGE = 0.25
"""An electron's k-th neighbour is taken to lie where a ball about it holds k electrons, less this
much.
"""
NEIGHBOURS = 16
"""So many electrons curve the potential at a brick. The field of the rest is smooth there."""
STORED_ROUNDING = 6e-8
"""A rule's masses are kept in single precision."""
SAFETY = 1.05
"""`verify` works the margins out again, in other arithmetic."""


class Margins(NamedTuple):
    """The `misplaced` share of the mass, and the worst `price` in hartree of putting an electron
    elsewhere.
    """

    misplaced: float
    price: float


def _distances_at_ranks(origins: Array, points: Array, ranks: Array) -> Array:
    """Return each origin's distances to the points of these ranks.

    For far ranks, sorting beats a tree.
    """

    def block(rows: slice) -> Array:
        return np.sort(cdist(origins[rows], points), axis=1)[:, ranks - 1]

    return np.concatenate(in_parallel(block, row_blocks(len(origins), len(points))))


def margins_of(density: Density, electrons: int, cost: Cost) -> Margins:
    """A brick's unmatched moments count as misplaced mass, by Taylor's theorem on the length over
    which u varies.

    They pay only the local price of its neighbours, which falls as the curvature of their potential
    does.
    """
    rule = density.rule
    quadrature = density.quadrature
    if quadrature is None:
        return Margins(0.0, 0.0)
    means = cut(rule, electrons, CELLS_PER_ELECTRON.bit_length() - 1).means[:, : rule.dimension]
    tree = KDTree(means)
    ranks = CELLS_PER_ELECTRON * (np.arange(1, electrons) - CLOSEST_CHARGE)
    radii = _distances_at_ranks(means[:: 1 + electrons // 100], means, ranks.astype(int))
    distances, nearest = tree.query(rule.centres, workers=threads())
    sizes = rule.halves.max(axis=1) / np.maximum(tree.query(means, [3])[0][nearest, 0], distances)
    distorted = (
        np.minimum(quadrature.covariances * sizes**2 + quadrature.skews * sizes**3 / 6, 1)
        * rule.shares
    )
    near = tree.query(means, ranks[:NEIGHBOURS].astype(int), workers=threads())[0]
    price = float(cost.at(radii).sum(axis=1).max())
    local = (cost.at(near) * (near[:, :1] / near) ** 2).sum(axis=1)
    misplaced = quadrature.error + distorted @ np.minimum(local / price, 1)[nearest]
    return Margins(SAFETY * float(misplaced) + STORED_ROUNDING, SAFETY * price)
