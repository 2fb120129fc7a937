"""The Hartree energy of a density: half the repulsion of the density with itself."""

import numpy as np
from scipy.spatial.distance import cdist

from scelab.core.cells import Cells, cut
from scelab.core.costs import Cost
from scelab.core.density import Density
from scelab.runtime.threads import in_parallel, row_blocks

MOST_HALVINGS = 15
SELF_DISTANCE = {1: 2**0.5, 2: 0.8330, 3: 1.0758}
"""A uniform ball or disk of mean squared radius s^2 repels itself like two points this many s apart."""


def hartree_energy(density: Density, electrons: int, cost: Cost, effort: float) -> tuple[float, float] | None:
    """Extrapolated in the size of the cells, with a margin from its change on an eighth as many.

    None where it diverges, or where single points carry the charge.
    """
    rule, dimension = density.rules[1], density.dimension
    halvings = int(MOST_HALVINGS + np.log2(effort) / 2) - 2 * (3 - dimension)
    if not density.continuous:
        halvings = min(halvings, int(np.log2(1 / (4 * rule.shares @ rule.shares))))
    if halvings < 7 or (not cost.softening and (cost.exponent or 1) >= dimension):
        return None
    cells = cut(rule, 1, halvings)
    coarse, middle, fine = (_of_cells(cells.merged(times), dimension, cost) for times in (6, 3, 0))
    order = dimension - (cost.exponent or 1) if not cost.softening else 2
    rate = 8 ** (min(order, 2) / dimension) - 1
    rough, value = middle + (middle - coarse) / rate, fine + (fine - middle) / rate
    margin = abs(value - rough) / 2 + abs(value - fine) / 20
    return (electrons**2 * value, electrons**2 * margin) if margin < 0.1 * value else None


def _of_cells(cells: Cells, dimension: int, cost: Cost) -> float:
    """For unit charge: point charges between cells, and a uniform ball within each."""
    own = SELF_DISTANCE[dimension] * np.sqrt(np.trace(cells.spreads, axis1=1, axis2=2))

    def block(rows: slice) -> float:
        distances = cdist(cells.means[rows], cells.means[rows.start :])
        np.fill_diagonal(distances, own[rows])
        costs = cost.at(distances)
        return float(costs.sum() - costs[:, : len(costs)].sum() / 2)

    return sum(in_parallel(block, row_blocks(len(own), len(own)))) / len(own) ** 2
