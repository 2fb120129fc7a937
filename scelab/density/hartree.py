"""The Hartree energy of a density: half the repulsion of the density with itself."""

import numpy as np
from scipy.spatial.distance import cdist

from scelab.density.coarsen import Cells, coarsen
from scelab.machine import in_parallel, row_blocks
from scelab.model.cloud import Cloud
from scelab.model.costs import Cost

LEVELS = 1024, 8192
SELF_DISTANCE = {1: 2**0.5, 2: 0.8330, 3: 1.0758}
"""A uniform ball or disk of mean squared radius s^2 repels itself like two points this many s apart."""


def hartree_energy(cloud: Cloud, electrons: int, cost: Cost) -> float | None:
    """Extrapolated from two numbers of cells. None where it diverges, or where single points carry the charge."""
    dimension = cloud.points.shape[1]
    if not cost.softening and (cost.exponent or 1) >= dimension:
        return None
    scale = 1 if cloud.voxel is not None else min(1, np.count_nonzero(cloud.weights) / (8 * LEVELS[1]))
    levels = [coarsen(cloud, max(1, int(scale * count))) for count in LEVELS]
    if scale * LEVELS[0] < 16 or not (cost.softening or all(cells.variances.all() for cells in levels)):
        return None
    coarse, fine = (_of_cells(cells, cost) for cells in levels)
    return electrons**2 * (fine + (fine - coarse) / ((LEVELS[1] / LEVELS[0]) ** (2 / dimension) - 1))


def _of_cells(cells: Cells, cost: Cost) -> float:
    """For unit charge: point charges between cells, and a uniform ball within each."""
    own = SELF_DISTANCE[cells.centroids.shape[1]] * np.sqrt(cells.variances)

    def block(rows: slice) -> float:
        distances = cdist(cells.centroids[rows], cells.centroids)
        np.fill_diagonal(distances[:, rows], own[rows])
        return float(cells.masses[rows] @ cost.at(distances) @ cells.masses)

    return sum(in_parallel(block, row_blocks(len(own), len(own)))) / 2
