"""Bracket a density at rising efforts, so that a run has a bracket however early it stops."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from scelab.charges.hartree import hartree_energy
from scelab.density.bracket import ROUGH_EFFORT, Attempt, DensityBracket, Potential, Proof
from scelab.density.methods import METHODS
from scelab.density.problem import DensityProblem
from scelab.estimates.continuum import Continuum, bounds_of
from scelab.estimates.potentials import resolution_cost
from scelab.model.progress import (
    BoundsCrossed,
    Callback,
    Reporter,
    Status,
    Stop,
    relative_gap,
    w_inf_gap,
)
from scelab.model.settings import Settings
from scelab.quadrature.adaptive import integrate
from scelab.results import Result
from scelab.runtime.clock import Clock, OutOfTime, deadline, rising_efforts
from scelab.runtime.threads import guarded
from scelab.sites.bounds import LowerBound, UpperBound
from scelab.strategy.density.persistence import Step, next_step

EFFORTS = (ROUGH_EFFORT, 0.04, 1.0)
"""About 1 s, 5 s and a minute."""
FINER = 3.0
"""Times the boxes, after bounds have crossed."""


def improve(
    bracket: DensityBracket,
    effort: float,
    clock: Clock,
    report: Reporter,
    only: type[Proof] | None = None,
) -> None:
    """One level.

    Bounds that cross show that an integral is wrong, so all are dropped and the quadrature refined.
    """
    for last in (False, True):
        try:
            return (
                _attempt(bracket, only, effort, clock, report)
                if only
                else _level(bracket, effort, clock, report)
            )
        except BoundsCrossed:
            density, only, effort = bracket.density, None, min(effort, EFFORTS[-1])
            bracket.start_over(density)
            report.history.clear()
            if last or density.source is None:
                bracket.crossed = True
                return None
            finer = integrate(density.source, FINER)
            bracket.start_over(
                replace(density, rule=finer.rule, quadrature=finer.quadrature, arrays=finer.arrays)
            )


def _attempt(
    bracket: DensityBracket, method: type[Proof], effort: float, clock: Clock, report: Reporter
) -> None:
    """Nothing more is expected of a method whose attempt gave no bound."""
    bound = None
    with report.turn_of(method.title), report.during(method.title):
        bound = method.improve(bracket, effort, clock)
    bracket.attempts.setdefault(method, []).append(
        Attempt(effort, math.nan if bound is None else bound, clock.elapsed)
    )


def _level(bracket: DensityBracket, effort: float, clock: Clock, report: Reporter) -> None:
    """Every method that applies, in its share of the time left."""
    methods = [method for method in METHODS if method.applies(bracket, effort)]
    for place, method in enumerate(methods):
        time_share = method.time_weight / sum(later.time_weight for later in methods[place:])
        _attempt(bracket, method, effort, clock.share(0.95 * time_share), report)
    _estimate_hartree(bracket, effort, report)


def _estimate_hartree(bracket: DensityBracket, effort: float, report: Reporter) -> None:
    if bracket.hartree is None or bracket.hartree.tolerance:
        with report.turn_of("Hartree energy"), report.during("Hartree energy"):
            misplaced = bracket.margins.misplaced
            bracket.hartree = hartree_energy(
                bracket.density, bracket.electrons, bracket.cost, misplaced, effort
            )


def _complete(bracket: DensityBracket, report: Reporter) -> None:
    """After an interruption, find roughly only what the first level had not got to."""
    for method in METHODS:
        has_bound = bracket.lower if issubclass(method, Potential) else bracket.upper
        if not has_bound and not bracket.crossed and method.applies(bracket, ROUGH_EFFORT):
            improve(bracket, ROUGH_EFFORT, Clock(), report, method)
    _estimate_hartree(bracket, ROUGH_EFFORT, report)


def gap_is_met(bracket: DensityBracket, settings: Settings) -> bool:
    lower, upper, *on_w_inf = bounds_of(bracket)
    gaps = (relative_gap(lower, upper), settings.gap), (w_inf_gap(*on_w_inf), settings.w_inf_gap)
    return any(gap is not None and wanted is not None and gap <= wanted for gap, wanted in gaps)


def refine(bracket: DensityBracket, settings: Settings, clock: Clock, report: Reporter) -> None:
    """Level by level up to the default effort.

    The first is finished, since no bracket at all is far worse.
    """
    efforts = (min(effort, max(bracket.density.full_effort, EFFORTS[0])) for effort in EFFORTS)
    try:
        for effort in rising_efforts(efforts, clock):
            with deadline(clock.remaining if bracket.upper else math.inf):
                improve(bracket, effort, clock, report)
            if bracket.crossed or gap_is_met(bracket, settings):
                break
    except OutOfTime:
        clock.cut_short()
    _finish(bracket, report)


def persist(bracket: DensityBracket, settings: Settings, clock: Clock, report: Reporter) -> Stop:
    """One method at a time, on whichever side has more to gain.

    To run out of time misses only a gap that was set.
    """
    own = Clock(clock.remaining)
    step = None
    with contextlib.suppress(OutOfTime), deadline(own.remaining):
        while not gap_is_met(bracket, settings) and isinstance(
            step := next_step(bracket, own.remaining), Step
        ):
            # How far the step goes was judged from the time that others took.
            clock.note_decision()
            improve(bracket, step.effort, own.share(0.95), report, step.method)
    stop = (
        Stop.MET
        if gap_is_met(bracket, settings)
        else step
        if isinstance(step, Stop)
        else Stop.NO_TIME
    )
    if stop is not Stop.MET:
        clock.note_decision()
    if stop is Stop.NO_TIME and settings.asks_for_gap:
        clock.cut_short()
    _finish(bracket, report)
    return stop


def _finish(bracket: DensityBracket, report: Reporter) -> None:
    density = bracket.density
    if bracket.lower and (density.shortfall is not None or not density.continuous):
        with report.turn_of("resolution"):
            bracket.resolution = resolution_cost(
                bracket.lower.potential, density, bracket.electrons
            )
    report("density")


def notes_on(bracket: DensityBracket) -> list[str]:
    """Why a bound is missing."""
    if bracket.crossed:
        return [
            "Warning: the density's bounds crossed, on a finer quadrature too. An integral is"
            " wrong, so there are none."
        ]
    notes = []
    if not any(
        issubclass(method, Potential) and method.applies(bracket, 1.0) for method in METHODS
    ):
        notes.append(
            "The density has no lower bound: beyond a line, none is proved for the"
            f" {bracket.cost.kind} cost."
        )
    if not bracket.integrable:
        notes.append(
            "The density has no upper bound: at this exponent, touching cells repel without limit."
        )
    elif bracket.upper is None:
        notes.append(
            "The density has no bracket, since no plan for it was found. Allow more time or points."
        )
    return notes


def solve_alone(problem: DensityProblem, settings: Settings, callback: Callback | None) -> Result:
    bracket = DensityBracket(
        problem.density, problem.electrons, problem.cost, np.random.default_rng(settings.seed)
    )
    clock = settings.start_clock()
    report = Reporter(clock, callback, lambda: (*bounds_of(bracket)[:2], *bounds_of(bracket)))
    stops = []

    def work() -> None:
        refine(bracket, settings, clock, report)
        if settings.persist and not (clock.ran_out or bracket.crossed):
            stops.append(persist(bracket, settings, clock, report).value)

    interrupted = guarded(Clock(), work)
    if interrupted and not (bracket.lower and bracket.upper):
        report.callback = None
        guarded(Clock(), lambda: _complete(bracket, report))
    continuum = Continuum.of(bracket)
    cells = problem.on_sites
    low, high = bounds_of(bracket)[:2]
    gap = relative_gap(low, high)
    lower = None
    upper = None
    if continuum and continuum.certificate and low is not None:
        lower = LowerBound(
            low, continuum.certificate.proof, continuum.certificate(cells.points), np.zeros(0), None
        )
    if continuum and continuum.plan and high is not None:
        upper = UpperBound(high, continuum.plan.proof, continuum.plan.on_cells(cells.sites))
    return Result(
        problem,
        settings,
        Status.of(gap, interrupted, clock.ran_out and not gap_is_met(bracket, settings)),
        low,
        high,
        clock.elapsed,
        lower,
        upper,
        roundings={upper.method: upper} if upper else {},
        history=tuple(report.history),
        notes=(*problem.density.notes, *notes_on(bracket), *stops, *report.failures),
        clock_decided=clock.decided,
        continuum=continuum,
    )
