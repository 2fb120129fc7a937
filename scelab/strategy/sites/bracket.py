"""The state of a run: the best bounds so far, which the methods may only improve."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scelab.density.bracket import DensityBracket
from scelab.estimates.continuum import Continuum, bounds_of
from scelab.model.arrays import LARGEST, Array
from scelab.model.progress import Callback, Reporter, Status, relative_gap, require_ordered
from scelab.model.settings import Settings
from scelab.results import Result
from scelab.sites.bounds import LowerBound, Relaxed, UpperBound
from scelab.sites.certificates import Certificate, PairCertificate
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems import Problem

SAMPLED_ELECTRONS = 20_000
"""Enough of a plan to tell the typical cost of a pair."""
Gains = Iterator[float]
"""A method at work.

Each turn yields its expected gain: how much further it expects to narrow the bracket.
"""


@dataclass
class Task:
    method: str
    gains: Gains
    least_turns: int
    expected_gain: float = math.inf
    seconds: float = 1e-9
    """This is the work that it has done, in seconds on the reference machine."""
    turns: int = 0


class Bracket:
    """Each bound is replaced in one assignment, together with its proof, so an interruption leaves
    it whole.
    """

    def __init__(self, problem: Problem, settings: Settings, callback: Callback | None) -> None:
        self.given = self.problem = problem
        self.settings = settings
        self.clock = settings.start_clock()
        self.report = Reporter(self.clock, callback, self._bounds)
        self.rng = np.random.default_rng(settings.seed)
        self.lower: LowerBound | None = None
        self.upper: UpperBound | None = None
        self.relaxations: dict[str, Relaxed] = {}
        self.roundings: dict[str, UpperBound] = {}
        self.notes = [*problem.notes, *problem.cost.notes]
        self.density: DensityBracket | None = None
        self.tasks: list[Task] = []
        self.persistence = 1.0
        """Times the default patience."""
        self.start = self.typical = self.latest = problem.first_plan()
        self.unit = 1.0
        """The typical cost of a pair in a good configuration, which sets the scale for every
        method.
        """

    def work_on(self, problem: Problem) -> None:
        """The given problem, perhaps under a cap on its costs."""
        self.problem = problem
        self.tasks = []
        self.measure_unit(self.latest if self.latest is not self.start else self.typical)

    def measure_unit(self, plan: Plan) -> None:
        problem = self.problem
        stride = 1 + plan.configurations.size // SAMPLED_ELECTRONS
        rows = plan.configurations[::stride]
        weights = plan.weights[::stride]
        total = 0.0
        for slot in range(1, problem.electrons):
            pairs = np.abs(problem.cost.of_pairs(problem.points, rows[:, :slot], rows[:, [slot]]))
            total += (
                np.minimum(pairs, problem.cap / 100 if problem.capped else np.inf).sum(axis=1)
                @ weights
            )
        typical = float(total / weights.sum()) / math.comb(problem.electrons, 2)
        self.unit = max(typical, 1e-12 * min(max(map(abs, problem.cost_range)), problem.cap)) or 1.0

    @property
    def width(self) -> float:
        return self.upper.value - self.lower.value if self.lower and self.upper else math.inf

    def closed_by(self, lower: float | None) -> bool:
        gap = relative_gap(lower, self.upper.value if self.upper else None)
        return gap is not None and gap <= self.settings.gap

    @property
    def closed(self) -> bool:
        return self.closed_by(self.lower.value if self.lower else None)

    def finished(self) -> bool:
        return self.closed or self.clock.expired()

    def _bounds(self) -> tuple[float | None, ...]:
        return (
            self.lower.value if self.lower else None,
            self.upper.value if self.upper else None,
            *bounds_of(self.density),
        )

    def offer_potential(
        self,
        method: str,
        potential: Array,
        certificate: Certificate,
        multipliers: Array | None = None,
    ) -> float:
        """Returns the potential's own bound."""
        value = -math.inf
        if np.abs(potential).max() < LARGEST:
            value, multipliers = self.problem.lower_bound(potential, multipliers)
            if math.isfinite(value) and (self.lower is None or value > self.lower.value):
                require_ordered(value, self.upper.value if self.upper else None)
                self.lower = LowerBound(float(value), method, potential, multipliers, certificate)
        self.report(method)
        return value

    def offer_relaxed(self, state: Relaxed) -> None:
        potential = state.certificate.potential(self.problem.electrons)
        value = self.offer_potential(state.method, potential, state.certificate, state.multipliers)
        if math.isfinite(value):
            self.relaxations[state.method] = replace(state, value=float(value))

    def offer_plan(
        self, method: str, plan: Plan, orbitals: Orbitals | None = None, note: str = ""
    ) -> float:
        """Returns the plan's own energy.

        Each method's best plan is kept, even where another method did better.
        """
        self.latest = plan
        bound = UpperBound(
            float(self.problem.upper_bound(plan, orbitals)), method, plan, orbitals, note
        )
        if abs(bound.value) < LARGEST**2 and self.settings.rounding != "none":
            require_ordered(self.lower.value if self.lower else None, bound.value)
            if method not in self.roundings or bound.value < self.roundings[method].value:
                self.roundings[method] = bound
            if self.upper is None or bound.value < self.upper.value:
                self.upper = bound
        self.report(method)
        return bound.value

    def offer_pairs(self, certificate: PairCertificate) -> None:
        self.offer_potential(
            "pair-minimum", certificate.potential(self.problem.electrons), certificate
        )

    def offer_floors(self) -> None:
        self.offer_pairs(PairCertificate.instant(self.problem.cost.floors(self.problem.points)))

    def offer_start(self) -> None:
        self.offer_plan("comb", self.start, self.problem.orbitals_for(self.start))

    def _continuum(self) -> Continuum | None:
        """Where every point became a site, the sites' own plan is the best estimate."""
        own = Continuum.of(self.density)
        density = self.given.density
        if (
            not (density and self.upper)
            or density.continuous
            or len(density.rule.masses) > self.given.sites
        ):
            return own
        own = own or Continuum(0.0, 0.0, None)
        low = -math.inf if own.lower is None else own.lower
        high = math.inf if own.upper is None else own.upper
        estimate = min(max(self.upper.value, low), high)
        return replace(
            own, estimate=estimate, error=min(self.width, estimate - low, high - estimate)
        )

    def result(self, interrupted: bool) -> Result:
        lower, upper = self._bounds()[:2]
        return Result(
            self.given,
            self.settings,
            Status.of(
                relative_gap(lower, upper), interrupted, self.clock.ran_out and not self.closed
            ),
            lower,
            upper,
            self.clock.elapsed,
            self.lower,
            self.upper,
            dict(self.relaxations),
            dict(self.roundings),
            tuple(self.report.history),
            (*self.notes, *self.report.failures),
            self._continuum(),
            clock_decided=self.clock.decided,
        )
