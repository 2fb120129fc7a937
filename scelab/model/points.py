"""Sites: even grids, arbitrary points, and the lattice that points may lie on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scelab.errors import InputError
from scelab.model.arrays import Array, frozen


def grid(points: int, dimension: int = 1, box: tuple[float, float] = (-2.0, 2.0)) -> Array:
    """Return an even grid as an array (points**dimension, dimension).

    Both ends of the `box` are included, and the last axis runs fastest.
    """
    axes = np.meshgrid(*[np.linspace(*box, points)] * dimension, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def describe(point: Array) -> str:
    """Return a point's coordinates as text for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"


def checked_points(values: ArrayLike) -> Array:
    """Return distinct, finite points as an (L, d) array, or refuse them.

    A flat list is taken as points on a line.
    """
    points = frozen(values, "points")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
        raise InputError(
            f"The points have shape {points.shape}. Give one row for each site, with 1 to 3"
            " coordinates."
        )
    order = np.lexsort(points.T)
    same = np.flatnonzero((points[order[1:]] == points[order[:-1]]).all(axis=1))
    if len(same):
        raise InputError(
            f"The point {describe(points[order[same[0]]])} is repeated. List each point once, with"
            " its total weight."
        )
    return points


@dataclass(frozen=True, eq=False)
class Lattice:
    """The distinct coordinates along each axis, and each site's place among them, (L, d)."""

    axes: tuple[Array, ...]
    index: Array

    @classmethod
    def of(cls, points: Array) -> "Lattice":
        """Return the smallest lattice that has all of the (L, d) points."""
        found = [np.unique(column, return_inverse=True) for column in points.T]
        return cls(
            tuple(axis for axis, _ in found), np.stack([place for _, place in found], axis=1)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the number of distinct coordinates along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def full(self) -> bool:
        """This says whether every place of the lattice has a site."""
        return bool(np.prod(self.shape, dtype=float) == len(self.index))

    @property
    def even(self) -> bool:
        """This says whether each axis is evenly spaced."""
        return all(is_even(axis) for axis in self.axes)

    def arrange(self, values: Array) -> Array:
        """Return values on the sites as an array of the lattice's shape.

        Places without a site hold NaN.
        """
        arranged = np.full(self.shape, np.nan)
        arranged[tuple(self.index.T)] = values
        return arranged

    def volumes(self) -> Array:
        """Return the volume of each site's cell.

        A cell reaches halfway to its neighbours, and as far again at an edge.
        """
        volumes = np.ones(len(self.index))
        for axis, place in zip(self.axes, self.index.T, strict=True):
            if len(axis) > 1:
                volumes *= (
                    np.ptp(axis) / (len(axis) - 1) if is_even(axis) else np.gradient(axis)[place]
                )
        return volumes


def is_even(axis: Array) -> bool:
    """Say whether coordinates are evenly spaced, to the digits that a table is usually
    saved with.
    """
    ideal = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - ideal).max() * len(axis) <= 5e-3 * np.ptp(axis))


def spatial_order(points: Array) -> Array:
    """Return an order of the points in which neighbours are close in space.

    It runs along a line, or else through the leaves of a k-d tree.
    """
    if points.shape[1] == 1:
        return np.argsort(points[:, 0])
    from scipy.spatial import KDTree

    return np.asarray(KDTree(points, leafsize=1).indices)
