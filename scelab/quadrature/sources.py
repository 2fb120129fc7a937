"""Densities from formulas, functions, grids and radial tables.

Each says where its mass is looked for, and what a run stores of it.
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
"""A Python function is first sampled on boxes no smaller than this many bohr."""
FARTHEST_FEATURE = 2.0**14
"""Narrow features of a Python function are looked for within this many bohr of a centre."""
SHARPNESS = {1: 256, 2: 32, 3: 6}
"""In each dimension, a function's first boxes are this many times smaller than their distance from
a centre.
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
"""This note tells the user how a grid is read."""


def graded(places: Array, finest: float, sharpness: float = 1.0) -> Callable[[Array, Array], Array]:
    """Return a function that says which boxes are too large for their distance from the `places`.

    A box should be `sharpness` times smaller than that distance, but need not be below `finest`
    bohr.
    """
    tree = KDTree(places)

    def coarse(centres: Array, halves: Array) -> Array:
        """Return a mask of the boxes, given by centres and half sides, that must be halved."""
        distances = tree.query(centres, p=np.inf)[0]
        sides = 2 * halves.max(axis=1)
        factors = np.where(distances < FARTHEST_FEATURE, sharpness, 1)
        return (sides > finest) & (sides * factors > distances)

    return coarse


FAR_TAIL = 100
"""Beyond this many bohr, a NaN from a Python function is taken for a tail that overflowed."""
FINEST_RADIAL = 1e-6
"""A radial table's first boxes are no smaller than this share of its last radius."""


def _cube(reach: float, dimension: int) -> dict[str, Any]:
    """Return the fields of a `Source` that is one cube, out to `reach` bohr from the origin."""
    return {
        "low": np.full(dimension, -reach),
        "high": np.full(dimension, reach),
        "counts": np.ones(dimension, int),
    }


def _probed(function: Function) -> Callable[[Array, Array], Interval]:
    """Return a stand-in for a function's enclosure, which looks at the corners of each box.

    It bounds nothing, but it finds edges that the rule's nodes do not reach.
    """

    def enclose(centres: Array, halves: Array) -> Interval:
        """Return an unbounded interval for each box, which is rough where the corners
        differ much.
        """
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
    """Return the density that a formula gives on all of space."""
    formula.values(np.ones((1, dimension)))  # An unknown name is refused before any work.
    source = Source(
        function=formula.density,
        description={"kind": "formula", "formula": formula.text},
        enclose=formula.enclose,
        coarse=graded(np.zeros((1, dimension)), finest=1.0),
        **_cube(SPACE, dimension),
    )
    return integrate(source)


def function_density(
    function: Callable[[Array], Any], dimension: int, centres: ArrayLike | None
) -> Density:
    """Return the density that a user's function gives, searched most finely near the `centres`.

    The function is a black box, and need not be safe to call from several threads.
    """
    places = frozen(np.zeros((0, dimension)) if centres is None else centres, "centres")
    lock = threading.Lock()
    places = places[:, None] if places.ndim == dimension == 1 else places
    if places.ndim != 2 or places.shape[1] != dimension:
        raise InputError(
            f"The centres have shape {places.shape}. Give a row of {dimension} for each."
        )

    def checked(points: Array) -> Array:
        """Return the function's values, and refuse anything but one real number for each point."""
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
        overflowed = np.isnan(values) & (np.abs(points).max(axis=1) > FAR_TAIL)
        return np.where(np.isposinf(values) | overflowed, 0, values)

    coarse = graded(
        np.vstack([np.zeros(dimension), places]), SMALLEST_FEATURE, SHARPNESS[dimension]
    )
    source = Source(
        function=checked,
        description={"kind": "function"},
        enclose=_probed(checked),
        coarse=coarse,
        **_cube(FUNCTION_SPACE, dimension),
    )
    found = integrate(source)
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
    """Return the density with these `values` on a grid, which is zero outside the voxels.

    The first point is at `origin`, and the rows of `voxel` are the steps, in bohr. Between points
    the density is the square of a cubic spline through its root. Unlike constant or linear pieces,
    that adds nothing to the variance, and the square keeps it positive.
    """
    dimension = values.ndim
    shape = np.array(values.shape)
    inverse = np.linalg.inv(voxel)
    roots = np.sqrt(values / values.max()).astype(np.float32)
    spline = ndimage.spline_filter(roots, mode="reflect")

    def density(points: Array) -> Array:
        """Return the interpolated density at points (K, d), as a share of the largest value."""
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
    enclose = None if upright else _probed(density)
    found = integrate(Source(density, low, high, counts, {"kind": "grid"}, arrays, enclose))
    samples = None
    if values.size <= MOST_VOXELS:
        points = origin + np.indices(values.shape).reshape(dimension, -1).T @ voxel
        samples = Samples(points, values.ravel() * abs(np.linalg.det(voxel)), voxel)
    return replace(found, atoms=atoms, samples=samples, shortfall=shortfall)


def radial_density(radii: Array, values: Array) -> Density:
    """Return the spherical density with these `values` at `radii` in bohr, and zero beyond them.

    It is the square of a cubic spline through their roots. Inwards the spline goes on for two
    steps, which reaches r = 0 on an even mesh. On a logarithmic mesh it then stays level.
    """
    spline = CubicSpline(radii, np.sqrt(values))
    innermost = max(0.0, 3 * radii[0] - 2 * radii[1])

    def at_distances(distances: Array) -> Array:
        """Return the density at these distances from the origin."""
        return (distances <= radii[-1]) * spline(np.clip(distances, innermost, radii[-1])) ** 2

    def density(points: Array) -> Array:
        """Return the density at points (K, 3)."""
        return at_distances(np.sqrt(squared_norms(points)))

    edges = np.append(0, radii)
    widths = np.diff(edges)
    shells = Rule(((edges[1:] + edges[:-1]) / 2)[:, None], widths[:, None] / 2, widths)
    shell_means = shells.means(lambda r: 4 * np.pi * r[:, 0] ** 2 * at_distances(r[:, 0]), order=8)
    source = Source(
        function=density,
        description={"kind": "radial"},
        arrays={"radii": radii, "values": values},
        enclose=_probed(density),
        coarse=graded(np.zeros((1, 3)), FINEST_RADIAL * radii[-1], SHARPNESS[3]),
        integral=float(shell_means @ widths),
        **_cube(radii[-1], 3),
    )
    return integrate(source)
