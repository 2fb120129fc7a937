"""Plans for large problems, by annealing a population of equally weighted configurations.

The only move exchanges two electrons on nearby sites between two configurations. That keeps the marginal, so no
potential and no linear program is needed, and a move costs O(N) however many sites there are.
"""

from collections.abc import Iterator

import numpy as np

from scelab.core.arrays import Array
from scelab.core.points import spatial_order
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel
from scelab.runtime.threads import in_parallel, row_blocks, threads
from scelab.sites.plans import Plan
from scelab.sites.problems import Problem
from scelab.sites.rounding.repair import repair

PARTNERS = 64
SWEEPS_BETWEEN_SHUFFLES = 8
ELECTRONS_PER_SITE = 40
HOT, COLD = 0.05, 3e-4
"""The first and last temperatures, in units of the typical pair cost."""


@kernel("f8:2 i8:2 i4:2! f8 f8:1 i8 u8", fast=True, allocates=True)
def _sweeps(
    pair_cost: Array, partners: Array, population: Array, temperature: float, noise: Array, sweeps: int, state: int
) -> None:
    """Offer every electron `sweeps` Metropolis exchanges. `noise` holds 1024 exponential variates."""
    size, electrons = population.shape
    starts = np.zeros(len(pair_cost) + 1, np.int64)
    for member in range(size):
        for site in population[member]:
            starts[site + 1] += 1
    for site in range(len(pair_cost)):
        starts[site + 1] += starts[site]
    filled, members = starts.copy(), np.empty(size * electrons, np.int32)
    for member in range(size):
        for site in population[member]:
            members[filled[site]] = member
            filled[site] += 1

    bits = np.uint64(state)
    for _ in range(sweeps):
        for here in range(len(pair_cost)):
            there = here
            for entry in range(starts[here], starts[here + 1]):
                bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                draw = np.int64(bits >> np.uint64(24))
                if (entry - starts[here]) % 8 == 0:
                    there = partners[here, draw % PARTNERS]
                if starts[there] == starts[there + 1]:
                    continue
                other = starts[there] + ((draw >> 16) * (starts[there + 1] - starts[there]) >> 24)
                one, two = members[entry], members[other]
                # These sums include the moving electrons themselves, which adds 2 C between the two sites.
                change, clash = -2 * pair_cost[here, there], False
                for slot in range(electrons):
                    a, b = np.uint32(population[one, slot]), np.uint32(population[two, slot])
                    change += pair_cost[there, a] - pair_cost[here, a] + pair_cost[here, b] - pair_cost[there, b]
                    clash |= (a == there) | (b == here)
                if not clash and change < temperature * noise[(draw >> 6) % 1024]:
                    for slot in range(electrons):
                        population[one, slot] = there if population[one, slot] == here else population[one, slot]
                        population[two, slot] = here if population[two, slot] == there else population[two, slot]
                    members[entry], members[other] = two, one


def anneal(problem: Problem, unit: float, clock: Clock, rng: np.random.Generator, skipped: int = 0) -> Iterator[Plan]:
    """A plan from each of ever slower coolings. Each takes twice as long as the last, unless the clock is short.

    The first `skipped` of them are left out.
    """
    order, electrons = spatial_order(problem.points), problem.electrons
    size = int(np.clip(ELECTRONS_PER_SITE * problem.sites, 20_000, 400_000)) // electrons + 1
    ends = np.rint(np.cumsum(problem.require_marginal()[order]) * size).astype(np.int64)
    ends[-1] = size * electrons
    sites = np.repeat(order, np.diff(ends, prepend=0))
    population = np.ascontiguousarray(sites.reshape(electrons, size).T, np.int32)
    population = population[(population[:, 1:] != population[:, :-1]).all(axis=1)]
    partners = _partners(problem.pair_cost, np.unique(population))
    for stages in 16 * 2 ** np.arange(skipped, 12):
        started, allowed, progress = clock.elapsed, 0.9 * clock.remaining, 0.0
        while progress < 1:
            temperature = unit * HOT * (COLD / HOT) ** progress if progress < 0.95 else 0.0
            population = _stage(problem.pair_cost, partners, population, temperature, rng)
            hurried = (clock.elapsed - started) / max(allowed, 1e-9)
            progress = max(progress + 1 / stages, hurried)
        yield repair(
            Plan.of(population, np.ones(len(population))), problem.require_marginal(), problem.pair_cost, order
        )
        if clock.expired(0.5 * (clock.elapsed - started)):
            return


def _stage(pair_cost: Array, partners: Array, population: Array, temperature: float, rng: np.random.Generator) -> Array:
    """Deal the population out at random, and let each thread make exchanges within its own part."""
    population = rng.permutation(population)
    parts = np.array_split(population, min(threads(), 8))
    noise, seeds = rng.exponential(size=1024), rng.integers(1 << 63, size=len(parts), dtype=np.uint64)
    in_parallel(
        lambda k: _sweeps(pair_cost, partners, parts[k], temperature, noise, SWEEPS_BETWEEN_SHUFFLES, seeds[k]),
        range(len(parts)),
    )
    return population


def _partners(pair_cost: Array, occupied: Array) -> Array:
    """For each site, occupied sites to exchange with: the nearest ones, then ever sparser ones further out."""
    farthest = min(len(occupied) - 1, max(PARTNERS, 0.03 * len(occupied)))
    spread = np.geomspace(1, farthest, PARTNERS).astype(int) - 1
    ranks = np.maximum(spread, np.arange(PARTNERS) // 2).clip(max=len(occupied) - 2)

    def nearest(rows: slice) -> Array:
        distance = -pair_cost[rows][:, occupied]
        distance[np.arange(rows.start, rows.stop)[:, None] == occupied] = np.inf
        near = np.argpartition(distance, ranks[-1], axis=1)[:, : ranks[-1] + 1]
        by_distance = np.argsort(np.take_along_axis(distance, near, axis=1), axis=1)
        return occupied[np.take_along_axis(near, by_distance[:, ranks], axis=1)]

    blocks = in_parallel(nearest, row_blocks(len(pair_cost), len(pair_cost)))
    return np.ascontiguousarray(np.concatenate(blocks), np.int64)
