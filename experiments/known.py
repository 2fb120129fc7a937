"""Densities whose W_inf is known, for testing the stated errors of the estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments import awkward, geometries, spherical

AWKWARD_SEEDS = [seed for seed in range(156, 312) if seed % 6 in (2, 4, 5)]
"""These awkward densities have two electrons, in 2D or 3D. The error's rule was fitted on the
earlier seeds, so these test it."""
ATOMS = {
    "He": (-1.4995903, 0.6201),
    "Be": (-4.0042706, 2.5929),
    "Ne": (-20.0985, 21.97),
    "Mg": (-26.7636, 32.9),
    "Ar": (-51.6257, 78.4),
    "Kr": (-167.249, 344.0),
}
"""W_inf and W'_inf of Hartree-Fock atoms, in the bases of `geometries.ATOMS`.

Helium's and beryllium's are from the data of DerkKooi/jaxsce (MIT; arXiv 2211.07512). The others
and SPHERES come from a separate program with a radial potential. Its W_inf is good to about 2e-5 of
itself, and its W'_inf to about 1%.
"""
SPHERES = {
    "sqrt(r) exp(-r), N = 10": ("sqrt(R)*exp(-R)", 10, -3.58255, 1.564),
    "sqrt(r) exp(-r), N = 60": ("sqrt(R)*exp(-R)", 60, -40.498, 27.1),
    "A uniform ball, N = 10": ("1-sign(R-1)", 10, -16.9135, None),
}
HOOKE_ZERO_POINT = 0.208057
"""From the data of gchirchir/SCE1."""
FAR = 2000.0
"""Copies lie this many bohr apart, where their dipoles' correlation is below 1e-8 hartree."""


@dataclass(frozen=True)
class Known:
    """`given` is a formula, or the atoms and the basis of a Hartree-Fock density."""

    given: Any
    w_inf: float
    w_prime_inf: float | None = None
    electrons: int | None = None
    dimension: int = 3


def _radius(centre: np.ndarray) -> str:
    squares = (f"({axis}{-place:+.6g})**2" for axis, place in zip("xyz", centre, strict=False))
    return f"sqrt({'+'.join(squares)})"


def pair_w_inf(profile: awkward.Profile, dimension: int) -> float:
    """For two electrons in a radial density."""
    edges = awkward.panels(())
    masses = awkward.masses_of(profile, edges, dimension)
    return awkward.radial_energy(edges, masses) - awkward.radial_hartree(edges, masses, dimension)


def _hooke(radii: np.ndarray) -> np.ndarray:
    from scelab.model.formula import Formula

    points = spherical.CENTRE + np.outer(np.clip(radii.ravel(), 1e-6, 30), [0, 0, 1])
    return Formula(spherical.HOOKE)(points).reshape(radii.shape)


def copies(count: int, each: int, dimension: int) -> Known:
    """Far copies of a Gaussian that holds one electron or two."""
    places = FAR * np.eye(4, dimension, -1)[:count]
    formula = "+".join(f"exp(-{_radius(place)}**2)" for place in places)
    w_inf = pair_w_inf(lambda r: np.exp(-(r**2)), dimension)
    if each == 1:
        w_inf = -((np.pi / 8) ** 0.5) if dimension == 2 else -((2 * np.pi) ** -0.5)
    return Known(formula, count * w_inf, None, count * each, dimension)


COPIES = {
    f"{count} far copies of {each} in {dimension}D": (count, each, dimension)
    for dimension in (2, 3)
    for each in (1, 2)
    for count in (2, 3)
}
NAMES = [
    *ATOMS,
    *SPHERES,
    "Hooke",
    "He and He, far apart",
    "He and Ne, far apart",
    "Ne and Ne, far apart",
    "Be and Mg, far apart",
    *COPIES,
    *(f"awkward {seed}" for seed in AWKWARD_SEEDS),
]


def known(name: str) -> Known:
    """Every sphere lies off centre."""
    centre = spherical.CENTRE
    if name in SPHERES:
        formula, electrons, w_inf, w_prime_inf = SPHERES[name]
        return Known(formula.replace("R", _radius(centre)), w_inf, w_prime_inf, electrons)
    if name == "Hooke":
        return Known(spherical.HOOKE, pair_w_inf(_hooke, 3), HOOKE_ZERO_POINT, 2)
    if name in COPIES:
        return copies(*COPIES[name])
    if name.startswith("awkward"):
        case = awkward.case(int(name.split()[1]))
        return Known(case.formula, case.energy - case.hartree, None, 2, case.dimension)
    elements = name.removesuffix(", far apart").split(" and ")
    atoms = [(element, centre + 100 * place) for place, element in enumerate(elements)]
    basis = {element: geometries.ATOMS[element][0] for element in elements}
    w_inf, w_prime_inf = np.sum([ATOMS[element] for element in elements], axis=0)
    return Known((atoms, basis), w_inf, w_prime_inf)
