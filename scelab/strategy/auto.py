"""The order of the methods, and how they share the time."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from scelab.exact.line import line_potential
from scelab.model.certificates import PairCertificate
from scelab.model.problems import Energy, Transport
from scelab.model.settings import Settings
from scelab.strategy import stages
from scelab.strategy.bracket import Bracket
from scelab.strategy.choices import named_relaxation
from scelab.strategy.proof import Prover

ANNEAL_FROM_SITES = 150
COLUMNS_UP_TO_SITES = 700
TRIPLES_UP_TO_SITES = 110
COLUMN_PATIENCE_SECONDS = 10.0
MOST_PRICINGS = 500


def narrow(bracket: Bracket) -> None:
    problem, settings, clock = bracket.problem, bracket.settings, bracket.clock
    named = named_relaxation(settings)
    _first_bounds(bracket)
    is_comb_optimal = isinstance(problem, Transport) and problem.is_convex_line
    upper_tasks = []
    if isinstance(problem, Transport) and problem.sites > ANNEAL_FROM_SITES and not is_comb_optimal:
        if settings.rounding in ("auto", "columns"):
            upper_tasks.append(_Task(stages.annealing(bracket, problem, clock), least_steps=1))

    if named:
        if upper_tasks and isinstance(problem, Transport):
            next(stages.annealing(bracket, problem, clock.share(0.2)))
        if settings.rounding == "fixing" and named != "sdp-coulomb":
            deque(stages.relaxation(bracket, "sdp-coulomb", clock.share(0.3)), maxlen=0)
        rounds_later = settings.rounding != "none" and not (settings.rounding == "auto" and is_comb_optimal)
        deque(stages.relaxation(bracket, named, clock.share(0.9 if rounds_later else 1)), maxlen=0)
        _share_time(bracket, upper_tasks)
    elif not bracket.closed and problem.electrons > 2 and not _is_cheap_to_enumerate(bracket):
        _share_time(bracket, [*upper_tasks, _Task(stages.relaxation(bracket, "sdp-coulomb", clock), least_steps=4)])
    else:
        _share_time(bracket, upper_tasks)

    if settings.rounding in ("fixing", "tensor", "columns", "search"):
        round_with(bracket, settings.rounding)
    if settings.rounding == "auto" and not settings.tighten and not is_comb_optimal:
        _generate_columns(bracket, _column_method(bracket), prove=False)
    if settings.tighten and settings.rounding != "none":
        _tighten(bracket)


def round_with(bracket: Bracket, method: str) -> None:
    problem = bracket.problem
    if method == "fixing" and isinstance(problem, Energy):
        stages.fixing(bracket, problem, bracket.clock)
    elif method == "tensor" and isinstance(problem, Transport):
        stages.tensor(bracket, problem, bracket.clock)
    else:
        _generate_columns(bracket, method, prove=False, always=True)


def _first_bounds(bracket: Bracket) -> None:
    """Bounds that take almost no time, so that a run has both however early it stops."""
    problem, settings = bracket.problem, bracket.settings
    bracket.measure_unit(bracket.start)
    # The paper's roundings are reported on their own merits unless the run is to be tightened anyway.
    upper_wanted = settings.tighten or settings.rounding not in ("fixing", "tensor")
    if upper_wanted:
        bracket.offer_start()
    if isinstance(problem, Energy):
        plan = stages.first_descent(bracket, problem)
        bracket.measure_unit(plan)
        if upper_wanted:
            bracket.offer_plan("search", plan)
    if (
        settings.tighten
        and isinstance(problem, Transport)
        and problem.is_convex_line
        and problem.sites > problem.electrons
    ):
        bracket.offer_potential("line", *line_potential(problem, problem.occupation))
    else:
        plain = PairCertificate.plain(problem.pair_cost, problem.electrons)
        bracket.offer_potential("pair-minimum", plain.potential(problem.electrons), plain)


def _is_cheap_to_enumerate(bracket: Bracket) -> bool:
    """With kinetic energy the relaxation is slow, and it is only needed where the search cannot do without it."""
    problem = bracket.problem
    return isinstance(problem, Energy) and bool(problem.kinetic) and math.comb(problem.sites, problem.electrons) < 3e8


def _pays(bracket: Bracket, promise: float, seconds: float) -> bool:
    """Whether a method that has run for `seconds` promises enough of the bracket to be given as long again.

    The share asked for starts at 2%, and reaches the whole after a third of the default time limit, or of a longer one.
    A wide bracket counts as 1% wide, since the other side has yet to do its part.
    """
    share = 0.02 + 3 * seconds / max(bracket.settings.time_limit, Settings.time_limit)
    size = max(abs(bracket.lower.value) if bracket.lower else 0, bracket.unit)
    return promise > share * min(bracket.width, 0.01 * size)


@dataclass
class _Task:
    steps: stages.Steps
    least_steps: int
    promise: float = math.inf
    seconds: float = 1e-9
    taken: int = 0


def _share_time(bracket: Bracket, tasks: list[_Task]) -> None:
    """Give each step to the method that promises most for the time it has had, while any promises enough."""
    while True:
        live = [task for task in tasks if task.taken < task.least_steps or _pays(bracket, task.promise, task.seconds)]
        if not live or bracket.finished():
            return
        task = max(live, key=lambda task: min(task.promise, bracket.width) / task.seconds)
        started = bracket.clock.elapsed
        promise = next(task.steps, None)
        if promise is None:
            tasks.remove(task)
        else:
            task.promise, task.taken = promise, task.taken + 1
            task.seconds += bracket.clock.elapsed - started


def _column_method(bracket: Bracket) -> str:
    problem = bracket.problem
    single = isinstance(problem, Energy) and not problem.kinetic and not len(problem.constraints)
    return "search" if single else "columns"


def _generate_columns(bracket: Bracket, method: str, prove: bool, always: bool = False) -> None:
    """Column generation until local search runs dry; then, to `prove`, exact pricing, and so on in turn."""
    problem, clock = bracket.problem, bracket.clock
    too_large = isinstance(problem, Transport) and problem.sites > COLUMNS_UP_TO_SITES and problem.electrons > 2
    if not always and (too_large or bracket.finished()):
        return
    generation, prover = stages.column_generation(bracket), None
    for _ in range(MOST_PRICINGS):
        promise, started = math.inf, clock.elapsed
        for promise in stages.columns(bracket, generation, method, clock):
            seconds = clock.elapsed - started
            stalled = seconds > COLUMN_PATIENCE_SECONDS and not _pays(bracket, promise, seconds)
            if stalled or (bracket.closed and not always):
                break
        if not prove or not generation.master.weights.any() or bracket.finished():
            return
        prover = prover or Prover(bracket)
        found = prover.price(generation.master)
        if not len(generation.master.add(found)) or promise > 0 or bracket.finished():
            return


def _tighten(bracket: Bracket) -> None:
    problem = bracket.problem
    _generate_columns(bracket, _column_method(bracket), prove=True)
    if isinstance(problem, Energy) and problem.kinetic and problem.is_convex_line and bracket.upper:
        occupation = np.minimum(bracket.upper.plan.occupation(problem.sites), 1)
        bracket.offer_potential("line", *line_potential(problem, occupation))
    affordable = problem.sites <= TRIPLES_UP_TO_SITES and problem.electrons > 2 and bracket.settings.backend == "native"
    worthwhile = bracket.lower and bracket.width > 3 * bracket.settings.tolerance * abs(bracket.lower.value)
    if affordable and worthwhile and "sdp-coulomb2" not in bracket.relaxations:
        _share_time(bracket, [_Task(stages.relaxation(bracket, "sdp-coulomb2", bracket.clock), least_steps=1)])
