"""Exact v_xc and w for two electrons in a sphere, and the sum rules that hold for any density."""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

CENTRE = np.array([0.7, -0.4, 0.2])
_RADIUS = "sqrt((x-{})**2+(y-{})**2+(z-{})**2)".format(*CENTRE)
HOOKE = "exp(-R**2/2)*(sqrt(pi/2)*(7/4+R**2/4+(R+1/R)*erf(R/sqrt(2)))+exp(-R**2/2))".replace(
    "R", _RADIUS
)
"""The exact density of Hooke's atom at the spring constant 1/4, about CENTRE."""


def local_errors(continuum: Any, density: Any) -> list[float]:
    """Of v_xc and w, as root mean squares over a `density` that is spherical about CENTRE. No
    constant is fitted.
    """
    radii = np.geomspace(1e-4, 14, 20_000)
    shells = radii**2 * density(CENTRE + np.outer(radii, [0, 0, 1]))
    shells *= 2 / np.trapezoid(shells, radii)
    inside, outwards = (
        cumulative_trapezoid(values, radii, initial=0) for values in (shells, shells / radii)
    )
    hartree = inside / radii + outwards[-1] - outwards
    apart = radii + np.interp(2 - inside, inside, radii)
    work = cumulative_trapezoid(apart**-2, radii, initial=0)
    exact = work[-1] - work + 1 / radii[-1] - hartree, (1 / apart - hartree) / 2
    drawn = np.interp((np.arange(4000) + 0.5) / 2000, inside, radii)
    directions = np.random.default_rng(0).normal(size=(len(drawn), 3))
    points = CENTRE + directions * (drawn / np.linalg.norm(directions, axis=1))[:, None]
    fitted = continuum.xc_potential(points), continuum.energy_density(points)
    return [
        float(np.sqrt(np.mean((a - np.interp(drawn, radii, b)) ** 2)))
        for a, b in zip(fitted, exact, strict=True)
    ]


def sum_rules(continuum: Any) -> list[float]:
    """The virial of v_xc, and the integral of rho w. Each should be W_inf."""
    rule = continuum.density.rule
    electrons = continuum.electrons
    step = 1e-4
    points = rule.gauss_points()[0].reshape(-1, 3)
    weights = electrons * np.tile(rule.shares, 8) / 8
    stretch = step * (points - rule.middle)
    slopes = (
        continuum.xc_potential(points + stretch) - continuum.xc_potential(points - stretch)
    ) / (2 * step)
    return [float(-weights @ slopes), float(weights @ continuum.energy_density(points))]
