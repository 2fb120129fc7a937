"""One level of the smooth dual: the best potential in one basis, with its configurations.

A swarm of configurations cools in the potential u, each towards a minimum of its slack, which is
E - sum(u). Meanwhile u is steered, so that each function of its basis has the same integral over
the swarm as over the density. The swarm then ends as the cheapest mixture that has those moments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scelab.density.dual.basis import BasisField, SmoothBasis
from scelab.density.dual.layout import Layout
from scelab.density.dual.start import first_positions
from scelab.density.dual.steering import Steering, metric_of, repulsion_in
from scelab.density.dual.swarm import Pace, Swarm, matched, packed
from scelab.model.arrays import Array

HOT = 0.0015
"""A cooling starts at this temperature, in units of the repulsion between neighbours."""
COLD = 1 / 30
"""It falls to this share of its first temperature."""
QUENCH = 0.7
"""From this share of the steps onwards, the temperature is zero."""
MOMENTUM = 0.93
"""A step keeps this share of the last one, which carries a configuration along its soft modes."""
GENTLE_MOMENTUM = 0.6
"""Where the density has steps or voids that unsettle the swarm, it keeps only this share."""
RATE = 0.8
"""A step adds this many times the force divided by the stiffness."""
SETTLED = 0.75
"""The potential is averaged from this share of the steps onwards, since heat would deepen it."""
RELAXING_STEPS = 60
"""Configurations take this many steps to relax in a potential that is held fixed."""
RELAXING = Pace(momentum=0.8, rate=0.8)
"""This is their pace then."""


class Size(NamedTuple):
    """How fine a level is."""

    scattered: int
    """The basis has about this many spheres and bumps, which are scattered over the density."""
    knots: float
    """A centre has this many knots, times the square root of its number of electrons."""
    configurations: int
    """The swarm has this many configurations: a multiple of 16, and at first a power of two."""
    steps: int
    """The swarm cools in this many steps."""
    momentum: float = MOMENTUM
    """A step keeps this share of the last one."""
    hot: float = HOT
    """The cooling starts at this temperature."""


@dataclass(frozen=True, eq=False)
class Level:
    """A potential and its M configurations, in the units of their `layout`."""

    layout: Layout
    potential: BasisField
    island_means: Array
    """These (I) are the means of the potential over the density on each island."""
    positions: Array
    """These (M, N, 3) are the configurations, which have equal weights."""
    mobilities: Array
    """These (M, N) are one over each electron's stiffness. The loosest electron has the largest."""

    def slacks(self, positions: Array) -> Array:
        """Return E - sum(u) for each configuration of these positions (M, n, 3)."""
        each = repulsion_in(positions).values / 2 - self.potential(positions.reshape(-1, 3))
        return each.reshape(positions.shape[:2]).sum(axis=1)

    def relaxed(self, positions: Array, rng: np.random.Generator) -> Array:
        """Return positions (M, n, 3) after they have run downhill in the fixed potential."""
        layout = self.layout
        functions = packed(self.potential.basis, layout.walls(len(self.positions)))
        swarm = Swarm(functions, positions, layout.rule.dimension, rng)
        for _ in range(RELAXING_STEPS):
            swarm.step(self.potential.coefficients, RELAXING)
        return swarm.positions


def cooled(
    swarm: Swarm, basis: SmoothBasis, wanted: Array, guess: BasisField | None, size: Size
) -> Array:
    """Cool a swarm while steering its moments to the `wanted` (K), and return u's coefficients.

    The steering starts from a `guess` at u, if there is one.
    """
    swarm.restrain_tail()
    steering = Steering(metric_of(basis, swarm, guess))
    settled = []
    for step in range(size.steps):
        progress = step / size.steps
        temperature = size.hot * COLD ** (progress / QUENCH) if progress < QUENCH else 0.0
        moments = swarm.step(steering.coefficients, Pace(size.momentum, RATE, temperature))
        steering.answer(wanted - moments)
        if progress > SETTLED:
            settled.append(steering.steady)
    return np.mean(settled, axis=0)


def solve_level(
    layout: Layout, size: Size, coarser: Level | None, rng: np.random.Generator
) -> Level:
    """Return the level of this size. It starts from copies of a `coarser` one's configurations."""
    basis = layout.basis(size.scattered, size.knots, size.configurations)
    functions = packed(basis, layout.walls(size.configurations))

    if coarser:
        start = np.resize(coarser.positions, (size.configurations, layout.electrons, 3))
    else:
        start = first_positions(layout, size.configurations, rng)
    start = matched(start)
    # No force can bring an electron across a void, so each island keeps the charge that it has.
    held = layout.island_counts(start).mean(axis=0)
    means = layout.means_on_islands(functions)
    wanted = held @ means
    swarm = Swarm(functions, start, layout.rule.dimension, rng)
    coefficients = cooled(swarm, basis, wanted, coarser.potential if coarser else None, size)
    return Level(
        layout=layout,
        potential=BasisField(basis, coefficients),
        island_means=means @ coefficients,
        positions=swarm.positions,
        mobilities=swarm.mobilities,
    )
