"""Run a strategy to its end, its time limit or Ctrl-C, and return what has been proved."""

from collections.abc import Callable
from dataclasses import replace

from scelab.errors import InputError
from scelab.machine import blas_threads
from scelab.model.problems import Problem
from scelab.model.results import Result, Status, UpperBound
from scelab.model.settings import Settings
from scelab.strategy.auto import narrow, round_with
from scelab.strategy.bracket import Bracket, Callback
from scelab.strategy.choices import require_applicable


def _guarded(bracket: Bracket, work: Callable[[], None]) -> Result:
    interrupted = False
    with blas_threads(1):
        try:
            work()
        except KeyboardInterrupt:
            interrupted, bracket.callback = True, None
        if bracket.lower is None:
            bracket.offer_plain()
        if bracket.upper is None:
            bracket.offer_start()
    return bracket.result(interrupted)


def run(problem: Problem, settings: Settings, callback: Callback | None) -> Result:
    bracket = Bracket(problem, settings, callback)
    return _guarded(bracket, lambda: narrow(bracket))


def round_again(
    earlier: Result, settings: Settings, callback: Callback | None
) -> tuple[Result, UpperBound | None, Status]:
    """Apply `settings.rounding` to a stored relaxation. No bound of `earlier` gets worse.

    Returns the updated result, the method's own bound, and how the method stopped.
    """
    require_applicable(earlier.problem, settings)
    needed = {"tensor": "sdp-coulomb2", "fixing": "sdp-coulomb"}.get(settings.rounding)
    if needed and needed not in earlier.relaxations:
        raise InputError(
            f"`{settings.rounding}` rounds {needed}, which this run did not solve. "
            f"Solve again with `--set relaxation={needed}`."
        )
    bracket = Bracket(earlier.problem, settings, callback)
    bracket.lower, bracket.relaxations = earlier.lower, dict(earlier.relaxations)
    bracket.measure_unit(earlier.plan or bracket.start)
    # The method starts without the earlier plans, so that what it records is its own result.
    new = _guarded(bracket, lambda: round_with(bracket, settings.rounding))
    roundings = dict(earlier.roundings)
    for method, bound in new.roundings.items():
        if method not in roundings or bound.value < roundings[method].value:
            roundings[method] = bound
    bracket.upper = min(roundings.values(), key=lambda bound: bound.value)
    status = bracket.result(new.status == Status.INTERRUPTED).status
    if status == Status.CONVERGED and earlier.status != Status.OPTIMAL:
        status = earlier.status
    bracket.report(settings.rounding)
    step = replace(bracket.history[-1], seconds=earlier.seconds + new.seconds)
    notes = tuple(dict.fromkeys(earlier.notes + new.notes))
    updated = replace(earlier, status=status, upper=bracket.upper, roundings=roundings, notes=notes)
    updated = replace(updated, seconds=step.seconds, history=(*earlier.history, step))
    return updated, new.roundings.get(settings.rounding), new.status
