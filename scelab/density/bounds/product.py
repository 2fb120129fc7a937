"""The upper bound: pick a configuration of cells at random, and place each electron in its cell by the density."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from scelab.core.annealing import Annealer
from scelab.core.arrays import Array
from scelab.core.cells import Cells, cell_of, cut
from scelab.core.compiled_cost import cost_at, mean_cost
from scelab.core.costs import Cost
from scelab.core.rules import LEAST_MARGIN, Rule, in_space
from scelab.density.bracket import DensityBracket, Mixture
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel
from scelab.runtime.threads import in_parallel, row_blocks
from scelab.sites.plans import Plan

CELLS, OFFERS = 420_000, 6e7
"""At full effort: at most this many cells, and this many swaps on the last level. The excess is then about 3e-4."""
EFFORT_BY_DIMENSION = {1: 1 / 16, 2: 1 / 8, 3: 1.0}
"""The excess falls as M^(-2/d) for M configurations, so fewer dimensions need far fewer."""
MANY_ELECTRONS = 20
"""Beyond this the lower bound is quick, and the plan gets half as much again."""
MOST_DRAWS, EXAMPLE_ELECTRONS = 4_000_000, 60_000


@kernel("f8:2 f8:3 i4:2 i8 f8:1")
def _repulsion(means: Array, spreads: Array, configurations: Array, parts: int, law: Array) -> float:
    """The sum over configurations, with each cell in `parts`."""
    total = 0.0
    for row in configurations:
        for i in range(len(row) * parts):
            one = row[i // parts] * parts + i % parts
            for j in range(i // parts * parts):
                two = row[j // parts] * parts + j % parts
                squared, trace, along = 0.0, 0.0, 0.0
                for a in range(3):
                    z = means[one, a] - means[two, a]
                    squared += z * z
                    trace += spreads[one, a, a] + spreads[two, a, a]
                    for b in range(3):
                        along += z * (spreads[one, a, b] + spreads[two, a, b]) * (means[one, b] - means[two, b])
                total += mean_cost(law, squared, trace, along)
    return total / parts**2


@kernel("f8:2 i8:1 i4:2 f8:1 f8")
def _point_repulsion(parts: Array, starts: Array, configurations: Array, law: Array, slack: float) -> float:
    """The same sum, for cells that are lists of points, each distance less the `slack` of the pieces' places."""
    total = 0.0
    for row in configurations:
        for i in range(len(row)):
            for j in range(i):
                for one in range(starts[row[i]], starts[row[i] + 1]):
                    for two in range(starts[row[j]], starts[row[j] + 1]):
                        squared = 0.0
                        for a in range(3):
                            squared += (parts[one, a] - parts[two, a]) ** 2
                        total += parts[one, 3] * parts[two, 3] * cost_at(law, max(np.sqrt(squared) - slack, 0.0) ** 2)
    return total


def point_repulsion(parts: Array, configurations: Array, cost: Cost, width: float) -> float:
    """A cell of bare points may hold two that are far apart, so no expansion would do. `parts` are of its halves."""
    starts = np.searchsorted(parts[:, 4], 2 * np.arange(configurations.size + 1))
    blocks = [configurations[rows] for rows in row_blocks(len(configurations), 16 * configurations.shape[1] ** 2)]
    sums = in_parallel(lambda rows: _point_repulsion(parts, starts, rows, cost.law, 4 * width), blocks)
    return sum(sums) / (4 * len(configurations))


def repulsion(cells: Cells, configurations: Array, cost: Cost) -> float:
    """The plan's energy, from `cells` that are its own or their halves."""
    parts = len(cells.means) // configurations.size
    blocks = [configurations[rows] for rows in row_blocks(len(configurations), configurations.shape[1] ** 2)]
    sums = in_parallel(lambda rows: _repulsion(cells.means, cells.spreads, rows, parts, cost.law), blocks)
    return sum(sums) / len(configurations)


def _dealings(bracket: DensityBracket, cells: Cells, offers: float, clock: Clock) -> Iterable[Array]:
    """Configurations of ever finer cells. On a line with a convex cost, the k-th cells of each electron go together."""
    density, electrons, count = bracket.density, bracket.electrons, len(cells.axes)
    if bracket.on_convex_line:
        return [np.arange(count >> times, dtype=np.int32).reshape(electrons, -1).T.copy() for times in (2, 1, 0)]
    spots = count if density.continuous else len(density.rules[0].masses)
    return Annealer(cells.means, density.dimension, electrons, bracket.cost, spots).levels(offers, clock, bracket.rng)


@dataclass(frozen=True, eq=False)
class ProductPlan(Mixture):
    """`configurations` (M, N) hold each of N M cells once. `axes` (2 N M) is the tree of the cells' halves."""

    axes: Array
    configurations: Array
    examples: Array

    proof, title, description = "product", "product plan", "a plan with exactly this density"

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        return True

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> None:
        density, electrons, cost = bracket.density, bracket.electrons, bracket.cost
        effort *= EFFORT_BY_DIMENSION[density.dimension] * (1.5 if electrons > MANY_ELECTRONS else 1)
        halvings = max(6, int(np.log2(CELLS * effort / electrons)))
        halves = cut(density.rules[0], electrons, halvings + 1, listed=not density.continuous)
        cells = halves.merged()
        *_, coarse, _, configurations = _dealings(
            bracket, cells, OFFERS * effort * np.clip(electrons / 6, 0.7, 2), clock
        )
        some = bracket.rng.permutation(configurations)[: EXAMPLE_ELECTRONS // electrons]
        plan = cls(halves.axes, configurations, cells.means[some, : density.dimension].astype(np.float32))
        if halves.parts is None:
            value, margin = plan.energy(halves, plan.halves(density.rules[1]), cost)
        else:
            value = point_repulsion(halves.parts, configurations, cost, float(density.rules[0].halves.max()))
            margin = 3 * LEAST_MARGIN * value
        # Each halving leaves about 2^(-2/d) of the excess, so the last two tell what is still to come.
        gained = abs(repulsion(cells.merged(2), coarse, cost) - repulsion(cells, configurations, cost))
        to_come = gained / (2 ** (4 / max(density.dimension, 2)) - 1) if np.isfinite(gained) else 0.0
        bracket.offer_plan(plan, value + margin, 1.2 * to_come + margin)

    def arrays(self) -> dict[str, Array]:
        return vars(self)

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> "ProductPlan":
        return cls(**arrays)

    def on_cells(self, count: int) -> Plan:
        parts = max(count // self.configurations.size, 1)
        rows = (parts * self.configurations + np.arange(parts)[:, None, None]).reshape(-1, self.configurations.shape[1])
        return Plan.of(rows // (rows.size // count), np.ones(len(rows)))

    def halves(self, rule: Rule) -> Cells:
        count, electrons = self.configurations.shape
        return cut(rule, electrons, count.bit_length(), self.axes)

    def energy(self, seen: Cells, unseen: Cells, cost: Cost) -> tuple[float, float]:
        """The energy on the unseen rule's halves, and its margin: the change on the other rule, and twice the change
        when the cells are taken whole."""
        value = repulsion(unseen, self.configurations, cost)
        other, whole = (repulsion(cells, self.configurations, cost) for cells in (seen, unseen.merged()))
        return value, abs(other - value) + 2 * abs(whole - value) + LEAST_MARGIN * abs(value)

    def sample(self, rule: Rule, count: int, rng: np.random.Generator) -> Array:
        """Each electron is the first of many draws from the density that falls in its cell."""
        electrons, dimension = self.configurations.shape[1], rule.dimension
        wanted = self.configurations[rng.integers(len(self.configurations), size=count)].ravel()
        cells, cumulative = self.halves(rule).merged(), np.cumsum(rule.shares)
        positions, waiting = cells.means[wanted], np.argsort(wanted, kind="stable")
        batch = int(np.clip(2 * len(cells.axes) + 2 * len(wanted), 100_000, MOST_DRAWS))
        for _ in range(40 + 4 * len(wanted) // batch):
            if not len(waiting):
                break
            bricks = np.minimum(np.searchsorted(cumulative, np.sort(rng.random(batch))), len(cumulative) - 1)
            points = in_space(rule.centres[bricks] + rule.halves[bricks] * rng.uniform(-1, 1, (batch, dimension)))
            homes, shuffle = cell_of(points, cells, electrons), rng.permutation(batch)
            order = shuffle[np.argsort(homes[shuffle], kind="stable")]
            queue = wanted[waiting]
            turn = np.searchsorted(homes[order], queue) + np.arange(len(queue)) - np.searchsorted(queue, queue)
            served = turn < np.searchsorted(homes[order], queue, side="right")
            positions[waiting[served]] = points[order[turn[served]]]
            waiting = waiting[~served]
        return positions[rng.permuted(np.arange(len(wanted)).reshape(count, electrons), axis=1), :dimension]
