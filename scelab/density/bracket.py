"""The best bounds so far for one density, and the questions that every way of improving them
answers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scelab.charges.hartree import Hartree
from scelab.density.lower.mesh.smooth import Smooth
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.progress import require_ordered
from scelab.model.rules import LEAST_MARGIN, BoxMeans, Rule
from scelab.quadrature.lengths import LocalLengths
from scelab.quadrature.margins import SAFETY, Margins, margins_of
from scelab.runtime.clock import Clock
from scelab.sites.certificates import Certificate
from scelab.sites.plans import Plan
from scelab.sites.problems.base import Problem

FAR = 1e40
"""Bohr. Outside every box, where the mass that was left out may lie."""
ROUGH_EFFORT = 0.002
"""About a second's work. Only methods that are useful in that time apply."""


class Proof(ABC):
    """A way to bound a density.

    An instance is the proof of one bound, and its fields are what a run stores.
    """

    proof: ClassVar[str]
    """Its name in result.json, and in `check.space.PROOFS`."""
    title: ClassVar[str]
    """Its name while it works."""
    description: ClassVar[str]
    time_weight: ClassVar[float] = 1.0
    """The methods of a level share its time in proportion to this."""
    order: ClassVar[float] = 0.5
    """What it loses against its own limit falls as this power of the effort."""

    @classmethod
    def applies(cls, bracket: "DensityBracket", effort: float) -> bool:
        """The default effort is 1. A proof that serves only sites, or older runs, never applies."""
        return False

    @classmethod
    def improve(cls, bracket: "DensityBracket", effort: float, clock: Clock) -> float | None:
        """Offer the bracket a proof, and return its own bound.

        The time should be roughly proportional to `effort`.
        """
        raise NotImplementedError

    @classmethod
    def for_sites(
        cls, bracket: "DensityBracket", sites: Problem, clock: Clock
    ) -> tuple[str, Array, Certificate] | None:
        """For point masses on many `sites`: a name, a feasible potential on them and its
        certificate, if it has one.
        """
        return None

    @abstractmethod
    def arrays(self) -> dict[str, Array]: ...

    @classmethod
    @abstractmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> Any: ...


class Potential(Proof):
    """A function u with sum of u(x_i) <= E(x_1, ..., x_N) wherever the electrons are."""

    slow: ClassVar[bool] = False
    """Whether pictures should interpolate it."""

    @abstractmethod
    def __call__(self, points: Array) -> Array: ...

    def box_means(self, rule: Rule) -> BoxMeans:
        """With each brick as a box."""
        self(rule.centres[:1])  # Whatever it caches is made once, before the threads need it.
        means = rule.means(self, 3)
        return BoxMeans(rule.shares, means, np.abs(means - rule.means(self, 2)))


class Mixture(Proof):
    """A plan whose marginal is the density.

    `examples` (K, N, d) are typical positions, for pictures.
    """

    examples: Array

    @abstractmethod
    def sample(self, rule: Rule, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def on_cells(self, count: int) -> Plan:
        """The plan on the `count` first cells of its tree."""

    @abstractmethod
    def centroids(self, rule: Rule) -> tuple[Array, Array]:
        """Points (P, 3) of equal mass, with neighbours together, and configurations (M, N) that
        hold each once.
        """


class Lower(NamedTuple):
    value: float
    potential: Potential


class Upper(NamedTuple):
    value: float
    plan: Mixture
    excess: float
    """An estimate of what finer plans would still gain."""


class Attempt(NamedTuple):
    effort: float
    bound: float
    seconds: float


@dataclass
class DensityBracket:
    """Each bound is replaced in one assignment, together with its proof, so an interruption leaves
    it whole.
    """

    density: Density
    electrons: int
    cost: Cost
    rng: np.random.Generator
    lower: Lower | None = None
    upper: Upper | None = None
    hartree: Hartree | None = None
    resolution: float | None = None
    unit: float = 1.0
    """The typical cost of a pair, once there is a plan."""
    guess: Smooth | None = field(default=None, repr=False)
    """A smooth certificate that has been trained for this density already."""
    attempts: dict[type[Proof], list[Attempt]] = field(default_factory=dict, repr=False)
    crossed: bool = False
    """Whether bounds have crossed even on a finer quadrature, so that there are none."""

    def __post_init__(self) -> None:
        if (exact := self.density.hartree_energy) and self.cost.kind == "coulomb":
            self.hartree = Hartree(exact, 1e-9 * exact)

    @property
    def on_convex_line(self) -> bool:
        return self.density.dimension == 1 and self.cost.convex

    @property
    def obeys_newton(self) -> bool:
        """Whether the cost is the bare Coulomb one, in 3D."""
        return self.density.dimension == 3 and self.cost.coulomb_like and not self.cost.softening

    @property
    def integrable(self) -> bool:
        """Whether cells that touch repel by a finite amount, or else never touch."""
        return (
            self.on_convex_line
            or bool(self.cost.softening)
            or (self.cost.exponent or 1) < self.density.dimension
        )

    @cached_property
    def lengths(self) -> LocalLengths:
        return LocalLengths.of(self.density, self.electrons)

    @cached_property
    def margins(self) -> Margins:
        return margins_of(self.density, self.electrons, self.cost)

    def start_over(self, density: Density) -> None:
        self.density = density
        self.lower = None
        self.upper = None
        self.attempts = {}
        for cached in ("lengths", "margins"):
            vars(self).pop(cached, None)

    def offer_plan(self, plan: Mixture, value: float, excess: float) -> float:
        """Its own bound. `value` bounds the plan's energy on the quadrature rule."""
        margin = self.electrons * self.margins.misplaced * self.margins.price + LEAST_MARGIN * value
        if math.isfinite(value + margin) and (
            self.upper is None or value + margin < self.upper.value
        ):
            require_ordered(self.lower.value if self.lower else None, value + margin)
            self.upper, self.unit = (
                Upper(value + margin, plan, excess + margin),
                value / math.comb(self.electrons, 2),
            )
        return value + margin

    def offer_potential(self, potential: Potential, on_boxes: BoxMeans | None = None) -> float:
        """Its own bound: its integral, less the boxes' errors in size, and the misplaced mass at
        the worst price.
        """
        rule = self.density.rule
        if self.density.continuous:
            shares, means, errors = on_boxes or potential.box_means(rule)
            mean = float(shares @ means)
            far = potential(np.full((1, rule.dimension), FAR))
            worst = np.abs(np.append(means, far) - mean).max()
            margin = SAFETY * float(shares @ errors + self.margins.misplaced * worst)
        else:
            mean = float(potential(rule.centres) @ rule.shares)
            margin = 0.0
        value = self.electrons * (mean - margin - LEAST_MARGIN * abs(mean))
        if math.isfinite(value) and (self.lower is None or value > self.lower.value):
            require_ordered(value, self.upper.value if self.upper else None)
            self.lower = Lower(value, potential)
        return value
