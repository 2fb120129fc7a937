"""The state of a run: the best bounds so far, which the methods may only improve."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scelab.model.arrays import Array
from scelab.model.certificates import Certificate, PairCertificate
from scelab.model.clock import Clock
from scelab.model.kinetic import Orbitals
from scelab.model.plans import Plan
from scelab.model.problems import Energy, Problem, Transport
from scelab.model.results import (
    OPTIMAL_GAP,
    Continuum,
    LowerBound,
    Progress,
    Relaxed,
    Result,
    Status,
    UpperBound,
    relative_gap,
)
from scelab.model.settings import Settings
from scelab.model.sites import spatial_order
from scelab.rounding.comb import comb

Callback = Callable[[Progress], None]


class Bracket:
    """Each bound is replaced in one assignment, together with its proof, so an interruption leaves it whole."""

    def __init__(self, problem: Problem, settings: Settings, callback: Callback | None) -> None:
        self.problem, self.settings, self.callback = problem, settings, callback
        self.clock = Clock(settings.time_limit)
        self.rng = np.random.default_rng(settings.seed)
        self.lower: LowerBound | None = None
        self.upper: UpperBound | None = None
        self.relaxations: dict[str, Relaxed] = {}
        self.roundings: dict[str, UpperBound] = {}
        self.history: list[Progress] = []
        self.notes: list[str] = []
        self.continuum: Continuum | None = None
        self.start = first_plan(problem)
        self.unit = 1.0
        """The typical cost of a pair in a good configuration, which sets the scale for every method."""

    def measure_unit(self, plan: Plan) -> None:
        cost, some = self.problem.pair_cost, slice(None, None, 1 + len(plan.weights) // 2000)
        rows, weights = plan.configurations[some], plan.weights[some]
        total = sum(np.abs(cost[rows, rows[:, [slot]]]).sum(axis=1) @ weights for slot in range(rows.shape[1]))
        typical = float(total / weights.sum()) / (rows.shape[1] * (rows.shape[1] - 1))
        self.unit = max(typical, 1e-12 * max(map(abs, self.problem.cost_range))) or 1.0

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

    def report(self, method: str) -> None:
        bounds = (bound.value if bound else None for bound in (self.lower, self.upper))
        progress = Progress(self.clock.elapsed, method, *bounds)
        if not self.history or replace(self.history[-1], seconds=progress.seconds) != progress:
            self.history.append(progress)
        if self.callback:
            self.callback(progress)

    def offer_potential(
        self, method: str, potential: Array, certificate: Certificate, bound: tuple[float, Array] | None = None
    ) -> None:
        value, multipliers = bound or self.problem.lower_bound(potential)
        if math.isfinite(value) and (self.lower is None or value > self.lower.value):
            self.lower = LowerBound(float(value), method, potential, multipliers, certificate)
        self.report(method)

    def offer_relaxed(self, state: Relaxed) -> None:
        self.relaxations[state.method] = state
        potential = state.certificate.potential(self.problem.electrons)
        self.offer_potential(state.method, potential, state.certificate, (state.value, state.multipliers))

    def offer_plan(self, method: str, plan: Plan, orbitals: Orbitals | None = None, note: str = "") -> float:
        """Returns the plan's own energy. Each method's best plan is kept, even where another method did better."""
        bound = UpperBound(float(self.problem.upper_bound(plan, orbitals)), method, plan, orbitals, note)
        if math.isfinite(bound.value) and self.settings.rounding != "none":
            if method not in self.roundings or bound.value < self.roundings[method].value:
                self.roundings[method] = bound
            if self.upper is None or bound.value < self.upper.value:
                self.upper = bound
        self.report(method)
        return bound.value

    def offer_plain(self) -> None:
        """The lower bound that needs no solver."""
        plain = PairCertificate.plain(self.problem.pair_cost, self.problem.electrons)
        self.offer_potential("pair-minimum", plain.potential(self.problem.electrons), plain)

    def offer_start(self) -> None:
        """The plan that needs no solver. With kinetic energy, each of its sites is an orbital."""
        orbitals = None
        if isinstance(self.problem, Energy) and self.problem.kinetic:
            occupation = self.start.occupation(self.problem.sites)
            used = np.flatnonzero(occupation)
            orbitals = Orbitals((np.arange(self.problem.sites)[:, None] == used).astype(float), occupation[used])
        self.offer_plan("comb", self.start, orbitals)

    def result(self, interrupted: bool) -> Result:
        gap = relative_gap(*(bound.value if bound else None for bound in (self.lower, self.upper)))
        if interrupted:
            status = Status.INTERRUPTED
        elif gap is not None and gap <= OPTIMAL_GAP:
            status = Status.OPTIMAL
        else:
            status = Status.TIME_LIMIT if self.clock.ran_out and not self.closed else Status.CONVERGED
        bounds = self.lower, self.upper, self.clock.elapsed, dict(self.relaxations), dict(self.roundings)
        return Result(self.problem, self.settings, status, *bounds, (*self.history,), (*self.notes,), self.continuum)


def first_plan(problem: Problem) -> Plan:
    if isinstance(problem, Energy):
        occupation = problem.constraints.cheapest(problem.external)[0]
    elif isinstance(problem, Transport):
        occupation = problem.occupation
    return comb(occupation, problem.electrons, spatial_order(problem.points))
