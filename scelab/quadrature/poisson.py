"""The Hartree potential of a density on Becke's grid, by a multipole expansion about each atom.

An atom's share of the charge on a sphere of radius a has the moments q_lm. At a radius r they give
the potential q_lm Y_lm r_<^l / r_>^(l + 1), with the lesser and the greater of r and a.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from scelab.model.arrays import Array, squared_norms
from scelab.model.rules import BeckeGrid
from scelab.runtime.threads import in_parallel

DEGREE = 6
"""The expansion ends at this l. The innermost spheres integrate no higher products exactly."""
DEGREES = np.array([n for m in range(-DEGREE, DEGREE + 1) for n in range(abs(m), DEGREE + 1)])
"""These are the l of the harmonics, in their order."""


def _harmonics(offsets: Array) -> Array:
    """Return the real harmonics (H, P) in these directions (P, 3), in Schmidt's normalisation."""
    x, y, z = offsets.T / np.sqrt(squared_norms(offsets) + 1e-300)
    turns = [np.ones(len(z), complex)]
    for m in range(1, DEGREE + 1):
        turns.append(turns[-1] * (x + 1j * y) * (1 if m == 1 else np.sqrt(1 - 1 / (2 * m))))
    rows = []
    for m in range(-DEGREE, DEGREE + 1):
        harmonic = turns[-m].imag if m < 0 else turns[m].real
        before = np.zeros(1)
        for n in range(abs(m), DEGREE + 1):
            rows.append(harmonic)
            raised = (2 * n + 1) * z * harmonic - np.sqrt(n * n - m * m) * before
            harmonic, before = raised / np.sqrt((n + 1) ** 2 - m * m), harmonic
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class MultipolePotential:
    """The potential in hartree of the `charges` (P) on the points of a `grid`."""

    grid: BeckeGrid
    charges: Array

    def _radial_parts(self, atom: int) -> CubicSpline:
        """Return the factors of an atom's harmonics, as functions of the radius."""
        grid = self.grid
        first, end = np.append(grid.starts, len(grid.radii))[atom : atom + 2]
        own = np.flatnonzero((grid.spheres >= first) & (grid.spheres < end))
        terms = _harmonics(grid.points[own] - grid.places[atom]) * self.charges[own]
        moments = np.array(
            [np.bincount(grid.spheres[own] - first, row, end - first) for row in terms]
        )
        radii = grid.radii[first:end]
        outer = np.maximum.outer(radii, radii)
        ratios = np.minimum.outer(radii, radii) / outer
        parts = np.empty_like(moments)
        for n in range(DEGREE + 1):
            kernel = ratios**n / outer
            # The sum over the spheres is a trapezoid rule, and this corrects it for the kink.
            kernel -= np.diag((2 * n + 1) * np.gradient(radii) / (12 * radii**2))
            parts[n == DEGREES] = moments[n == DEGREES] @ kernel
        return CubicSpline(radii, parts.T)

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        """The radial parts of all atoms."""
        return in_parallel(self._radial_parts, range(len(self.grid.places)))

    def __call__(self, points: Array) -> Array:
        """Return the potential at points (P, 3)."""
        splines = self._splines

        def of_atom(atom: int) -> Array:
            """Return the potential of one atom's share."""
            offsets = points - self.grid.places[atom]
            radii = np.sqrt(squared_norms(offsets))
            reach = splines[atom].x[-1]
            parts = splines[atom](np.minimum(radii, reach))
            beyond = radii > reach
            parts[beyond] *= (reach / radii[beyond, None]) ** (DEGREES + 1)
            return np.einsum("ph,hp->p", parts, _harmonics(offsets))

        return np.sum(in_parallel(of_atom, range(len(splines))), axis=0)
