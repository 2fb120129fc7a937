"""Runs a site problem's steps to their end, the time limit or Ctrl-C, and returns what has been
proved.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from scelab.errors import InputError
from scelab.model.progress import Callback, Status, Stop
from scelab.model.roundings import ROUNDINGS
from scelab.model.settings import Settings
from scelab.results import Result
from scelab.runtime.children import ChildDied
from scelab.runtime.clock import GRACE_SECONDS, Clock, OutOfTime, deadline
from scelab.runtime.threads import guarded
from scelab.sites.bounds import UpperBound
from scelab.sites.problems import Problem
from scelab.sites.problems.steps import Step, require_applicable
from scelab.strategy.density.solve import persist
from scelab.strategy.sites.actions import ACTIONS
from scelab.strategy.sites.bracket import Bracket
from scelab.strategy.sites.caps import rising_caps

PERSISTENCE = 8.0, 64.0, 512.0
"""A run that is asked to persist repeats its open-ended steps with so many times the patience."""
OPEN_ENDED = ("schedule", "improve", "prove", "lift")


def _persist(bracket: Bracket, steps: list[Step], take: Callable[[Step], None]) -> None:
    """A density's bracket goes first, with half the time.

    To run out of time misses only a gap that was set.
    """
    settings = bracket.settings
    clock = bracket.clock
    stop = Stop.NO_TIME
    if bracket.density and not bracket.density.crossed:
        own = Clock(clock.remaining / (1 if bracket.closed else 2))
        bracket.notes.append(
            f"The density: {persist(bracket.density, settings, own, bracket.report)}"
        )
        clock.decided |= own.decided
    if bracket.closed or not settings.tightens:
        return
    with contextlib.suppress(OutOfTime):
        for bracket.persistence in PERSISTENCE:
            for step in steps:
                if step.action in OPEN_ENDED and not bracket.finished():
                    take(step)
        stop = Stop.MET if bracket.closed else Stop.NO_TIME if clock.ran_out else Stop.NO_GAIN
    clock.ran_out = stop is Stop.NO_TIME and settings.asks_for_gap
    if settings.asks_for_gap or not bracket.closed:
        bracket.notes.append(stop.value)


def _execute(bracket: Bracket, steps: list[Step], persists: bool = False) -> Result:
    def take(step: Step) -> None:
        try:
            with bracket.report.turn_of(str(step)):
                ACTIONS[step.action](bracket, step.method, bracket.clock.share(step.time_share))
        except ChildDied as death:
            deaths.add(str(death))

    def work() -> None:
        for _ in rising_caps(bracket):
            for step in steps:
                take(step)
        if persists and not (bracket.clock.ran_out or deaths):
            _persist(bracket, steps, take)

    deaths: set[str] = set()
    interrupted = guarded(bracket.clock, work)
    bracket.notes += deaths
    if interrupted:
        bracket.report.callback = None
    with contextlib.suppress(OutOfTime, KeyboardInterrupt, ChildDied), deadline(GRACE_SECONDS):
        if bracket.upper is None:
            bracket.offer_start()
        if bracket.lower is None:
            bracket.offer_floors()
    return bracket.result(interrupted or (bool(deaths) and not bracket.closed))


def solve_sites(problem: Problem, settings: Settings, callback: Callback | None) -> Result:
    """The queue gets the last word, since a narrower bracket may have made it worth taking up
    again.
    """
    return _execute(
        Bracket(problem, settings, callback),
        [*problem.steps(settings), Step("schedule")],
        bool(settings.persist),
    )


def round_again(
    earlier: Result, settings: Settings, callback: Callback | None
) -> tuple[Result, UpperBound | None, Status]:
    """Apply `settings.rounding` to a stored relaxation. No bound of `earlier` gets worse.

    Returns the updated result, the method's own bound, and how the method stopped.
    """
    require_applicable(earlier.problem.on_sites, settings)
    needed = ROUNDINGS[settings.rounding].relaxation
    if needed and needed not in earlier.relaxations:
        raise InputError(
            f"`{settings.rounding}` rounds {needed}, which this run did not solve. "
            f"Solve again with `--set relaxation={needed}`."
        )
    if earlier.problem is not earlier.problem.on_sites:  # A density's cells have yet to be solved.
        cells = replace(earlier.problem.on_sites, source=None)
        solved = solve_sites(cells, replace(settings, rounding="auto"), callback)
        kept = {name: getattr(earlier, name) for name in ("settings", "continuum", "notes")}
        earlier = replace(solved, seconds=earlier.seconds + solved.seconds, **kept)
        if solved.status == Status.INTERRUPTED:
            return earlier, None, solved.status
    bracket = Bracket(earlier.problem, settings, callback)
    bracket.lower, bracket.relaxations = earlier.lower, dict(earlier.relaxations)
    bracket.typical = earlier.plan or bracket.start
    # The method starts without the earlier plans, so that what it records is its own result.
    new = _execute(bracket, [Step("round", settings.rounding)])
    roundings = dict(earlier.roundings)
    for method, bound in new.roundings.items():
        if method not in roundings or bound.value < roundings[method].value:
            roundings[method] = bound
    bracket.upper = min(roundings.values(), key=lambda bound: bound.value, default=None)
    if (
        earlier.upper
        and bracket.upper
        and math.isclose(earlier.upper.value, bracket.upper.value, rel_tol=1e-10)
    ):
        bracket.upper = roundings[earlier.upper.method]  # A tie leaves the credit where it was.
    status = bracket.result(new.status == Status.INTERRUPTED).status
    if status == Status.CONVERGED and earlier.status != Status.OPTIMAL:
        status = earlier.status
    bracket.report(settings.rounding)
    step = replace(bracket.report.history[-1], seconds=earlier.seconds + new.seconds)
    earlier = replace(earlier, clock_decided=new.clock_decided or earlier.clock_decided)
    notes = tuple(dict.fromkeys(earlier.notes + new.notes))
    updated = replace(earlier, status=status, upper=bracket.upper, roundings=roundings, notes=notes)
    updated = replace(
        updated,
        upper_bound=step.upper_bound,
        seconds=step.seconds,
        history=(*earlier.history, step),
    )
    return updated, new.roundings.get(settings.rounding), new.status
