"""Cut a density into cells of equal mass, and stand each cell's centroid in for it."""

from dataclasses import dataclass

import numpy as np

from scelab.core.arrays import Array, squared_norms
from scelab.core.cloud import Cloud
from scelab.core.costs import Cost
from scelab.errors import InputError
from scelab.runtime.clock import checkpoint
from scelab.sites.problems import Transport, require_electrons, require_room, require_single_occupancy

PIECES_PER_CELL = 24
# Cuts lean a little in this direction, so that none runs exactly along a plane of grid points.
TILT = 1e-4 * np.array([1.0, 0.618034, 0.414214])


@dataclass(frozen=True, eq=False)
class Cells:
    """`centroids` (K, d), `masses` (K) that sum to 1, and each cell's mean squared distance from its centroid."""

    centroids: Array
    masses: Array
    variances: Array


def coarse_problem(cloud: Cloud, electrons: int, sites: int, cost: Cost) -> Transport:
    require_electrons(electrons)
    if cost.matrix is not None:
        raise InputError("`sites` makes new sites, which a cost matrix does not cover. Remove one of the two.")
    if sites < electrons:
        raise InputError(f"{sites} sites are fewer than the {electrons} electrons. Raise `sites`.")
    require_room(sites, lean=True)
    if cloud.voxel is None and not cloud.rules:
        require_single_occupancy(cloud.points, cloud.occupation(electrons), electrons)
    cells = coarsen(cloud, sites)
    return Transport.of(cells.centroids, cells.masses, electrons, cost, cloud)


def coarsen(cloud: Cloud, count: int) -> Cells:
    """`count` cells, or fewer if the cloud has fewer points. A point heavier than a cell is a cell of its own."""
    points, masses, spreads = _pieces(cloud, count)
    order = np.argsort(-masses, kind="stable")
    if len(order) <= count:
        return Cells(points, masses, spreads)
    remaining = np.cumsum(masses[order][::-1])[::-1]
    heavy = int(
        np.argmin(np.append(masses[order[:count]] >= remaining[:count] / np.arange(count, 0, -1), False)[:count])
    )
    cells = [(points[site], masses[site], spreads[site]) for site in order[:heavy]]
    pending = [(order[heavy:], masses[order[heavy:]], count - heavy)]
    while pending:
        checkpoint()
        members, weights, shares = pending.pop()
        mass = weights.sum()
        centroid = weights @ points[members] / mass
        offsets = points[members] - centroid
        if shares == 1:
            cells.append((centroid, mass, weights @ (squared_norms(offsets) + spreads[members]) / mass))
            continue
        along = np.argsort(offsets @ _direction(offsets, weights))
        members, weights = members[along], weights[along]
        # The point on the cut is shared, so that the two sides have exactly their masses.
        below = np.clip(mass * (shares // 2) / shares - (np.cumsum(weights) - weights), 0, weights)
        for part, number in ((below, shares // 2), (weights - below, shares - shares // 2)):
            pending.append((members[part > 0], part[part > 0], number))
    return Cells(*(np.array(column) for column in zip(*cells, strict=True)))


def _direction(offsets: Array, weights: Array) -> Array:
    """The cell's longest principal axis."""
    return np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1] + TILT[: offsets.shape[1]]


def _pieces(cloud: Cloud, count: int) -> tuple[Array, Array, Array]:
    """The occupied points, their masses and variances. Heavy voxels are halved along every axis until light."""
    masses = cloud.occupation(1)
    points, masses = cloud.points[masses > 0], masses[masses > 0]
    if cloud.voxel is None:
        return points, masses, np.zeros(len(masses))
    dimension, voxel = points.shape[1], cloud.voxel
    corners = np.indices((2,) * dimension).reshape(dimension, -1).T - 0.5
    done = []
    while len(masses):
        light = masses <= 1 / (PIECES_PER_CELL * count)
        done.append((points[light], masses[light], np.full(light.sum(), (voxel**2).sum() / 12)))
        voxel = voxel / 2
        points = (points[~light, None, :] + corners @ voxel).reshape(-1, dimension)
        masses = np.repeat(masses[~light] / len(corners), len(corners))
    points, masses, spreads = (np.concatenate(column) for column in zip(*done, strict=True))
    return points, masses, spreads
