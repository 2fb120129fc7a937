"""Bracket a density at rising efforts, so that a run has a bracket however early it stops."""

import math
from dataclasses import replace

import numpy as np

from scelab.core.progress import BoundsCrossed, Callback, Reporter, Status, relative_gap
from scelab.core.settings import Settings
from scelab.density.bounds import METHODS
from scelab.density.bracket import ROUGH_EFFORT, DensityBracket, Potential
from scelab.density.continuum import Continuum, bounds_of
from scelab.density.estimates import resolution_cost
from scelab.density.hartree import hartree_energy
from scelab.density.problem import DensityProblem
from scelab.density.quadrature import integrate
from scelab.runtime.clock import Clock, OutOfTime, deadline, rising_efforts
from scelab.runtime.threads import guarded
from scelab.sites.bounds import LowerBound, UpperBound
from scelab.strategy.results import Result

EFFORTS = (ROUGH_EFFORT, 0.04, 1.0)
"""About 1 s, 5 s and a minute."""
FINER = 3.0
"""Times the boxes, after bounds have crossed."""


def improve(bracket: DensityBracket, effort: float, clock: Clock, report: Reporter) -> None:
    """One level. Bounds that cross show that an integral is wrong, so all are dropped and the quadrature refined."""
    for last in (False, True):
        try:
            return _level(bracket, effort, clock, report)
        except BoundsCrossed:
            density = bracket.density
            bracket.start_over(density)
            report.history.clear()
            if last or density.source is None:
                bracket.crossed = True
                return None
            finer = integrate(density.source, FINER)
            bracket.start_over(replace(density, rule=finer.rule, quadrature=finer.quadrature, arrays=finer.arrays))


def _level(bracket: DensityBracket, effort: float, clock: Clock, report: Reporter) -> None:
    """Every method that applies, in its share of the time left."""
    methods = [method for method in METHODS if method.applies(bracket, effort)]
    for place, method in enumerate(methods):
        time_share = method.time_weight / sum(later.time_weight for later in methods[place:])
        with report.during(method.title):
            method.improve(bracket, effort, clock.share(0.95 * time_share))
    if bracket.hartree is None or bracket.hartree.tolerance:
        with report.during("Hartree energy"):
            misplaced = bracket.margins.misplaced
            bracket.hartree = hartree_energy(bracket.density, bracket.electrons, bracket.cost, misplaced, effort)


def refine(bracket: DensityBracket, gap: float, clock: Clock, report: Reporter) -> None:
    """Level by level, until the `gap` is met or the time is up. The first is finished, since none is far worse."""
    density = bracket.density
    try:
        for effort in rising_efforts((min(effort, max(density.full_effort, EFFORTS[0])) for effort in EFFORTS), clock):
            with deadline(clock.remaining if bracket.upper else math.inf):
                improve(bracket, effort, clock, report)
            if bracket.crossed or (relative_gap(*bounds_of(bracket)) or math.inf) <= gap:
                break
    except OutOfTime:
        clock.cut_short()
    if bracket.lower and (density.shortfall is not None or not density.continuous):
        bracket.resolution = resolution_cost(bracket.lower.potential, density, bracket.electrons)
    report("density")


def notes_on(bracket: DensityBracket) -> list[str]:
    """Why a bound is missing."""
    if bracket.crossed:
        return [
            "Warning: the density's bounds crossed, on a finer quadrature too. An integral is wrong, so there are none."
        ]
    notes = []
    if not any(issubclass(method, Potential) and method.applies(bracket, 1.0) for method in METHODS):
        notes.append(f"The density has no lower bound: beyond a line, none is proved for the {bracket.cost.kind} cost.")
    if not bracket.integrable:
        notes.append("The density has no upper bound: at this exponent, touching cells repel without limit.")
    elif bracket.upper is None:
        notes.append("The density has no bracket, since no plan for it was found. Allow more time or points.")
    return notes


def solve_alone(problem: DensityProblem, settings: Settings, callback: Callback | None) -> Result:
    bracket = DensityBracket(problem.density, problem.electrons, problem.cost, np.random.default_rng(settings.seed))
    clock = Clock(settings.time_limit)
    report = Reporter(clock, callback, lambda: 2 * bounds_of(bracket))
    interrupted = guarded(Clock(), lambda: refine(bracket, settings.gap, clock, report))
    if interrupted and not (bracket.lower and bracket.upper):
        report.callback = None
        guarded(Clock(), lambda: improve(bracket, ROUGH_EFFORT, Clock(), report))
    continuum, cells, (low, high) = Continuum.of(bracket), problem.on_sites, bounds_of(bracket)
    gap, lower, upper = relative_gap(low, high), None, None
    if continuum and continuum.certificate and low is not None:
        lower = LowerBound(low, continuum.certificate.proof, continuum.certificate(cells.points), np.zeros(0), None)
    if continuum and continuum.plan and high is not None:
        upper = UpperBound(high, continuum.plan.proof, continuum.plan.on_cells(cells.sites))
    return Result(
        problem,
        settings,
        Status.of(gap, interrupted, clock.ran_out and (gap or math.inf) > settings.gap),
        low,
        high,
        clock.elapsed,
        lower,
        upper,
        roundings={upper.method: upper} if upper else {},
        history=tuple(report.history),
        notes=(*problem.density.notes, *notes_on(bracket)),
        continuum=continuum,
    )
