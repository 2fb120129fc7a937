"""The upper bound: pick a configuration of cells at random, and place each electron in its cell by
the density.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from scelab.annealing.annealer import Annealer
from scelab.density.bracket import DensityBracket, Mixture
from scelab.density.upper.repulsion import bounded_repulsion
from scelab.model.arrays import Array, arrays_of
from scelab.model.compiled_cost import cost_at, mean_cost
from scelab.model.costs import Cost
from scelab.model.rules import LEAST_MARGIN, Rule, in_space
from scelab.quadrature.cells import Cells, cell_of, cut
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel
from scelab.runtime.memory import spare_memory
from scelab.sites.plans import Plan

CELLS = 420_000
"""At full effort, up to ten electrons get at most this many cells."""
SIZE_POWER = 0.6
"""More electrons get more cells, by this power of their number."""
MOST_DEFAULT_CELLS = 2_200_000
"""The default effort never uses more cells than this."""
MOST_CELLS = 2_700_000
"""No plan has more cells than this. They take about 1.5 GB."""
MOST_SLOWING = 8
"""Effort beyond the most cells goes into a slower cooling, by up to this factor."""
OFFERS = 220
"""With few electrons, each cell of the last level is offered this many swaps. Three times as many
gain a tenth of the excess."""
MANY_OFFERS = 100
"""With many electrons, each cell of the last level is offered this many swaps."""
EFFORT_BY_DIMENSION = {1: 1 / 16, 2: 1 / 8, 3: 1.0}
"""The excess falls as M^(-2/d) for M configurations, so fewer dimensions need far fewer."""
MANY_ELECTRONS = 20
DOUBT = 0.02
"""The bound on a pair of cells may be too high by this share of M^(-2/d) / sqrt(N), which is the
order of the plan's relative excess."""
MANY_DOUBT = 0.1
"""With many electrons, the bound on a pair of cells may be too high by this share instead."""
HURRIED_DOUBT = 30
"""A first plan that is late leaves so many times the doubt, and then few pairs need to
be parted.
"""
BYTES_PER_CELL = 600
RECHECKING = 0.05
"""Of the doubt that is left.

`verify` cuts the cells in other arithmetic, and so bounds them a little differently.
"""
MOST_DRAWS = 4_000_000
EXAMPLE_ELECTRONS = 60_000


@kernel("f8:2 f8:3 i4:2 f8:1")
def _expanded(means: Array, spreads: Array, configurations: Array, law: Array) -> float:
    """The mean energy to second order in the cells' sizes.

    It is no bound, and serves only the estimate.
    """
    total = 0.0
    for row in configurations:
        for i in range(len(row)):
            for j in range(i):
                one = row[i]
                two = row[j]
                squared = 0.0
                trace = 0.0
                along = 0.0
                for a in range(3):
                    z = means[one, a] - means[two, a]
                    squared += z * z
                    trace += spreads[one, a, a] + spreads[two, a, a]
                    for b in range(3):
                        along += (
                            z
                            * (spreads[one, a, b] + spreads[two, a, b])
                            * (means[one, b] - means[two, b])
                        )
                total += (
                    mean_cost(law, squared, trace, along)
                    if trace < squared
                    else cost_at(law, squared + trace)
                )
    return total / len(configurations)


def _cells_wanted(bracket: DensityBracket, effort: float) -> float:
    at_full_effort = min(CELLS * max(bracket.electrons / 10, 1) ** SIZE_POWER, MOST_DEFAULT_CELLS)
    return at_full_effort * effort * EFFORT_BY_DIMENSION[bracket.density.dimension]


def _dealings(
    bracket: DensityBracket, cells: Cells, offers: float, clock: Clock
) -> Iterable[Array]:
    """Configurations of ever finer cells.

    On a line with a convex cost, the k-th cells of each electron go together.
    """
    density = bracket.density
    electrons = bracket.electrons
    count = len(cells.axes)
    if bracket.on_convex_line:
        return [
            np.arange(count >> times, dtype=np.int32).reshape(electrons, -1).T.copy()
            for times in (2, 1, 0)
        ]
    spots = count if density.continuous else len(density.rule.masses)
    return Annealer(cells.means, density.dimension, electrons, bracket.cost, spots).levels(
        offers, clock, bracket.rng
    )


@dataclass(frozen=True, eq=False)
class ProductPlan(Mixture):
    """`configurations` (M, N) hold each of N M cells once.

    `axes` is the cells' tree, or that of their halves.

    `tolerance` is what `bounded_repulsion` was given.
    """

    axes: Array
    configurations: Array
    examples: Array
    tolerance: Array | None = None

    proof = "product"
    title = "product plan"
    description = "a plan with exactly this density"
    order = 0.55

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        return _cells_wanted(bracket, effort) <= MOST_SLOWING * MOST_CELLS

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> float:
        density = bracket.density
        electrons = bracket.electrons
        cost = bracket.cost
        wanted = _cells_wanted(bracket, effort)
        many = electrons > MANY_ELECTRONS
        most = min(MOST_CELLS, spare_memory() / BYTES_PER_CELL)
        halvings = max(6, int(np.log2(min(wanted, most) / electrons)))
        cells = cut(density.rule, electrons, halvings, listed=True)
        offers = (MANY_OFFERS if many else OFFERS) * len(cells.axes) * max(wanted / MOST_CELLS, 1)
        *_, coarse, _, configurations = _dealings(bracket, cells, offers, clock)
        earlier, energy = (
            _expanded(some.means, some.spreads, rows, cost.law)
            for some, rows in ((cells.merged(2), coarse), (cells, configurations))
        )
        excess = max(len(configurations) ** (-2 / density.dimension) / electrons**0.5, LEAST_MARGIN)
        tolerance = (MANY_DOUBT if many else DOUBT) * excess * abs(energy) / math.comb(electrons, 2)
        if many and bracket.upper is None and clock.expired():
            tolerance *= HURRIED_DOUBT
        value = energy
        doubt = 0.0
        if bracket.integrable:
            slack = 0.0 if density.continuous else 4 * float(density.rule.halves.max())
            value, doubt = bounded_repulsion(
                cells.parts, configurations, cost, density.dimension, tolerance, slack
            )
        some = bracket.rng.permutation(configurations)[: EXAMPLE_ELECTRONS // electrons]
        examples = cells.means[some, : density.dimension].astype(np.float32)
        # Each halving leaves about 2^(-2/d) of the excess, so the last two tell what is still to
        # come.
        to_come = abs(earlier - energy) / (2 ** (4 / max(density.dimension, 2)) - 1)
        plan = cls(cells.axes, configurations, examples, np.array(tolerance))
        return bracket.offer_plan(
            plan, value + RECHECKING * doubt, 1.2 * to_come + (0.5 + RECHECKING) * doubt
        )

    def arrays(self) -> dict[str, Array]:
        return arrays_of(self)

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> "ProductPlan":
        return cls(**arrays)

    def on_cells(self, count: int) -> Plan:
        parts = max(count // self.configurations.size, 1)
        rows = (parts * self.configurations + np.arange(parts)[:, None, None]).reshape(
            -1, self.configurations.shape[1]
        )
        return Plan.of(rows // (rows.size // count), np.ones(len(rows)))

    def _cells(self, rule: Rule) -> Cells:
        count, electrons = self.configurations.shape
        return cut(
            rule,
            electrons,
            count.bit_length() - 1,
            self.axes[:: len(self.axes) // self.configurations.size],
        )

    def centroids(self, rule: Rule) -> tuple[Array, Array]:
        return self._cells(rule).means, self.configurations

    def sample(self, rule: Rule, count: int, rng: np.random.Generator) -> Array:
        """Each electron is the first of many draws from the density that falls in its cell."""
        electrons = self.configurations.shape[1]
        dimension = rule.dimension
        wanted = self.configurations[rng.integers(len(self.configurations), size=count)].ravel()
        cells = self._cells(rule)
        cumulative = np.cumsum(rule.shares)
        positions = cells.means[wanted]
        waiting = np.argsort(wanted, kind="stable")
        batch = int(np.clip(2 * len(cells.axes) + 2 * len(wanted), 100_000, MOST_DRAWS))
        for _ in range(40 + 4 * len(wanted) // batch):
            if not len(waiting):
                break
            bricks = np.minimum(
                np.searchsorted(cumulative, np.sort(rng.random(batch))), len(cumulative) - 1
            )
            points = in_space(
                rule.centres[bricks] + rule.halves[bricks] * rng.uniform(-1, 1, (batch, dimension))
            )
            homes = cell_of(points, cells, electrons)
            shuffle = rng.permutation(batch)
            order = shuffle[np.argsort(homes[shuffle], kind="stable")]
            queue = wanted[waiting]
            turn = (
                np.searchsorted(homes[order], queue)
                + np.arange(len(queue))
                - np.searchsorted(queue, queue)
            )
            served = turn < np.searchsorted(homes[order], queue, side="right")
            positions[waiting[served]] = points[order[turn[served]]]
            waiting = waiting[~served]
        return positions[
            rng.permuted(np.arange(len(wanted)).reshape(count, electrons), axis=1), :dimension
        ]
