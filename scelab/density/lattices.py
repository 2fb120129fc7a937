"""Values on an even grid, as a continuous density."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from scelab.core.arrays import Array
from scelab.core.density import Density, Samples
from scelab.core.rules import corners
from scelab.density.quadrature import refined

INTERPOLATION = "Between its grid points, the density is the square of a cubic spline through its square root."
MOST_VOXELS = 600_000
"""Of a larger grid only the quadrature is kept, so that time and memory grow only with reading it."""
FIRST_BOXES = 40


def interpolated(
    origin: Array, voxel: Array, values: Array, atoms: Array | None = None, shortfall: float = 0
) -> Density:
    """The density fills the voxels, and is zero outside them.

    Unlike constant or linear pieces, a cubic spline adds nothing to the variance. The square keeps it positive.
    """
    dimension, shape = values.ndim, np.array(values.shape)
    spline = ndimage.spline_filter(np.sqrt(values / values.max()), mode="reflect")
    inverse, peak = np.linalg.inv(voxel), float(values.max())

    def density(points: Array) -> Array:
        places = (points - origin) @ inverse
        inside = ((places >= -0.5) & (places <= shape - 0.5)).all(axis=1)
        return peak * inside * ndimage.map_coordinates(spline, places.T, mode="reflect", prefilter=False) ** 2

    ends = origin + (corners(dimension) * shape - 0.5) @ voxel
    low, high = ends.min(axis=0), ends.max(axis=0)
    counts = np.ceil(max(FIRST_BOXES, shape.max() // (1 + 3 * (dimension == 3))) * (high - low) / (high - low).max())
    grids = [[np.linspace(*axis) for axis in zip(low, high, counts.astype(int) + more, strict=True)] for more in (1, 4)]
    samples = None
    if values.size <= MOST_VOXELS:
        points = origin + np.indices(values.shape).reshape(dimension, -1).T @ voxel
        samples = Samples(points, values.ravel() * abs(np.linalg.det(voxel)), voxel)
    return replace(refined(density, grids), atoms=atoms, samples=samples, shortfall=shortfall)
