"""Deal cells of equal mass into configurations, by annealing on ever finer cells.

Halves inherit their parent's configuration. A move swaps a cell with a nearby one, at the cost between their means,
computed on the fly. So memory is linear in the cells.
"""

import numpy as np
from scipy.spatial import KDTree

from scelab.core.arrays import Array
from scelab.core.costs import Cost
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel
from scelab.runtime.threads import in_parallel, threads

NEAR_PARENTS = 12
"""A cell is offered the halves of this many cells nearest to its parent."""
TRIES = 16
"""Offers to one cell in a sweep. They follow one another while its neighbours' configurations are in the cache."""
HOT, COLD = 1.5, 0.04
"""Temperatures, in units of the mean pair cost times M^(-2/d) for M configurations. Many electrons need more."""


@kernel("f4:3! i4:1! i4:2! i4:2 i8 f4:1 f4:1 i8 i8 u8 u8", fast=True)
def _sweep(
    places: Array,
    seats: Array,
    cells: Array,
    near: Array,
    shift: int,
    cost: Array,
    noise: Array,
    part: int,
    parts: int,
    deal: int,
    state: int,
) -> None:
    """`places` (M, 3, padded N) holds the means, and `seats` each cell's 1024 m + slot. A hash by `deal` gives each
    configuration to one thread. `cost` is (softening^2, exponent / 2, screening), and `noise` is in hartree."""
    width, count, bits = places.shape[2], len(seats), np.uint64(state)
    soft, power, screening = cost[0], cost[1], cost[2]
    plain, unit, far = power == 0.5 and screening == 0, np.float32(1), np.float32(1e15)
    for step in range(count):
        cell = (step + part * count // parts) % count
        if ((np.uint64(seats[cell] >> 10) * deal >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32) != part:
            continue
        for _ in range(TRIES * parts):
            bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            draw = np.int64(bits >> np.uint64(28))
            other = (near[cell >> shift, ((draw & 0xFFFF) * near.shape[1]) >> 16] << shift) + (
                (draw >> 26) & ((1 << shift) - 1)
            )
            mine, theirs = seats[cell], seats[other]
            one, two, i, j = mine >> 10, theirs >> 10, mine & 1023, theirs & 1023
            if one == two or ((np.uint64(two) * deal >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32) != part:
                continue
            x, y, z = places[one, 0, i], places[one, 1, i], places[one, 2, i]
            p, q, r = places[two, 0, j], places[two, 1, j], places[two, 2, j]
            change = np.float32(0)
            if plain:
                for k in range(width):
                    a, b, c = places[one, 0, k], places[one, 1, k], places[one, 2, k]
                    d, e, f = places[two, 0, k], places[two, 1, k], places[two, 2, k]
                    first = unit / np.sqrt((p - a) * (p - a) + (q - b) * (q - b) + (r - c) * (r - c) + soft)
                    first -= unit / np.sqrt((x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c) + soft)
                    second = unit / np.sqrt((x - d) * (x - d) + (y - e) * (y - e) + (z - f) * (z - f) + soft)
                    second -= unit / np.sqrt((p - d) * (p - d) + (q - e) * (q - e) + (r - f) * (r - f) + soft)
                    change += (first if k != i else np.float32(0)) + (second if k != j else np.float32(0))
            else:
                for k in range(width):
                    for row, slot, sign in ((one, i, unit), (two, j, -unit)):
                        a, b, c = places[row, 0, k], places[row, 1, k], places[row, 2, k]
                        if k != slot and a < far:
                            new = (p - a) * (p - a) + (q - b) * (q - b) + (r - c) * (r - c) + soft
                            old = (x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c) + soft
                            change += sign * np.exp(-power * np.log(new) - screening * np.sqrt(new))
                            change -= sign * np.exp(-power * np.log(old) - screening * np.sqrt(old))
            if change < noise[(draw >> 16) & 1023]:
                places[one, 0, i], places[one, 1, i], places[one, 2, i] = p, q, r
                places[two, 0, j], places[two, 1, j], places[two, 2, j] = x, y, z
                seats[cell], seats[other], cells[one, i], cells[two, j] = theirs, mine, other, cell


def halved(configurations: Array, rng: np.random.Generator) -> Array:
    """Two configurations of halves from each, (2 M, N)."""
    sides = rng.integers(2, size=configurations.shape, dtype=np.int32)
    return np.concatenate([2 * configurations + sides, 2 * configurations + 1 - sides])


def anneal(
    means: Array,
    dimension: int,
    configurations: Array,
    cost: Cost,
    offers: float,
    clock: Clock,
    rng: np.random.Generator,
    copies: int = 1,
) -> Array:
    """One cooling of about `offers` moves, or a quicker one if the clock is short.

    Where about `copies` cells share each place, neighbours are looked for among groups of that size.
    """
    count, electrons = configurations.shape
    centre = means.mean(axis=0)
    some = means[configurations[:500]]
    distances = np.linalg.norm(some[:, 1:] - some[:, :1], axis=2)
    length = float(np.median(distances)) or 1.0
    parameters = (cost.law * [length**-2, 1, length] + [1e-10, 0, 0]).astype(np.float32)
    unit = float(np.mean(cost.at(np.maximum(distances, 0.01 * length)))) * length ** (2 * cost.law[1])
    cells, seats = np.array(configurations, np.int32, order="C"), np.empty(len(means), np.int32)
    seats[cells] = 1024 * np.arange(count)[:, None] + np.arange(electrons)
    places = np.full((count, 3, electrons if electrons < 6 else -(-electrons // 16) * 16), 1e15, np.float32)
    places[:, :, :electrons] = ((means - centre) / length)[cells].transpose(0, 2, 1)
    shift = min(max(1, copies.bit_length()), 10, count.bit_length() - 2)
    parents = means.reshape(-1, 1 << shift, 3).mean(axis=1)
    near = KDTree(parents).query(parents, min(NEAR_PARENTS, len(parents)), workers=threads())[1].astype(np.int32)
    parts = min(threads(), 4) if len(means) > 1000 else 1
    sweeps, progress = max(8.0, offers / (TRIES * len(means))), 0.0
    heat = np.clip(electrons / 10, 1, 10) ** 0.5
    started, allowed = clock.elapsed, max(clock.remaining, 1e-9)
    while progress < 1:
        temperature = HOT * heat * (heat * COLD / HOT) ** progress * (progress < 0.92)
        noise = (temperature * unit * count ** (-2 / dimension) * rng.exponential(size=1024)).astype(np.float32)
        deal, *seeds = rng.integers(1 << 64, size=parts + 1, dtype=np.uint64) | np.uint64(1)
        shared = places, seats, cells, near, shift, parameters, noise
        in_parallel(lambda job: _sweep(*job), [(*shared, part, parts, deal, seeds[part]) for part in range(parts)])
        progress += 1 / sweeps
        if (hurried := (clock.elapsed - started) / allowed) > progress + 0.1:
            progress = hurried
            clock.cut_short()
    return cells
