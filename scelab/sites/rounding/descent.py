"""Local search for configurations of low E(s) - sum(u[s])."""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Ints2D, Out
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel
from scelab.runtime.work import spend

MOST_MOVES_PER_ELECTRON = 50
"""A descent offers each electron at most this many moves."""
MOVE_NANOSECONDS = 1.7
"""This is the work of a descent, for each electron and each site that it could go to."""


@kernel(fast=True)
def _descend(
    pair_cost: Doubles2D,
    potential: Doubles1D,
    configurations: Out[Ints2D],
    least_gain: float,
    zeros: Out[Doubles2D],
) -> None:
    """Move each of the `configurations` to a local minimum of E(s) - sum(u[s]), in place.

    A move must gain `least_gain`. `zeros` (2, L) is scratch space.
    """
    sites = len(potential)
    electrons = configurations.shape[1]
    field = zeros[0]
    blocked = zeros[1]
    for configuration in configurations:
        for j in range(sites):
            field[j] = -potential[j]
        for site in configuration:
            blocked[site] = 1e300
            for j in range(sites):
                field[j] += pair_cost[site, j]
        settled = 0
        for turn in range(MOST_MOVES_PER_ELECTRON * electrons):
            site = configuration[turn % electrons]
            own = pair_cost[site]
            best = field[site] - least_gain
            target = site
            better = 0
            for j in range(sites):
                better += field[j] - own[j] + blocked[j] < best
            settled += 1
            if better:
                for j in range(sites):
                    if field[j] - own[j] + blocked[j] < best:
                        best = field[j] - own[j] + blocked[j]
                        target = j
                for j in range(sites):
                    field[j] += pair_cost[target, j] - own[j]
                blocked[site] = 0.0
                blocked[target] = 1e300
                configuration[turn % electrons] = target
                settled = 1
            if settled == electrons:
                break
        for site in configuration:
            blocked[site] = 0.0


def descend(pair_cost: Array, potential: Array, starts: Array, least_gain: float) -> Array:
    """Return the local minima reached from the `starts`, by moving one electron at a time.

    Each goes to its best free site, until no move gains `least_gain`.
    """
    configurations = np.array(starts, np.int64, order="C")
    parts = np.array_split(
        configurations, threads() if starts.size * len(potential) > 100_000 else 1
    )
    in_parallel(
        lambda part: _descend(
            pair_cost, potential, part, least_gain, np.zeros((2, len(potential)))
        ),
        parts,
    )
    spend(MOVE_NANOSECONDS * starts.size * (len(potential) + 100))
    return configurations


def sampled(occupation: Array, electrons: int, count: int, rng: np.random.Generator) -> Array:
    """Return `count` random configurations that favour sites of high occupation."""
    keys = rng.exponential(size=(count, len(occupation))) / (occupation + 1e-12)
    return np.argpartition(keys, electrons - 1, axis=1)[:, :electrons]


def mutated(configurations: Array, sites: int, moves: int, rng: np.random.Generator) -> Array:
    """Return copies of the configurations, with up to `moves` electrons sent to random
    free sites.
    """
    changed = configurations.copy()
    rows = np.arange(len(configurations))
    for _ in range(moves):
        targets = rng.integers(sites, size=len(rows))
        slots = rng.integers(changed.shape[1], size=len(rows))
        free = (changed != targets[:, None]).all(axis=1)
        changed[rows[free], slots[free]] = targets[free]
    return rng.permuted(changed, axis=1)
