"""The order of the methods."""

import math
from collections import deque

import numpy as np

from scelab.exact.line import line_potential
from scelab.model.problems import Energy, Problem, Transport
from scelab.strategy import stages
from scelab.strategy.bracket import Bracket
from scelab.strategy.choices import named_relaxation
from scelab.strategy.continuum import estimate_continuum
from scelab.strategy.proof import Prover
from scelab.strategy.sharing import Task, pays, share_time

ANNEAL_FROM_SITES = 150
COLUMNS_UP_TO_SITES = 3500
TRIPLES_UP_TO_SITES = 110
COLUMN_PATIENCE_SECONDS = 10.0
MOST_PRICINGS = 500


def narrow(bracket: Bracket) -> None:
    problem, settings, clock = bracket.problem, bracket.settings, bracket.clock
    _first_bounds(bracket)
    comb_suffices = isinstance(problem, Transport) and problem.is_convex_line and settings.rounding == "auto"
    tasks = [] if comb_suffices else _anneal_first(bracket)

    if named := named_relaxation(settings):
        if settings.rounding == "fixing" and named != "sdp-coulomb":
            deque(stages.relaxation(bracket, "sdp-coulomb", clock.share(0.3)), maxlen=0)
        share = 1 if settings.rounding == "none" or comb_suffices else 0.9
        deque(stages.relaxation(bracket, named, clock.share(share)), maxlen=0)
    elif _needs_relaxation(problem):
        tasks.append(Task(stages.relaxation(bracket, "sdp-coulomb", clock), least_steps=4))
    share_time(bracket, tasks, clock.remaining / 2)

    if isinstance(problem, Transport) and problem.source is not None:
        bracket.report("continuum")
        bracket.continuum = estimate_continuum(problem, problem.source, clock.share(0.5), bracket.rng)
        if bracket.continuum is None:
            bracket.notes.append("The time ran out before the continuum estimate was made.")
    if settings.rounding not in ("auto", "none"):
        round_with(bracket, settings.rounding)
    if settings.rounding == "auto" and not settings.tighten and not comb_suffices:
        _generate_columns(bracket, _column_method(bracket), prove=False)
    if settings.tighten and settings.rounding != "none":
        _tighten(bracket, tasks)
    # A narrower bracket may have made it worth taking these up again.
    share_time(bracket, tasks)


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
        bracket.offer_plain()


def _anneal_first(bracket: Bracket) -> list[Task]:
    """A quick cooling gives column generation its start. Where that is too large, slower coolings take its place."""
    problem = bracket.problem
    wanted = bracket.settings.rounding in ("auto", "columns") and problem.sites > ANNEAL_FROM_SITES
    if not (isinstance(problem, Transport) and wanted) or bracket.finished():
        return []
    first = next(stages.annealing(bracket, problem, bracket.clock.share(0.25)), math.inf)
    if not _too_large_for_columns(problem):
        return []
    return [Task(stages.annealing(bracket, problem, bracket.clock, skipped=1), 0, first, bracket.clock.elapsed)]


def _too_large_for_columns(problem: Problem) -> bool:
    return isinstance(problem, Transport) and problem.sites > COLUMNS_UP_TO_SITES and problem.electrons > 2


def _needs_relaxation(problem: Problem) -> bool:
    """Two electrons are searched without it. With kinetic energy it is slow, so the search does without if it can."""
    if isinstance(problem, Energy) and problem.kinetic:
        return math.comb(problem.sites, problem.electrons) > 3e8
    return problem.electrons > 2


def _column_method(bracket: Bracket) -> str:
    problem = bracket.problem
    single = isinstance(problem, Energy) and not problem.kinetic and not len(problem.constraints)
    return "search" if single else "columns"


def _generate_columns(bracket: Bracket, method: str, prove: bool, always: bool = False) -> None:
    """Column generation until local search runs dry; then, to `prove`, exact pricing, and so on in turn."""
    problem, clock = bracket.problem, bracket.clock
    if not always and (_too_large_for_columns(problem) or bracket.finished()):
        return
    generation, prover = stages.column_generation(bracket), None
    for _ in range(MOST_PRICINGS):
        promise, started = math.inf, clock.elapsed
        for promise in stages.columns(bracket, generation, method, clock):
            seconds = clock.elapsed - started
            stalled = seconds > COLUMN_PATIENCE_SECONDS and not pays(bracket, promise, seconds)
            if stalled or (bracket.closed and not always):
                break
        if not prove or not generation.master.weights.any() or bracket.finished():
            return
        prover = prover or Prover(bracket)
        found = prover.price(generation.master)
        if not len(generation.master.add(found)) or promise > 0 or bracket.finished():
            return


def _tighten(bracket: Bracket, tasks: list[Task]) -> None:
    problem = bracket.problem
    _generate_columns(bracket, _column_method(bracket), prove=True)
    if isinstance(problem, Energy) and problem.kinetic and problem.is_convex_line and bracket.upper:
        occupation = np.minimum(bracket.upper.plan.occupation(problem.sites), 1)
        bracket.offer_potential("line", *line_potential(problem, occupation))
    affordable = problem.sites <= TRIPLES_UP_TO_SITES and problem.electrons > 2 and bracket.settings.backend == "native"
    worthwhile = bracket.lower and bracket.width > 3 * bracket.settings.tolerance * abs(bracket.lower.value)
    if affordable and worthwhile and "sdp-coulomb2" not in bracket.relaxations:
        tasks[:] = [Task(stages.relaxation(bracket, "sdp-coulomb2", bracket.clock), least_steps=1)]
