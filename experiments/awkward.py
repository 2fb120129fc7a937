"""Seeded awkward densities whose V_ee and Hartree energy are known exactly.

A density is a sum of parts, each with a formula and a profile. On a line the co-motion construction
is optimal for any number of electrons. For two electrons and a radial density it is too: they sit
on opposite sides, with equal mass inside the one and outside the other. The exact values come from
one-dimensional integrals, which share nothing with scelab's quadrature.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

Profile = Callable[[np.ndarray], np.ndarray]
SPHERE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}


@dataclass(frozen=True)
class Shape:
    """`formula` is in `{s}`, a distance over the length.

    `profile` is the same, and has its features at `breaks`.
    """

    formula: str
    profile: Profile
    breaks: tuple[float, ...] = ()


@dataclass(frozen=True)
class Case:
    formula: str
    dimension: int
    electrons: int
    energy: float
    hartree: float | None
    kinds: str


def _shape(kind: str, dimension: int, rng: np.random.Generator) -> Shape:
    power = round(dimension / 2 + rng.uniform(0.4, 2), 2)
    pole = round(dimension * rng.uniform(0.1, 0.6), 2)
    width = round(10 ** rng.uniform({1: -4, 2: -3, 3: -1.8}[dimension], -1), 6)
    return {
        "bell": Shape("exp(-{s}**2)", lambda s: np.exp(-(s**2))),
        "cusp": Shape("exp(-{s})", lambda s: np.exp(-s)),
        "tail": Shape(f"(1+{{s}}**2)**-{power}", lambda s: (1 + s**2) ** -power),
        "jump": Shape("(1-sign({s}-1))", lambda s: 2.0 * (s < 1), (1,)),
        "kink": Shape("max(0,1-{s}**2)", lambda s: np.maximum(0, 1 - s**2), (1,)),
        "pole": Shape(f"exp(-{{s}})/{{s}}**{pole}", lambda s: np.exp(-s) / s**pole),
        "shell": Shape(
            f"exp(-(({{s}}-1)/{width})**2)", lambda s: np.exp(-(((s - 1) / width) ** 2)), (1,)
        ),
    }[kind]


def panels(breaks: tuple[float, ...]) -> np.ndarray:
    """Edges from zero upwards, graded towards zero and each break.

    Mass is even within a panel, which costs 1e-7.
    """
    near = [
        place * (1 + sign * np.geomspace(1e-7, 1, 25_000)) for place in breaks for sign in (-1, 1)
    ]
    return np.unique(
        np.concatenate(
            [[0], breaks, np.geomspace(1e-30, 1e16, 40_000), np.geomspace(1e-2, 1e2, 20_000), *near]
        )
    )


def masses_of(profile: Profile, edges: np.ndarray, dimension: int) -> np.ndarray:
    places, weights = np.polynomial.legendre.leggauss(6)
    radii = (edges[1:] + edges[:-1])[:, None] / 2 + np.diff(edges)[:, None] / 2 * places
    return (
        SPHERE[dimension]
        * (profile(radii) * radii ** (dimension - 1))
        @ weights
        * np.diff(edges)
        / 2
    )


def _mean_over_shares(cost: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> float:
    """Over t from 0 to 1, in panels that end wherever the cost may jump."""
    edges = np.unique(np.append(edges, [0, 1]))
    places, weights = np.polynomial.legendre.leggauss(2)
    shares = (edges[1:] + edges[:-1])[:, None] / 2 + np.diff(edges)[:, None] / 2 * places
    return float(cost(shares) @ weights @ np.diff(edges) / 2)


def line_energy(edges: np.ndarray, masses: np.ndarray, electrons: int) -> float:
    counted = np.append(0, np.cumsum(masses)) * electrons / masses.sum()

    def cost(shares: np.ndarray) -> np.ndarray:
        places = [np.interp(shares + k, counted, edges) for k in range(electrons)]
        return sum(1 / (places[j] - places[i]) for j in range(electrons) for i in range(j))

    return _mean_over_shares(cost, counted % 1)


def radial_energy(edges: np.ndarray, masses: np.ndarray) -> float:
    inside = np.append(0, np.cumsum(masses)) / masses.sum()
    return _mean_over_shares(
        lambda t: 1 / (np.interp(t, inside, edges) + np.interp(1 - t, inside, edges)),
        np.append(inside, 1 - inside),
    )


def radial_hartree(edges: np.ndarray, masses: np.ndarray, dimension: int) -> float:
    """For two electrons.

    A ring repels a point at q times its radius by 2 K(q^2) / pi over that radius.
    """
    inside = np.append(0, np.cumsum(masses)) / masses.sum()
    middles = (edges[1:] + edges[:-1]) / 2
    shares = np.diff(inside)
    if dimension == 3:
        return float(4 * shares @ ((inside[1:] + inside[:-1]) / 2 / middles))
    # Over the ratio q, in place of the inner radius: the mean of F(q r) / r is integrated against
    # dK.
    used = shares > 1e-13
    steps = np.linspace(-16, 28, 881)
    ratios = special.expit(steps)
    rest = special.expit(-steps) * (1 + ratios)
    slopes = (
        2
        / np.pi
        * (special.ellipe(1 - rest) / rest - special.ellipkm1(rest))
        * special.expit(-steps)
    )
    enclosed = np.interp(middles[used], edges, inside)
    between = [
        (enclosed - np.interp(q * middles[used], edges, inside)) / middles[used] @ shares[used]
        for q in ratios
    ]
    return float(
        4 * (enclosed / middles[used] @ shares[used] + np.trapezoid(slopes * between, steps))
    )


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    dimension = (1, 1, 2, 1, 3, 2)[seed % 6]
    length = 10 ** rng.uniform(-3, 3)
    kinds = rng.choice(
        ["bell", "cusp", "tail", "jump", "kink", "pole", "shell"], rng.integers(1, 4)
    )
    centre = [
        float(f"{place:.5g}")
        for place in length * rng.normal(size=dimension) * 10 ** rng.uniform(-1, 1.5)
    ]
    terms = []
    parts = []
    for kind in kinds:
        shape = _shape(kind, dimension, rng)
        size = float(f"{length * 10 ** rng.uniform(-1, 1):.5g}")
        unit = masses_of(shape.profile, panels(shape.breaks), dimension).sum() * size**dimension
        height = float(f"{rng.uniform(0.2, 1) / unit:.5g}")
        if dimension == 1:  # Fragments, near and far.
            centre = [float(f"{centre[0] + length * rng.normal() * 10 ** rng.uniform(0, 2.5):.5g}")]
        offsets = [f"({axis}{-place:+})" for axis, place in zip("xyz", centre, strict=False)]
        distance = (
            f"abs{offsets[0]}"
            if dimension == 1
            else f"sqrt({'+'.join(f'{offset}**2' for offset in offsets)})"
        )
        terms.append(f"{height}*{shape.formula.format(s=f'({distance}/{size})')}")
        edges = size * panels(shape.breaks)
        parts.append(
            (
                centre[0],
                edges,
                height * size**dimension * masses_of(shape.profile, edges / size, dimension),
            )
        )
    formula = "+".join(terms)
    names = " ".join(kinds)
    if dimension == 1:
        electrons = int(rng.integers(2, 13))
        mirrored = [
            (at + np.append(-edges[:0:-1], edges), np.append(masses[::-1], masses))
            for at, edges, masses in parts
        ]
        return Case(formula, 1, electrons, line_energy(*_summed(mirrored), electrons), None, names)
    edges, masses = _summed([part[1:] for part in parts])
    return Case(
        formula,
        dimension,
        2,
        radial_energy(edges, masses),
        radial_hartree(edges, masses, dimension),
        names,
    )


def sphere(seed: int) -> tuple[Case, int]:
    """A formula in r with the exact values for two electrons, and a number from 3 to 30."""
    pair = case(6 * seed + 4)
    in_r = re.sub(r"sqrt\(\(x.*?\(z[^()]*\)\*\*2\)", "r", pair.formula)
    return replace(pair, formula=in_r), round(3 * 10 ** np.random.default_rng(seed).random())


def _summed(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    edges = np.unique(np.concatenate([own for own, _ in parts]))
    return edges, np.diff(
        sum(np.interp(edges, own, np.append(0, np.cumsum(masses))) for own, masses in parts)
    )


def faults(known: Case, continuum: object) -> list[str]:
    """The bounds that exclude their exact value."""
    brackets = {"V": (continuum.lower, known.energy, continuum.upper)}
    if known.hartree is not None:
        hartree = continuum.hartree_energy
        margin = continuum.hartree_error
        brackets["U"] = hartree - margin, known.hartree, hartree + margin
        brackets["W_inf"] = (
            continuum.w_inf_bounds[0],
            known.energy - known.hartree,
            continuum.w_inf_bounds[1],
        )
    return [
        f"{name} = {exact:.8g} is not within {lower} to {upper}"
        for name, (lower, exact, upper) in brackets.items()
        if not (lower is not None and upper is not None and lower <= exact <= upper)
    ]
