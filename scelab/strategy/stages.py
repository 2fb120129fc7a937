"""Each method as a sequence of short steps that feed the bracket.

A step yields the method's promise: how much further it expects to narrow the bracket.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scelab.model.clock import Clock
from scelab.model.plans import Plan, energies
from scelab.model.problems import Energy, Transport
from scelab.model.results import Relaxed
from scelab.relaxations.native import solve_pairs, solve_triples
from scelab.rounding.anneal import anneal
from scelab.rounding.columns import ColumnGeneration
from scelab.rounding.descent import descend, sampled
from scelab.rounding.fixing import fix_sites
from scelab.rounding.interior import InteriorMaster
from scelab.rounding.master import LinearMaster, Master
from scelab.rounding.orbitals import OrbitalMaster
from scelab.rounding.tensor import round_tensor
from scelab.strategy.bracket import Bracket

Steps = Iterator[float]


def _states(bracket: Bracket, method: str, clock: Clock) -> Iterator[Relaxed]:
    problem, settings, unit = bracket.problem, bracket.settings, bracket.unit
    # Two electrons have no triples, and SDP-Coulomb is already exact for them.
    triples = method == "sdp-coulomb2" and problem.electrons > 2
    if settings.backend != "native":
        from scelab.relaxations.conic import solve_conic

        return solve_conic(problem, unit, settings.tolerance, clock, settings.backend, triples)
    if not triples:
        return solve_pairs(problem, unit, settings.tolerance, clock, bracket.rng)
    if "sdp-coulomb" not in bracket.relaxations:
        deque(relaxation(bracket, "sdp-coulomb", clock.share(0.3)), maxlen=0)
    return solve_triples(problem, unit, settings.tolerance, clock, bracket.rng, bracket.relaxations["sdp-coulomb"])


def relaxation(bracket: Bracket, method: str, clock: Clock) -> Steps:
    bracket.report(method)
    seconds, resumed, state = 0.0, clock.elapsed, None
    for state in _states(bracket, method, clock):
        seconds += clock.elapsed - resumed
        bracket.offer_relaxed(replace(state, method=method, seconds=seconds))
        if bracket.closed_by(state.value):
            return
        yield state.estimate - (bracket.lower.value if bracket.lower else state.value)
        resumed = clock.elapsed
    if state is None:
        bracket.notes.append(f"{bracket.settings.backend} stopped without a solution of {method}.")
    elif state.estimate - state.value > bracket.settings.tolerance * abs(state.value):
        bracket.notes.append(f"{method} stopped before reaching the tolerance. Its bound is still valid.")


def annealing(bracket: Bracket, problem: Transport, clock: Clock, skipped: int = 0) -> Steps:
    bracket.report("anneal")
    best = bracket.upper.value if bracket.upper else math.inf
    for plan in anneal(problem, bracket.unit, clock, bracket.rng, skipped):
        value = bracket.offer_plan("anneal", plan)
        yield min(max(best - value, 0), bracket.width)
        best = min(best, value)


def first_descent(bracket: Bracket, problem: Energy) -> Plan:
    """The best of some local minima from random starts, heedless of any constraints."""
    starts = sampled(np.ones(problem.sites), problem.electrons, 64, bracket.rng)
    found = descend(problem.pair_cost, -problem.external, starts, 1e-12 * bracket.unit)
    return Plan.single(found[np.argmin(energies(problem.pair_cost, found) + problem.external[found].sum(axis=1))])


def column_generation(bracket: Bracket) -> ColumnGeneration:
    """Starts from the best plan so far, guided by the best potential so far."""
    problem, relaxed = bracket.problem, bracket.relaxations.get("sdp-coulomb")
    guide = bracket.lower.potential if bracket.lower and bracket.relaxations else None
    master: Master
    if isinstance(problem, Energy) and problem.kinetic:
        master = OrbitalMaster(problem, bracket.unit, guide)
    elif isinstance(problem, Transport) and problem.electrons > 2:
        master = InteriorMaster(problem, bracket.unit, guide)
    else:
        master = LinearMaster(problem, bracket.unit)
    master.add((bracket.upper.plan if bracket.upper else bracket.start).configurations)
    if isinstance(problem, Transport):
        return ColumnGeneration(master, guide, problem.occupation, bracket.rng)
    return ColumnGeneration(master, None, relaxed.occupation if relaxed else np.ones(problem.sites), bracket.rng)


def columns(bracket: Bracket, generation: ColumnGeneration, method: str, clock: Clock) -> Steps:
    """The promise is how far the master moved over the last half of the rounds, or zero once nothing is left."""
    bracket.report(method)
    values: list[float] = []
    for last in generation.rounds(clock):
        values.append(generation.master.value)
        bracket.offer_plan(method, *generation.master.state())
        yield 0.0 if last else float(np.ptp(values[len(values) // 2 :])) if len(values) > 5 else math.inf


def fixing(bracket: Bracket, problem: Energy, clock: Clock) -> None:
    if relaxed := bracket.relaxations.get("sdp-coulomb"):
        bracket.report("fixing")
        bracket.offer_plan("fixing", Plan.single(fix_sites(problem, relaxed, bracket.unit, clock, bracket.rng)))


def tensor(bracket: Bracket, problem: Transport, clock: Clock) -> None:
    relaxed = bracket.relaxations.get("sdp-coulomb2")
    if relaxed and relaxed.triple_density is not None and not clock.expired():
        bracket.report("tensor")
        plan, note = round_tensor(problem, relaxed.triple_density, bracket.settings.delta, clock, bracket.rng)
        bracket.offer_plan("tensor", plan, note=note)
        bracket.notes.append(f"Tensor rounding: {note}.")
