"""The functions of which a smooth potential is a sum: Plummer spheres, bumps and splines.

About a centre, let s = 1 / sqrt(r^2 + a^2), which is the potential of a soft unit charge. A spline
is a function of s whose slope is one at its own knot, and falls linearly to zero at the knots on
either side. So its coefficient is the charge that the potential seems to enclose at that knot. The
outermost spline keeps its slope out to infinity, and is the only one that has a charge there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.charges.fields import FieldValues, PlummerField, SmoothField
from scelab.charges.plummer import PlummerBasis
from scelab.density.dual.bumps import depths_in, sum_of_bumps
from scelab.model.arrays import Array, squared_norms


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """S Plummer spheres, B bumps and the splines of A centres, which make K functions in all."""

    spheres: Array
    """These (S, 4) have a row for each sphere: x, y, z and its width."""
    bumps: Array
    """These (B, 4) have a row for each bump: x, y, z and its radius."""
    centres: Array
    """These (A, 4) have a row for each centre: x, y, z and its softening a."""
    knots: Array
    """These are the values of s at the knots, from the outermost in, one centre after another."""
    starts: Array
    """The knots of centre k are those from entry k of these (A + 1) up to entry k + 1."""

    def __len__(self) -> int:
        """Return the number K of functions."""
        return self.bump_columns.stop + len(self.knots)

    @property
    def bump_columns(self) -> slice:
        """These are the places of the bumps among all K functions."""
        return slice(len(self.spheres), len(self.spheres) + len(self.bumps))

    @cached_property
    def charges(self) -> Array:
        """These (K) are the charges that the functions have when seen from far away."""
        charges = np.zeros(len(self))
        charges[: len(self.spheres)] = 1
        charges[self.bump_columns.stop + self.starts[:-1]] = 1
        return charges

    def in_other_units(self, origin: Array, length: float) -> "SmoothBasis":
        """Return the functions in the coordinates `origin` + `length` x, divided by `length`."""
        shift = np.append(origin, 0)
        return SmoothBasis(
            shift + length * self.spheres,
            shift + length * self.bumps,
            shift + length * self.centres,
            self.knots / length,
            self.starts,
        )

    def spline_columns(self, centre: int) -> slice:
        """Return the places of one centre's splines among all K functions."""
        return slice(*(self.bump_columns.stop + self.starts[centre : centre + 2]))

    def near(self, points: Array) -> tuple["SmoothBasis", Array]:
        """Return the functions that reach any of the points (P, 3), and their places among all."""
        tree = KDTree(points)
        has_bump = tree.query(self.bumps[:, :3])[0] < self.bumps[:, 3]
        greatest_s = 1 / np.hypot(tree.query(self.centres[:, :3])[0], self.centres[:, 3])
        # A spline begins at the knot before its own.
        beginnings = np.roll(self.knots, 1)
        beginnings[self.starts[:-1]] = 0
        has_spline = beginnings < np.repeat(greatest_s, np.diff(self.starts))
        part = SmoothBasis(
            spheres=self.spheres,
            bumps=self.bumps[has_bump],
            centres=self.centres,
            knots=self.knots[has_spline],
            starts=np.append(0, np.cumsum(has_spline))[self.starts],
        )
        has_sphere = np.ones(len(self.spheres), bool)
        return part, np.flatnonzero(np.concatenate([has_sphere, has_bump, has_spline]))

    def about(self, centre: int, points: Array) -> tuple[Array, FieldValues]:
        """Return one centre's knots, and its variable s with the gradient at points (P, 3)."""
        offsets = self.centres[centre, :3] - points
        s = 1 / np.sqrt(squared_norms(offsets) + self.centres[centre, 3] ** 2)
        knots = self.knots[self.starts[centre] : self.starts[centre + 1]]
        return knots, FieldValues(s, offsets * (s * s * s)[:, None])

    def _sphere_values(self, points: Array) -> Array:
        """Return the values (P, S) of the spheres at points (P, 3)."""
        return 1 / np.sqrt(
            cdist(points, self.spheres[:, :3], "sqeuclidean") + self.spheres[:, 3] ** 2
        )

    def values(self, points: Array) -> Array:
        """Return the values (P, K) of all functions at points (P, 3)."""
        table = np.zeros((len(points), len(self)))
        table[:, : len(self.spheres)] = self._sphere_values(points)
        squares = np.square(depths_in(self.bumps, points))
        table[:, self.bump_columns] = squares * squares / self.bumps[:, 3]
        for centre in range(len(self.centres)):
            knots, (s, _) = self.about(centre, points)
            widths = np.diff(knots)
            ramps = np.clip((s[:, None] - knots[:-1]) / widths, 0, 1)
            rising = widths * ramps * ramps / 2
            splines = table[:, self.spline_columns(centre)]
            splines[:, 0] = np.minimum(s, knots[0])
            splines[:, :-1] += widths * ramps - rising
            splines[:, 1:] += rising
        return table

    def gradients(self, points: Array) -> Array:
        """Return the gradients (3, P, K) of all functions at points (P, 3)."""
        table = np.empty((3, len(points), len(self)))
        values = self._sphere_values(points)
        cubes = values * values * values
        depths = depths_in(self.bumps, points)
        strengths = 8 / self.bumps[:, 3] ** 3 * depths * depths * depths
        for axis in range(3):
            offsets = self.spheres[:, axis] - points[:, [axis]]
            np.multiply(offsets, cubes, out=table[axis, :, : len(self.spheres)])
            offsets = self.bumps[:, axis] - points[:, [axis]]
            np.multiply(offsets, strengths, out=table[axis, :, self.bump_columns])
        for centre in range(len(self.centres)):
            knots, (s, s_gradients) = self.about(centre, points)
            ramps = np.clip((s[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
            slopes = -np.diff(ramps, axis=1, prepend=1, append=0)
            table[:, :, self.spline_columns(centre)] = s_gradients.T[:, :, None] * slopes
        return table


@dataclass(frozen=True, eq=False)
class BasisField(SmoothField):
    """The sum of the functions of a `basis`, times their `coefficients` (K)."""

    basis: SmoothBasis
    coefficients: Array

    def with_gradient(self, points: Array) -> FieldValues:
        """Return the sum and its gradient at points (P, 3)."""
        basis = self.basis
        spheres = PlummerBasis(basis.spheres[:, :3], basis.spheres[:, 3])
        values, gradients = PlummerField(
            spheres, self.coefficients[: len(basis.spheres)]
        ).with_gradient(points)
        of_bumps = sum_of_bumps(basis.bumps, self.coefficients[basis.bump_columns], points)
        values += of_bumps.values
        gradients += of_bumps.gradients
        for centre in range(len(basis.centres)):
            knots, (s, s_gradients) = basis.about(centre, points)
            slopes = self.coefficients[basis.spline_columns(centre)]
            at_knots = cumulative_trapezoid(slopes, knots, initial=0) + slopes[0] * knots[0]
            below = np.maximum(np.searchsorted(knots, s) - 1, 0)
            slope = np.interp(s, knots, slopes)
            values += at_knots[below] + (s - knots[below]) * (slopes[below] + slope) / 2
            gradients += slope[:, None] * s_gradients
        return FieldValues(values, gradients)
