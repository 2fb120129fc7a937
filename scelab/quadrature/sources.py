"""Densities from formulas, functions, grids and radial tables: where each is looked for, and what
is stored of it.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from scelab.errors import InputError
from scelab.model.arrays import Array, frozen, squared_norms
from scelab.model.density import Density, Function, Samples, Source
from scelab.model.formula import Formula
from scelab.model.intervals import Interval
from scelab.model.rules import Rule, corners
from scelab.quadrature.adaptive import integrate
from scelab.quadrature.cubature import ROUGH_GAIN

SPACE = 2.0**100
"""A formula is integrated out to this many bohr. Boxes double in size on the way, which maps a tail
onto a finite range of scales."""
FUNCTION_SPACE = 2.0**40
"""A Python function is sampled out to this many bohr."""
SMALLEST_FEATURE = 2.0**-14
FARTHEST_FEATURE = 2.0**14
SHARPNESS = {1: 256, 2: 32, 3: 6}
"""Between those distances from a centre, a function is first sampled on boxes this many times
smaller than that.
"""
STEEPEST = 1e5
"""Where the values at a box's corners differ by more than this factor, its nodes may
miss an edge.
"""
FIRST_BOXES = 40
"""A grid starts with at least this many boxes along its longest axis."""
VOXELS_PER_BOX = 4
"""In 3D, one of a grid's first boxes spans at most this many voxels."""
MOST_VOXELS = 600_000
"""Of a larger grid the points are not kept, so that time and memory grow only with reading it."""
INTERPOLATION = (
    "Between its grid points, the density is the square of a cubic spline through its square root."
)


def graded(places: Array, finest: float, sharpness: float = 1.0) -> Callable[[Array, Array], Array]:
    """Whether boxes are too large for their distance from the nearest of the `places`."""
    tree = KDTree(places)

    def coarse(centres: Array, halves: Array) -> Array:
        distances = tree.query(centres, p=np.inf)[0]
        sides = 2 * halves.max(axis=1)
        return (sides > finest) & (
            sides * np.where(distances < FARTHEST_FEATURE, sharpness, 1) > distances
        )

    return coarse


def _cube(reach: float, dimension: int) -> tuple[Array, Array, Array]:
    return np.full(dimension, -reach), np.full(dimension, reach), np.ones(dimension, int)


def _probed(function: Function) -> Callable[[Array, Array], Interval]:
    """No enclosure, but a look at the corners, which the rule's nodes do not reach."""

    def enclose(centres: Array, halves: Array) -> Interval:
        points = (
            centres[:, None] + (1 - 1e-9) * (2 * corners(centres.shape[1]) - 1) * halves[:, None]
        )
        values = function(points.reshape(-1, centres.shape[1])).reshape(len(centres), -1)
        least = values.min(axis=1)
        most = values.max(axis=1)
        rough = np.where(most <= STEEPEST * least, 0, most / ROUGH_GAIN)
        return Interval(np.zeros(len(centres)), np.full(len(centres), np.inf), rough)

    return enclose


def formula_density(formula: Formula, dimension: int) -> Density:
    formula.values(np.ones((1, dimension)))  # An unknown name is refused before any work.
    description = {"kind": "formula", "formula": formula.text}
    coarse = graded(np.zeros((1, dimension)), 1.0)
    return integrate(
        Source(formula.density, *_cube(SPACE, dimension), description, {}, formula.enclose, coarse)
    )


def function_density(
    function: Callable[[Array], Any], dimension: int, centres: ArrayLike | None
) -> Density:
    """A user's function is a black box, and need not be safe to call from several threads."""
    places = frozen(np.zeros((0, dimension)) if centres is None else centres, "centres")
    lock = threading.Lock()
    places = places[:, None] if places.ndim == dimension == 1 else places
    if places.ndim != 2 or places.shape[1] != dimension:
        raise InputError(
            f"The centres have shape {places.shape}. Give a row of {dimension} for each."
        )

    def checked(points: Array) -> Array:
        with lock, np.errstate(all="ignore"):
            values = np.asarray(function(points.copy()))
        if values.dtype.kind not in "fiub" or values.shape not in (
            (len(points),),
            (len(points), 1),
        ):
            raise InputError(
                f"For points of shape {points.shape}, the density's function gave {values.dtype} of"
                f" shape {values.shape}. Return one real number for each row."
            )
        values = values.ravel().astype(float)
        # A node on a pole has no mass, and a far tail may overflow.
        return np.where(
            np.isposinf(values) | (np.isnan(values) & (np.abs(points).max(axis=1) > 100)), 0, values
        )

    coarse = graded(
        np.vstack([np.zeros(dimension), places]), SMALLEST_FEATURE, SHARPNESS[dimension]
    )
    found = integrate(
        Source(
            checked,
            *_cube(FUNCTION_SPACE, dimension),
            {"kind": "function"},
            {},
            _probed(checked),
            coarse,
        )
    )
    note = (
        f"The function was sampled within {FUNCTION_SPACE:.0e} bohr. A feature may be missed if it"
        f" is narrower than {SMALLEST_FEATURE:.0e} bohr, or than 1/{SHARPNESS[dimension]} of its"
        f" distance from the nearest centre. The centres were the origin and {len(places)} more,"
        " and `centres` names them."
    )
    return replace(found, notes=(note, *found.notes))


def grid_density(
    origin: Array, voxel: Array, values: Array, atoms: Array | None = None, shortfall: float = 0
) -> Density:
    """The density fills the voxels, and is zero outside them.

    Unlike constant or linear pieces, a cubic spline adds nothing to the variance. The square keeps
    it positive.
    """
    dimension = values.ndim
    shape = np.array(values.shape)
    inverse = np.linalg.inv(voxel)
    roots = np.sqrt(values / values.max()).astype(np.float32)
    spline = ndimage.spline_filter(roots, mode="reflect")

    def density(points: Array) -> Array:
        places = (points - origin) @ inverse
        inside = ((places >= -0.5) & (places <= shape - 0.5)).all(axis=1)
        return (
            inside * ndimage.map_coordinates(spline, places.T, mode="reflect", prefilter=False) ** 2
        )

    ends = origin + (corners(dimension) * shape - 0.5) @ voxel
    low = ends.min(axis=0)
    high = ends.max(axis=0)
    most = max(FIRST_BOXES, shape.max() // (VOXELS_PER_BOX if dimension == 3 else 1))
    counts = np.ceil(most * (high - low) / (high - low).max()).astype(int)
    arrays = {"origin": origin, "voxel": voxel, "roots": roots}
    upright = np.count_nonzero(voxel) == dimension
    found = integrate(
        Source(
            density,
            low,
            high,
            counts,
            {"kind": "grid"},
            arrays,
            None if upright else _probed(density),
        )
    )
    samples = None
    if values.size <= MOST_VOXELS:
        points = origin + np.indices(values.shape).reshape(dimension, -1).T @ voxel
        samples = Samples(points, values.ravel() * abs(np.linalg.det(voxel)), voxel)
    return replace(found, atoms=atoms, samples=samples, shortfall=shortfall)


def radial_density(radii: Array, values: Array) -> Density:
    """Inwards the spline goes on for two steps, which reaches r = 0 on an even mesh.

    A logarithmic one stays level.
    """
    spline = CubicSpline(radii, np.sqrt(values))
    innermost = max(0.0, 3 * radii[0] - 2 * radii[1])

    def along(distances: Array) -> Array:
        return (distances <= radii[-1]) * spline(np.clip(distances, innermost, radii[-1])) ** 2

    def density(points: Array) -> Array:
        return along(np.sqrt(squared_norms(points)))

    edges = np.append(0, radii)
    shells = Rule(
        ((edges[1:] + edges[:-1]) / 2)[:, None], np.diff(edges)[:, None] / 2, np.diff(edges)
    )
    integral = shells.means(lambda r: 4 * np.pi * r[:, 0] ** 2 * along(r[:, 0]), 8) @ shells.masses
    coarse = graded(np.zeros((1, 3)), 1e-6 * radii[-1], SHARPNESS[3])
    described = {"kind": "radial"}, {"radii": radii, "values": values}
    return integrate(
        Source(density, *_cube(radii[-1], 3), *described, _probed(density), coarse, float(integral))
    )
