"""Deal cells of equal mass into configurations, by annealing on ever finer cells.

Halves inherit their parent's configuration. A move swaps a cell with a nearby one, which keeps the
marginal. The cost is computed on the fly, between the cells' means, so memory is linear in the
cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.annealing.swaps import EXPANSION, NOWHERE, SLOT_BITS, sweep
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import aligned
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel
from scelab.runtime.work import spend

FIRST_HALVINGS = 4
"""The coarsest level has 16 configurations."""
EARLIER_OFFERS = 0.7
"""Each level gets this share of the next one's moves."""
NEAR_PARENTS = 12
"""A cell is offered the halves of this many cells nearest to its parent."""
TRIES = 6
"""Offers to one cell in a sweep, with ten electrons.

More share the cost of an expansion, but move the rest less.
"""
FAR_OFFERS_UP_TO = 512
"""Configurations.

On these levels some offers are from anywhere, which is how far fragments settle their charges.
"""
HOT = 0.6
"""A cooling starts at this temperature. The unit is a near pair's cost times M^(-2/d), for M
configurations."""
COLD = 0.05
"""A cooling falls towards this temperature, in the same unit as HOT."""
QUENCH = 0.92
"""From this share of a cooling onwards, the temperature is zero."""
LEAST_SWEEPS = 16
LEAST_EXPANDED = 17
"""Electrons. With fewer, a swap's exact price is as cheap."""
OFFER_NANOSECONDS = 15


def _aligned(array: Array) -> Array:
    copy = aligned(array.shape, array.dtype)
    copy[:] = array
    return copy


@dataclass(frozen=True)
class Annealer:
    """For the cells with these `means` (N 2^k, 3), in the order of their tree.

    They lie at about `spots` places.

    With a cost `matrix`, each cell is on one of its `sites`, and the means only say which cells are
    near.
    """

    means: Array
    dimension: int
    electrons: int
    cost: Cost
    spots: int
    matrix: Array | None = None
    sites: Array | None = None

    def levels(self, offers: float, clock: Clock, rng: np.random.Generator) -> Iterator[Array]:
        """The configurations of each level.

        The last gets about `offers` moves, or fewer if the clock is short.
        """
        configurations = (
            np.arange(self.electrons << FIRST_HALVINGS, dtype=np.int32)
            .reshape(self.electrons, -1)
            .T
        )
        for to_come in reversed(range((len(self.means) // configurations.size).bit_length())):
            efforts = EARLIER_OFFERS ** np.arange(to_come + 1)
            time = clock.share(0.8 * efforts[-1] / efforts.sum())
            yield (configurations := self._cooled(configurations, offers * efforts[-1], time, rng))
            sides = rng.integers(2, size=configurations.shape, dtype=np.int32)
            configurations = np.concatenate(
                [2 * configurations + sides, 2 * configurations + 1 - sides]
            )

    def _cooled(self, start: Array, offers: float, clock: Clock, rng: np.random.Generator) -> Array:
        """Each thread sweeps a range of cells, and sees the others where the last sweep
        left them.
        """
        count, electrons = start.shape
        cells = np.array(start, np.int32, order="C")
        means = self.means.reshape(start.size, -1, 3).mean(axis=1)
        addresses = np.empty(start.size, np.int32)
        addresses[cells] = (np.arange(count)[:, None] << SLOT_BITS) + np.arange(electrons)
        # Where many cells share a spot, neighbours are looked for among groups of that size.
        shift = min(max(1, (start.size // self.spots).bit_length()), 10, count.bit_length() - 2)
        parents = means.reshape(-1, 1 << shift, 3).mean(axis=1)
        near = (
            KDTree(parents)
            .query(parents, min(NEAR_PARENTS, len(parents)), workers=threads())[1]
            .astype(np.int32)
        )
        points, scales, costs = self._costs(means, cells, len(parents))
        coulomb = self.cost.coulomb_like and self.matrix is None
        places = np.full(
            (count, 3, -(-electrons // 16) * 16 if electrons >= 6 and coulomb else electrons),
            NOWHERE,
        )
        places[:, :, :electrons] = points[cells].transpose(0, 2, 1)
        expansions = np.empty(
            (count if coulomb and electrons >= LEAST_EXPANDED else 0, EXPANSION), np.float32
        )
        parts = min(threads(), 4) if start.size > 1000 else 1
        tries = round(TRIES * max(electrons / 10, 1) ** 0.3)
        listed = cells[:0] if self.matrix is None else cells
        views = [
            [_aligned(array) for array in (places, listed, addresses, expansions)]
            for _ in range(parts)
        ]
        far_tries = -(-tries // 4) if count <= FAR_OFFERS_UP_TO else 0
        sweeps = max(LEAST_SWEEPS, offers / (tries * start.size))
        progress = 0.0
        started = clock.elapsed
        allowed = max(clock.remaining, 1e-9)
        while progress < 1:
            temperature = (
                HOT
                * (COLD / HOT) ** progress
                * (progress < QUENCH)
                * count ** (-2 / self.dimension)
            )
            shared = (
                addresses,
                points,
                near,
                scales,
                *costs,
                temperature * rng.exponential(size=1024),
                tries,
                far_tries,
            )
            # Two threads may seat a configuration's electrons on one spot, which only one thread
            # alone surely mends.
            ranges = 1 if not temperature and self.spots < len(self.means) else parts
            ends = rng.integers(start.size) + np.arange(ranges + 1) * start.size // ranges
            seeds = rng.integers(1 << 64, size=ranges, dtype=np.uint64)
            jobs: list[Any] = [
                (*views[k], *shared, ends[k] % start.size, ends[k + 1] - ends[k], seeds[k])
                for k in range(ranges)
            ]
            in_parallel(lambda job: sweep(*job), jobs)
            for k in range(ranges):
                for own in (
                    slice(*ends[k : k + 2]),
                    slice(*np.maximum(ends[k : k + 2] - start.size, 0)),
                ):
                    addresses[own] = views[k][2][own]
            spend(OFFER_NANOSECONDS * tries * start.size * (1 + electrons / 10))
            progress += 1 / sweeps
            if (hurried := (clock.elapsed - started) / allowed) > progress + 0.1:
                progress = hurried
                clock.cut_short()
        cells[addresses >> SLOT_BITS, addresses & ((1 << SLOT_BITS) - 1)] = np.arange(start.size)
        return cells

    def _costs(
        self, means: Array, cells: Array, groups: int
    ) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """The points, in lengths of order 1; a near pair's cost in each of the `groups`; the law,
        matrix and sites.
        """
        some = cells[:500]
        per_electron = min(1 << FIRST_HALVINGS, groups // self.electrons)
        length = (
            float(np.median(np.linalg.norm(means[some[:, 1:]] - means[some[:, :1]], axis=2))) or 1.0
        )
        law = (self.cost.law * [length**-2, 1, length] + [1e-10, 0, 0]).astype(np.float32)
        points = ((means - np.median(means, axis=0)) / length).astype(np.float32)
        if self.matrix is None or self.sites is None:
            coarse = means.reshape(self.electrons * per_electron, -1, 3).mean(axis=1)
            holes = np.maximum(
                KDTree(coarse).query(coarse, [per_electron + 1])[0][:, 0], 1e-3 * length
            )
            scales = (self.cost.at(holes) * length ** self.cost.law[1]).repeat(
                groups // len(coarse)
            )
            return points, scales.astype(np.float32), (law, np.zeros((0, 0)), np.zeros(0, np.int64))
        on_sites = self.sites.reshape(cells.size, -1)
        sites = on_sites[:, on_sites.shape[1] // 2].copy()
        typical = np.median(np.abs(self.matrix[sites[some[:, 1:]], sites[some[:, :1]]]))
        nearness = 2.5 * np.clip(self.electrons / 10, 1, 10) ** 0.5
        return points, np.full(groups, nearness * typical, np.float32), (law, self.matrix, sites)
