"""A cloud of points for a density on all of space. No symmetry is assumed."""

from collections.abc import Callable

import numpy as np

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.cloud import Cloud

REACH, CORE = 2000.0, 0.05
"""Space is cut off at REACH bohr, and the first cells grow geometrically from CORE bohr outwards."""
FIRST_CELLS = {1: 8192, 2: 256, 3: 56}
HEAVIEST = {1: 1e-5, 2: 4e-5, 3: 1e-4}
MOST_LEVELS = 24


def integrate(density: Callable[[Array], Array], dimension: int) -> Cloud:
    """Two Gauss points along each axis of each cell, halving the cells that are heavy or steep."""
    limit = np.arcsinh(REACH / CORE)
    edges = CORE * np.sinh(np.linspace(-limit, limit, FIRST_CELLS[dimension] + 1))
    places = np.indices((FIRST_CELLS[dimension],) * dimension).reshape(dimension, -1).T
    corners = np.indices((2,) * dimension).reshape(dimension, -1).T - 0.5

    def sample(centres: Array, widths: Array) -> tuple[Array, Array]:
        points = centres[:, None, :] + corners * widths[:, None, :] / np.sqrt(3)
        values = density(points.reshape(-1, dimension))
        if values.any():
            Cloud(points.reshape(-1, dimension), values)
        return points, values.reshape(len(centres), -1) * widths.prod(axis=1)[:, None] / len(corners)

    centres, widths = (edges[places] + edges[places + 1]) / 2, np.diff(edges)[places]
    points, masses = sample(centres, widths)
    for _ in range(MOST_LEVELS):
        total, cells = masses.sum(), masses.sum(axis=1)
        steep = (masses.max(axis=1) > 10 * masses.min(axis=1)) & (cells > 0.02 * HEAVIEST[dimension] * total)
        split = steep | (cells > HEAVIEST[dimension] * total)
        if not split.any():
            break
        halves = np.repeat(widths[split] / 2, len(corners), axis=0)
        children = (centres[split, None, :] + corners * widths[split, None, :] / 2).reshape(-1, dimension)
        old, new = (centres, widths, points, masses), (children, halves, *sample(children, halves))
        centres, widths, points, masses = (np.concatenate([a[~split], b]) for a, b in zip(old, new, strict=True))
    whole = Cloud(points.reshape(-1, dimension), masses.ravel())
    if whole.occupation(1)[np.abs(whole.points).max(axis=1) > REACH / 2].sum() > 1e-3:
        raise InputError(
            f"The density has not died away {REACH / 2:g} bohr from the origin. "
            "Give one that decays, or confine it with `grid`."
        )
    return trimmed(whole)


def trimmed(cloud: Cloud) -> Cloud:
    """Without the faintest points, which together hold a billionth of the mass."""
    order = np.argsort(cloud.weights)
    kept = np.sort(order[np.cumsum(cloud.occupation(1)[order]) > 1e-9])
    return Cloud(cloud.points[kept], cloud.weights[kept])
