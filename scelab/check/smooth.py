"""A run's stored v_xc, worked out afresh."""

import numpy as np
from scipy.spatial.distance import cdist

from scelab.check.stored import Array, Potential, Stored

FADED = 1.5
"""The stored functions have given way to -1 / r at this many times the last knot's radius."""
NEAREST_POWER = 16
"""A point belongs to the centres in proportion to this power of their nearness."""


def _plummer(points: Array, spheres: Array) -> Array:
    """Return the potentials (P, S) of unit charges, whose rows are x, y, z and a width."""
    return 1 / np.sqrt(cdist(points, spheres[:, :3], "sqeuclidean") + spheres[:, 3] ** 2)


def _bumps(points: Array, bumps: Array) -> Array:
    """Return the values (P, B) of (1 - r^2 / R^2)^4 / R, for bumps whose rows are x, y, z and R."""
    radii = bumps[:, 3]
    return np.maximum(1 - cdist(points, bumps[:, :3], "sqeuclidean") / radii**2, 0) ** 4 / radii


def _spline(s: Array, knots: Array, slopes: Array) -> Array:
    """Return the integral from 0 to each s of the broken line through the `slopes` at the knots."""
    ends = np.clip(np.append(0, knots), 0, s[:, None])
    ends = np.column_stack([ends, s])
    return np.trapezoid(np.interp(ends, knots, slopes), ends, axis=1)


def xc_potential_of(run: Stored) -> Potential | None:
    """Return the v_xc that a run stores, in the form of its own release, or None if it has none."""
    if "local_spheres" in run.arrays:
        fitted = run.array("local_spheres", 6, -1)
        return lambda points: _plummer(points, fitted[:4].T) @ fitted[4]
    if "dual_coefficients" not in run.arrays:
        return None
    spheres = run.array("dual_basis_spheres", -1, 4)
    bumps = run.array("dual_basis_bumps", -1, 4)
    centres = run.array("dual_basis_centres", -1, 4)
    cuts = run.array("dual_basis_starts", len(centres) + 1).astype(int)[1:-1]
    knots = np.split(run.array("dual_basis_knots", -1), cuts)
    hartree, potential, _ = run.array("dual_coefficients", 3, -1)
    coefficients = potential - hartree
    first_spline = len(spheres) + len(bumps)
    charges = coefficients[: len(spheres)]
    of_bumps = coefficients[len(spheres) : first_spline]
    slopes = coefficients[first_spline:]
    constants = run.array("dual_constants", len(centres))

    def xc_potential(points: Array) -> Array:
        """Return v_xc at points (P, 3)."""
        inverses = _plummer(points, centres)
        nearness = inverses / [own[0] for own in knots]
        greatest = nearness.max(axis=1)
        shares = (nearness / greatest[:, None]) ** NEAREST_POWER
        shares /= shares.sum(axis=1, keepdims=True)
        near = _plummer(points, spheres) @ charges + shares @ constants
        near += _bumps(points, bumps) @ of_bumps
        near += sum(map(_spline, inverses.T, knots, np.split(slopes, cuts)))
        beyond = np.clip((1 / greatest - 1) / (FADED - 1), 0, 1)
        fading = beyond**2 * (3 - 2 * beyond)
        return (1 - fading) * near - fading * (shares * inverses).sum(axis=1)

    return xc_potential
