"""The best bounds so far for one density, and the methods that improve them at a given effort."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from scelab.core.annealing import Annealer
from scelab.core.arrays import Array
from scelab.core.cells import cut
from scelab.core.costs import Cost
from scelab.core.progress import require_ordered
from scelab.core.rules import LEAST_MARGIN, Rules
from scelab.density.bounds.comotion import LinePotential
from scelab.density.bounds.mesh import MeshPotential, repaired
from scelab.density.bounds.product import ProductPlan, point_repulsion, repulsion
from scelab.density.bounds.smeared import SmearedPotential, smeared_potential
from scelab.density.continuum import Continuum, Potential
from scelab.density.hartree import hartree_energy
from scelab.density.lengths import Survey
from scelab.density.octree import Grading
from scelab.density.smooth import Basis, Response, Smooth, train
from scelab.runtime.clock import Clock

POTENTIALS: dict[str, Any] = {kind.proof: kind for kind in (LinePotential, MeshPotential, SmearedPotential)}

# The sizes at full effort, in 3D. Lower dimensions need fewer.
CELLS, OFFERS = 420_000, 6e7
"""At most this many cells, and this many moves on the last level."""
FUNCTIONS, PAIR_FUNCTIONS, ROUNDS = 448, 320, 12
VERTICES, PAIR_VERTICES, STORED_NUMBERS = 190_000, 290_000, 6.5e6
GAUSSIANS = 2800
MESH_UP_TO, SMEARED_FROM = 20, 14
"""Electrons. Between the two, both lower bounds are tried."""


@dataclass
class DensityBounds:
    """Each method takes an `effort` up to 1, to which its time is roughly proportional."""

    rules: Rules
    electrons: int
    cost: Cost
    rng: np.random.Generator
    hartree: tuple[float, float] | None = None
    """U and its margin."""
    atoms: Array | None = None
    lower: tuple[float, Potential] | None = None
    upper: tuple[float, float, ProductPlan] | None = None
    """The bound, what finer cells would still gain, and the plan."""
    unit: float = 1.0
    """The typical cost of a pair, once there is a plan."""
    smooth: Smooth | None = field(default=None, repr=False)

    @property
    def dimension(self) -> int:
        return self.rules[0].dimension

    @property
    def on_convex_line(self) -> bool:
        return self.dimension == 1 and self.cost.convex

    @property
    def coulomb_like(self) -> bool:
        """Whether the cost is 1/d, softened or not."""
        return (self.cost.exponent or 1) == 1 and not self.cost.screening

    @property
    def smearable(self) -> bool:
        return self.dimension == 3 and self.coulomb_like and not self.cost.softening

    @property
    def integrable(self) -> bool:
        """Whether cells that touch repel by a finite amount, or else never touch."""
        return self.on_convex_line or bool(self.cost.softening) or (self.cost.exponent or 1) < self.dimension

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self.rules[0], self.electrons)

    def plan(self, effort: float, clock: Clock) -> None:
        electrons, (seen, unseen) = self.electrons, self.rules
        effort *= (
            8.0 ** (self.dimension - 3) * (4 if self.dimension == 1 else 1) * (1.5 if electrons > MESH_UP_TO else 1)
        )
        halvings = max(6, int(np.log2(CELLS * effort / electrons)))
        halves = cut(seen, electrons, halvings + 1, listed=seen is unseen)
        other = halves if seen is unseen else cut(unseen, electrons, halvings + 1, halves.axes)
        cells, energies = halves.merged(), []
        if self.on_convex_line:
            levels: Iterable[Array] = (
                np.arange(electrons << level, dtype=np.int32).reshape(electrons, -1).T.copy()
                for level in range(4, halvings + 1)
            )
        else:
            spots = len(seen.masses) if seen is unseen else len(cells.axes)
            annealer = Annealer(cells.means, self.dimension, electrons, self.cost, spots)
            levels = annealer.levels(OFFERS * effort * np.clip(electrons / 6, 0.7, 2), clock, self.rng)
        for level, configurations in enumerate(levels, 4):
            energies.append(repulsion(halves.merged(halvings + 1 - level), configurations, self.cost))
        plan = ProductPlan.of(halves.axes, configurations, cells.means[:, : self.dimension], self.rng)
        if halves.parts is None:
            value, margin = plan.energy(halves, other, self.cost)
        else:
            value = point_repulsion(halves.parts, configurations, self.cost, float(seen.halves.max()))
            margin = 3 * LEAST_MARGIN * value
        if math.isfinite(value + margin) and (self.upper is None or value + margin < self.upper[0]):
            self.unit = value / math.comb(electrons, 2)
            # Each halving leaves about 2^(-2/d) of the excess, so the last two tell what is still to come.
            energies = np.nan_to_num(energies, nan=value, posinf=value).tolist()
            to_come = abs(energies[-3] - energies[-1]) / (2 ** (4 / max(self.dimension, 2)) - 1)
            self._accept(self.lower, (value + margin, 1.2 * to_come + margin, plan))

    def line(self, effort: float, clock: Clock) -> None:
        halvings = max(3, int(np.log2(CELLS * effort / 16 / self.electrons)))
        self.offer(LinePotential.of(self.rules[0], self.electrons, self.cost, halvings))

    def smeared(self, effort: float, clock: Clock) -> None:
        count, steps = int(GAUSSIANS * effort**0.5), round(4 + 16 * effort**0.5)
        self.offer(smeared_potential(self.rules[0], self.electrons, count, steps, clock.share(0.5)))

    def train(self, effort: float, clock: Clock, respond: Callable[[Basis], Response] | None = None) -> Smooth:
        most = PAIR_FUNCTIONS if self.electrons == 2 else FUNCTIONS
        functions = max(int(most * effort**0.4 * 0.6 ** (3 - self.dimension)), 32, 3 * self.electrons)
        rounds = round(ROUNDS * (0.4 + 0.6 * effort**0.5))
        earlier = self.smooth if respond else None
        self.smooth = train(self.survey, self.cost, self.unit, functions, rounds, clock, self.rng, earlier, respond)
        return self.smooth

    def mesh(self, effort: float, clock: Clock, smooth: Smooth | None = None) -> MeshPotential | None:
        smooth = smooth or self.train(effort, clock.share(0.45))
        most = PAIR_VERTICES if self.electrons == 2 else min(VERTICES, STORED_NUMBERS / smooth.coefficients.shape[1])
        mesh = Grading(self.survey).mesh(int(most * effort**0.5 * 0.3 ** (3 - self.dimension)))
        potential = repaired(smooth, mesh, self.electrons, self.cost.softening or 0.0, clock.share(0.9))
        if potential:
            self.offer(potential)
        return potential

    def measure_hartree(self, effort: float, clock: Clock) -> None:
        if self.hartree is None or self.hartree[1] > 1e-8 * self.hartree[0]:
            self.hartree = hartree_energy(self.rules, self.electrons, self.cost, effort)

    def offer(self, potential: Potential) -> None:
        """Its integral on the unseen rule, less the difference from the other."""
        if (rule := self.rules[0]) is self.rules[1]:  # Bare points are their own nodes.
            seen = unseen = float(potential(rule.centres) @ rule.shares)
        else:
            seen, unseen = potential.integrals(self.rules)
        value = self.electrons * (unseen - abs(unseen - seen) - LEAST_MARGIN * abs(unseen))
        if math.isfinite(value) and (self.lower is None or value > self.lower[0]):
            self._accept((value, potential), self.upper)

    def _accept(self, lower: tuple[float, Potential] | None, upper: tuple[float, float, ProductPlan] | None) -> None:
        require_ordered(lower[0] if lower else None, upper[0] if upper else None)
        self.lower, self.upper = lower, upper

    def result(self, resolution: float | None = None) -> Continuum | None:
        if self.upper is None:
            return None
        (upper, error, plan), (lower, potential) = self.upper, self.lower or (None, None)
        if lower is not None:
            error = max(error, 0.1 * (upper - lower)) if self.rules[0] is self.rules[1] else error
            error = 0.4999 * (upper - lower) if self.on_convex_line else min(error, 0.4999 * (upper - lower))
        hartree, margin = self.hartree or (None, None)
        proved = (upper, plan) if self.integrable else (None, None)
        return Continuum(
            upper - error,
            error,
            hartree,
            lower,
            proved[0],
            margin,
            resolution,
            potential,
            proved[1],
            self.rules,
            self.atoms,
        )
