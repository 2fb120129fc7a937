"""The executor: runs stages to their end, the time limit or Ctrl-C, and returns what has been proved."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from scelab.core.progress import Status
from scelab.core.roundings import ROUNDINGS
from scelab.core.settings import Settings
from scelab.errors import InputError
from scelab.runtime.children import ChildDied
from scelab.runtime.clock import Clock, OutOfTime, deadline
from scelab.runtime.threads import blas_threads
from scelab.sites.bounds import UpperBound
from scelab.sites.problems import Problem
from scelab.strategy.actions import ACTIONS
from scelab.strategy.bracket import Bracket, Callback
from scelab.strategy.caps import rising_caps
from scelab.strategy.order import Stage, require_applicable, stages_for
from scelab.strategy.results import Result

GRACE_SECONDS, GRACE_SHARE = 0.6, 0.03
"""Methods watch the clock themselves. This long after the limit, they are stopped wherever they are."""


def guarded(clock: Clock, work: Callable[[], None]) -> bool:
    """Whether `work` was interrupted."""
    try:
        with blas_threads(1), deadline((1 + GRACE_SHARE) * clock.remaining + GRACE_SECONDS):
            work()
    except OutOfTime:
        clock.cut_short()
    except KeyboardInterrupt:
        return True
    return False


def _execute(bracket: Bracket, stages: list[Stage]) -> Result:
    def work() -> None:
        for _ in rising_caps(bracket):
            for stage in stages:
                try:
                    ACTIONS[stage.action](bracket, stage.method, bracket.clock.share(stage.share))
                except ChildDied as death:
                    deaths.add(str(death))

    deaths: set[str] = set()
    interrupted = guarded(bracket.clock, work)
    bracket.notes += deaths
    if interrupted:
        bracket.callback = None
    with contextlib.suppress(OutOfTime, KeyboardInterrupt, ChildDied), deadline(GRACE_SECONDS):
        if bracket.upper is None:
            bracket.offer_start()
        if bracket.lower is None:
            bracket.offer_instant()
    return bracket.result(interrupted or (bool(deaths) and not bracket.closed))


def run(problem: Problem, settings: Settings, callback: Callback | None) -> Result:
    return _execute(Bracket(problem, settings, callback), stages_for(problem, settings))


def round_again(
    earlier: Result, settings: Settings, callback: Callback | None
) -> tuple[Result, UpperBound | None, Status]:
    """Apply `settings.rounding` to a stored relaxation. No bound of `earlier` gets worse.

    Returns the updated result, the method's own bound, and how the method stopped.
    """
    require_applicable(earlier.problem, settings)
    needed = ROUNDINGS[settings.rounding].relaxation
    if needed and needed not in earlier.relaxations:
        raise InputError(
            f"`{settings.rounding}` rounds {needed}, which this run did not solve. "
            f"Solve again with `--set relaxation={needed}`."
        )
    bracket = Bracket(earlier.problem, settings, callback)
    bracket.lower, bracket.relaxations = earlier.lower, dict(earlier.relaxations)
    bracket.typical = earlier.plan or bracket.start
    # The method starts without the earlier plans, so that what it records is its own result.
    new = _execute(bracket, [Stage("round", settings.rounding)])
    roundings = dict(earlier.roundings)
    for method, bound in new.roundings.items():
        if method not in roundings or bound.value < roundings[method].value:
            roundings[method] = bound
    bracket.upper = min(roundings.values(), key=lambda bound: bound.value, default=None)
    if earlier.upper and bracket.upper and math.isclose(earlier.upper.value, bracket.upper.value, rel_tol=1e-10):
        bracket.upper = roundings[earlier.upper.method]  # A tie leaves the credit where it was.
    status = bracket.result(new.status == Status.INTERRUPTED).status
    if status == Status.CONVERGED and earlier.status != Status.OPTIMAL:
        status = earlier.status
    bracket.report(settings.rounding)
    step = replace(bracket.history[-1], seconds=earlier.seconds + new.seconds)
    notes = tuple(dict.fromkeys(earlier.notes + new.notes))
    updated = replace(earlier, status=status, upper=bracket.upper, roundings=roundings, notes=notes)
    updated = replace(updated, seconds=step.seconds, history=(*earlier.history, step))
    return updated, new.roundings.get(settings.rounding), new.status
