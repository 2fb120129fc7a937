"""The native solver of both relaxations: an augmented Lagrangian on the certificate itself.

The variables are the certificate's vectors R, which need few columns, and the potential. The
multipliers converge to the pair or triple density. Every round ends in a valid certificate, however
far it is from the optimum.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock, now
from scelab.sites.bounds import Relaxed
from scelab.sites.certificates import PairCertificate
from scelab.sites.problems import Problem
from scelab.sites.relaxations import warm
from scelab.sites.relaxations.lagrangian import Iterate, descend, principal_axes
from scelab.sites.relaxations.objectives import Objective, objective_of
from scelab.sites.relaxations.pairs import PairSystem
from scelab.sites.relaxations.schedules import Cycles, Rising, Schedule
from scelab.sites.relaxations.triples import TripleSystem

MOST_ROUNDS = 3000
"""The multipliers are updated at most this many times."""
PATIENCE = 60
"""The solver has stalled once this many certificates in a row gain next to nothing."""
SINGLE_DOWN_TO = 5e-5
"""The search runs in single precision for tolerances down to this. Certificates are always fitted
in double precision."""
SINGLE_FROM_SITES = 250
"""SDP-Coulomb uses single precision only from this many sites."""


def solve_pairs(
    problem: Problem, unit: float, tolerance: float, clock: Clock, rng: np.random.Generator
) -> Iterator[Relaxed]:
    """Yield ever better states of SDP-Coulomb, until its bound is within the relative `tolerance`.

    `unit` is the typical cost of a pair in a good configuration, in hartree.
    """
    objective = objective_of(problem, unit, tolerance)
    single = (
        tolerance >= SINGLE_DOWN_TO and problem.sites >= SINGLE_FROM_SITES and not objective.sparse
    )
    system = PairSystem(problem, unit, objective.occupation, single)
    if coarse := warm.coarser(problem):
        rough = max(2 * tolerance, warm.useful_tolerance(coarse))
        (state,) = deque(solve_pairs(coarse, unit, rough, clock.share(0.3), rng), maxlen=1)
        vectors, potential = warm.carry_over(coarse, state, problem.points, system.multipliers)
        vectors = vectors / np.sqrt(unit)
        potential = potential / unit
        schedule = Rising(problem.sites / (2e3 * min(rough, warm.ROUGHEST)))
    else:
        vectors = 0.01 * rng.standard_normal((problem.sites, min(problem.sites, 14)))
        potential = np.full(problem.sites, 0.3 * (problem.electrons - 1))
        schedule = Rising(4.0 if objective.sparse else 30.0)
    rounds = _Rounds(system, objective, schedule, problem.electrons, unit, tolerance, clock, rng)
    return rounds.run(vectors, potential)


def solve_triples(
    problem: Problem,
    unit: float,
    tolerance: float,
    clock: Clock,
    rng: np.random.Generator,
    start: Relaxed,
) -> Iterator[Relaxed]:
    """Yield ever better states of SDP-Coulomb2.

    The first has the bound of the state `start` of SDP-Coulomb.
    """
    if not isinstance(start.certificate, PairCertificate):
        raise TypeError("SDP-Coulomb2 starts from SDP-Coulomb")
    electrons = problem.electrons
    pair = start.certificate
    objective = objective_of(problem, unit, tolerance)
    objective.adapt(start.occupation, np.inf)
    system = TripleSystem(
        problem, unit, objective.occupation, start.pair_density, tolerance >= SINGLE_DOWN_TO
    )
    # With these vectors each slice holds 1/N of the square in SDP-Coulomb's certificate.
    vectors = (pair.vectors + pair.vectors[:, None, :] / (electrons - 1)) / np.sqrt(
        electrons * unit
    )
    potential = pair.potential(electrons) / unit
    lifted = system.certify(vectors, potential, objective.occupation)
    value, multipliers = problem.lower_bound(lifted.values)
    pair_density, triple_density = system.densities()
    first = Relaxed(
        method=system.method,
        value=value,
        multipliers=multipliers,
        certificate=lifted,
        estimate=np.inf,
        occupation=start.occupation,
        pair_density=pair_density,
        triple_density=triple_density,
    )
    yield first
    rounds = _Rounds(system, objective, Cycles(), electrons, unit, tolerance, clock, rng)
    yield from rounds.run(vectors, potential, first)


@dataclass(frozen=True)
class _Rounds:
    """The outer loop of the augmented Lagrangian, for either relaxation."""

    system: PairSystem | TripleSystem
    objective: Objective
    schedule: Schedule
    electrons: int
    unit: float
    tolerance: float
    clock: Clock
    rng: np.random.Generator

    def run(
        self, vectors: Array, potential: Array, best: Relaxed | None = None
    ) -> Iterator[Relaxed]:
        """Yield the best state after each round, starting from these vectors R and this potential.

        The rounds end when the bound is within the tolerance of the estimated optimum, or stalls,
        or diverges.
        """
        system = self.system
        objective = self.objective
        schedule = self.schedule
        unit = self.unit
        point = Iterate(vectors, objective.variables(potential))
        pairs = self.electrons * (self.electrons - 1) / 2
        gap = 0.1 * pairs
        closing_seconds = 0.0
        bounds: list[float] = []

        def stop() -> bool:
            """Say whether only the time to make a certificate is left."""
            return self.clock.expired(1.5 * closing_seconds)

        for _ in range(MOST_ROUNDS):
            turned = principal_axes(point.vectors, objective.occupation, gap / pairs, self.rng)
            point = Iterate(turned, point.variables)
            enough = schedule.exactness * gap
            certify = schedule.worth_certifying
            point = descend(
                system, objective, point, schedule.penalty, schedule.evaluations, enough, stop
            )
            if best and not (np.isfinite(point.value) and np.abs(point.vectors).max() < 1e6):
                return
            closing = now()
            supplied = system.update(point.vectors, objective.potential(point.variables))
            if best is None or certify or stop():
                best = self._certified(point, supplied, best)
                bounds.append(best.value)
            closing_seconds = now() - closing
            wanted = self.tolerance * max(abs(best.value), 1e-3 * pairs * unit)
            gap = max(abs(point.value * unit - best.value), 0.3 * wanted) / unit
            schedule.advance(point, gap)
            objective.adapt(supplied, gap)
            best = replace(best, estimate=max(schedule.estimate * unit, best.value))
            yield best
            stalled = len(bounds) > PATIENCE and bounds[-1] - bounds[-PATIENCE] < 0.02 * wanted
            reached = best.estimate - best.value <= schedule.caution * wanted
            if reached or stalled or self.clock.expired(3 * closing_seconds):
                return

    def _certified(self, point: Iterate, supplied: Array, best: Relaxed | None) -> Relaxed:
        """Return the better of this point's certificate and the `best` one, with the latest
        moments.
        """
        potential = self.objective.potential(point.variables)
        certificate = self.system.certify(point.vectors, potential, self.objective.occupation)
        value, multipliers = self.objective.lower_bound(
            certificate.potential(self.electrons), point.variables
        )
        if best and not value > best.value:
            value = best.value
            multipliers = best.multipliers
            certificate = best.certificate
        pair_density, triple_density = self.system.densities()
        return Relaxed(
            method=self.system.method,
            value=value,
            multipliers=multipliers,
            certificate=certificate,
            estimate=np.inf,
            occupation=np.minimum(supplied, 1),
            pair_density=pair_density,
            triple_density=triple_density,
        )
