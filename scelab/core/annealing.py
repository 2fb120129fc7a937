"""Deal cells of equal mass into configurations, by annealing on ever finer cells.

Halves inherit their parent's configuration. A move swaps a cell with a nearby one, which keeps the marginal. The cost
is computed on the fly, between the cells' means, so memory is linear in the cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.core.arrays import Array
from scelab.core.compiled_cost import cost_at
from scelab.core.costs import Cost
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.threads import in_parallel, threads

FIRST_HALVINGS = 4
"""The coarsest level has 16 configurations."""
EARLIER_OFFERS = 0.7
"""Each level gets this share of the next one's moves."""
NEAR_PARENTS = 12
"""A cell is offered the halves of this many cells nearest to its parent."""
TRIES = 16
"""Offers to one cell in a sweep. They follow one another while its neighbours' configurations are in the cache."""
HOT, COLD, QUENCH = 1.5, 0.04, 0.92
"""Temperatures, in units of the mean pair cost times M^(-2/d) for M configurations. From QUENCH onwards, zero."""
SLOT_BITS = 10
"""A cell's address is its configuration, followed by this many bits for its slot there."""


@helper
def _thread_of(configuration: int, hashing: int, parts: int) -> Any:
    return ((np.uint64(configuration) * hashing >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32)


@helper
def _change_in_space(places: Array, law: Array, one: int, i: int, two: int, j: int) -> Any:
    """Of swapping slot i of configuration `one` with slot j of `two`. The Coulomb branch is kept apart to vectorise."""
    x, y, z = places[one, 0, i], places[one, 1, i], places[one, 2, i]
    p, q, r = places[two, 0, j], places[two, 1, j], places[two, 2, j]
    change, soft, unit, zero = np.float32(0), law[0], np.float32(1), np.float32(0)
    coulomb = law[1] == 1 and law[2] == 0
    for k in range(places.shape[2] if coulomb else 0):
        a, b, c = places[one, 0, k], places[one, 1, k], places[one, 2, k]
        d, e, f = places[two, 0, k], places[two, 1, k], places[two, 2, k]
        first = unit / np.sqrt((p - a) * (p - a) + (q - b) * (q - b) + (r - c) * (r - c) + soft)
        first -= unit / np.sqrt((x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c) + soft)
        second = unit / np.sqrt((x - d) * (x - d) + (y - e) * (y - e) + (z - f) * (z - f) + soft)
        second -= unit / np.sqrt((p - d) * (p - d) + (q - e) * (q - e) + (r - f) * (r - f) + soft)
        change += (first if k != i else zero) + (second if k != j else zero)
    for k in range(0 if coulomb else places.shape[2]):
        for row, slot, sign in ((one, i, unit), (two, j, -unit)):
            a, b, c = places[row, 0, k], places[row, 1, k], places[row, 2, k]
            if k != slot:
                new = cost_at(law, (p - a) ** 2 + (q - b) ** 2 + (r - c) ** 2)
                change += np.float32(sign * (new - cost_at(law, (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)))
    return change


@helper
def _change_on_sites(matrix: Array, sites: Array, mine: Array, i: int, theirs: Array, j: int) -> float:
    """The same from a cost matrix, for the cells `mine` and `theirs`. No site may take two electrons."""
    here, there, change = sites[mine[i]], sites[theirs[j]], 0.0
    for k in range(len(mine)):
        a, b = sites[mine[k]], sites[theirs[k]]
        if k != i:
            change += matrix[there, a] - matrix[here, a] + 1e30 * (int(a == there) - int(a == here))
        if k != j:
            change += matrix[here, b] - matrix[there, b] + 1e30 * (int(b == here) - int(b == there))
    return change


@kernel("f4:3! i4:1! i4:2! i4:2 i8 f4:1 f8:2 i8:1 f8:1 i8 i8 u8 u8", fast=True)
def _sweep(
    places: Array,
    addresses: Array,
    cells: Array,
    near: Array,
    shift: int,
    law: Array,
    matrix: Array,
    sites: Array,
    noise: Array,
    part: int,
    parts: int,
    hashing: int,
    seed: int,
) -> None:
    """`places` (M, 3, padded N) holds the means of the `cells` (M, N). A row of `near` is for 2^`shift` cells."""
    count, bits, slots = len(addresses), np.uint64(seed), (1 << SLOT_BITS) - 1
    for step in range(count):
        cell = (step + part * count // parts) % count
        if _thread_of(addresses[cell] >> SLOT_BITS, hashing, parts) != part:
            continue
        for _ in range(TRIES * parts):
            bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            draw = np.int64(bits >> np.uint64(28))
            neighbour = near[cell >> shift, ((draw & 0xFFFF) * near.shape[1]) >> 16]
            other = (neighbour << shift) + ((draw >> 26) & ((1 << shift) - 1))
            mine, theirs = addresses[cell], addresses[other]
            one, two, i, j = mine >> SLOT_BITS, theirs >> SLOT_BITS, mine & slots, theirs & slots
            if one == two or _thread_of(two, hashing, parts) != part:
                continue
            if len(matrix):
                change = _change_on_sites(matrix, sites, cells[one], i, cells[two], j)
            else:
                change = _change_in_space(places, law, one, i, two, j)
            if change < noise[(draw >> 16) & 1023]:
                for axis in range(3):
                    places[one, axis, i], places[two, axis, j] = places[two, axis, j], places[one, axis, i]
                addresses[cell], addresses[other], cells[one, i], cells[two, j] = theirs, mine, other, cell


@dataclass(frozen=True)
class Annealer:
    """For the cells with these `means` (N 2^k, 3), in the order of their tree. They lie at about `spots` places.

    With a cost `matrix`, each cell is on one of its `sites`, and the means only say which cells are near.
    """

    means: Array
    dimension: int
    electrons: int
    cost: Cost
    spots: int
    matrix: Array | None = None
    sites: Array | None = None

    def levels(self, offers: float, clock: Clock, rng: np.random.Generator) -> Iterator[Array]:
        """The configurations of each level. The last gets about `offers` moves, or fewer if the clock is short."""
        configurations = np.arange(self.electrons << FIRST_HALVINGS, dtype=np.int32).reshape(self.electrons, -1).T
        for to_come in reversed(range((len(self.means) // configurations.size).bit_length())):
            efforts = EARLIER_OFFERS ** np.arange(to_come + 1)
            time = clock.share(0.8 * efforts[-1] / efforts.sum())
            yield (configurations := self._cooled(configurations, offers * efforts[-1], time, rng))
            sides = rng.integers(2, size=configurations.shape, dtype=np.int32)
            configurations = np.concatenate([2 * configurations + sides, 2 * configurations + 1 - sides])

    def _cooled(self, start: Array, offers: float, clock: Clock, rng: np.random.Generator) -> Array:
        count, electrons = start.shape
        means = self.means.reshape(start.size, -1, 3).mean(axis=1)
        cells, addresses = np.array(start, np.int32, order="C"), np.empty(start.size, np.int32)
        addresses[cells] = (np.arange(count)[:, None] << SLOT_BITS) + np.arange(electrons)
        places, costs, pair_cost = self._costs(means, cells)
        # Where many cells share a spot, neighbours are looked for among groups of that size.
        shift = min(max(1, (start.size // self.spots).bit_length()), 10, count.bit_length() - 2)
        parents = means.reshape(-1, 1 << shift, 3).mean(axis=1)
        near = KDTree(parents).query(parents, min(NEAR_PARENTS, len(parents)), workers=threads())[1].astype(np.int32)
        parts = min(threads(), 4) if start.size > 1000 else 1
        sweeps, progress = max(8.0, offers / (TRIES * start.size)), 0.0
        heat = np.clip(electrons / 10, 1, 10) ** 0.5  # Many electrons need more.
        started, allowed = clock.elapsed, max(clock.remaining, 1e-9)
        while progress < 1:
            temperature = HOT * heat * (heat * COLD / HOT) ** progress * (progress < QUENCH)
            noise = temperature * pair_cost * count ** (-2 / self.dimension) * rng.exponential(size=1024)
            hashing, *seeds = rng.integers(1 << 64, size=parts + 1, dtype=np.uint64) | np.uint64(1)
            shared = places, addresses, cells, near, shift, *costs, noise
            in_parallel(lambda job: _sweep(*job), [(*shared, k, parts, hashing, seeds[k]) for k in range(parts)])
            progress += 1 / sweeps
            if (hurried := (clock.elapsed - started) / allowed) > progress + 0.1:
                progress = hurried
                clock.cut_short()
        return cells

    def _costs(self, means: Array, cells: Array) -> tuple[Array, tuple[Array, Array, Array], float]:
        """The kernel's places, its law, matrix and sites, and the typical cost of a pair. Lengths are of order 1."""
        (count, electrons), some = cells.shape, cells[:500]
        distances = np.linalg.norm(means[some[:, 1:]] - means[some[:, :1]], axis=2)
        length = float(np.median(distances)) or 1.0
        law = (self.cost.law * [length**-2, 1, length] + [1e-10, 0, 0]).astype(np.float32)
        # Whole vectors are filled up with electrons far away.
        width = -(-electrons // 16) * 16 if electrons >= 6 and self.cost.coulomb_like else electrons
        places = np.full((count, 3, width), 1e15, np.float32)
        places[:, :, :electrons] = ((means - np.median(means, axis=0)) / length)[cells].transpose(0, 2, 1)
        if self.matrix is None or self.sites is None:
            pair_cost = float(np.mean(self.cost.at(np.maximum(distances, 0.01 * length)))) * length ** self.cost.law[1]
            return places, (law, np.zeros((0, 0)), np.zeros(0, np.int64)), pair_cost
        groups = self.sites.reshape(cells.size, -1)
        sites = groups[:, groups.shape[1] // 2].copy()
        return (
            places,
            (law, self.matrix, sites),
            float(np.median(np.abs(self.matrix[sites[some[:, 1:]], sites[some[:, :1]]]))),
        )
