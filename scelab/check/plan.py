"""Recheck a density's upper bound: cut its cells again, and bound their repulsion."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from scelab.check.cells import LEAST_MARGIN, Rule, bricks_in_space, cells_of
from scelab.check.clusters import PLAN, POINTS, law_of, pair_sums, trees
from scelab.check.quadrature import Quadrature
from scelab.check.stored import Array, Stored, require
from scelab.check.tools import threaded

AGREEMENT = 1e-3
"""A stored bound may be weaker than the recomputed one by this share of it, besides a part of its
margin.
"""


def configurations_of(run: Stored, parts: int) -> Array:
    """Return the plan's configurations, and fail unless they use each cell once.

    The stored tree has this many `parts` for each cell.
    """
    configurations = run.array("product_configurations", -1, run.electrons)
    once = np.array_equal(
        np.sort(configurations, axis=None), np.arange(len(run.array("product_axes", -1)) / parts)
    )
    require(once, "the plan does not use each cell once")
    return configurations.astype(np.int64)


def energy_bounds(
    run: Stored, rule: Rule, parts: int, points: bool, tolerances: Iterable[float]
) -> Iterator[float]:
    """Yield an upper bound on the plan's energy for this rule, at each of the tolerances.

    `points` says that the bricks stand for bare points.
    """
    configurations = configurations_of(run, parts)
    cells = cells_of(run, run.array("product_axes", -1)[::parts], rule, keep=True)[2]
    within = np.transpose(np.triu_indices(run.electrons, 1))
    slack = 2 * float((rule.high - rule.low).max())

    def block(tolerance: float, rows: Array) -> float:
        """Return the summed bounds of some configurations."""
        held = [cells[cell] for cell in rows.ravel().tolist()]
        nodes = trees(bricks_in_space(np.hstack(held)), np.cumsum([cell.shape[1] for cell in held]))
        pairs = (run.electrons * np.arange(len(rows))[:, None, None] + within).reshape(-1, 2)
        mode = POINTS if points else PLAN
        costs = pair_sums(nodes, pairs, law_of(run), len(rule.low), mode, slack, tolerance)
        return float(costs.sum())

    blocks = np.array_split(
        configurations, min(len(configurations), 8 + configurations.size // 2000)
    )
    for tolerance in tolerances:
        yield sum(threaded(partial(block, tolerance), blocks)) / len(configurations)


def check_product_plan(run: Stored, quadrature: Quadrature) -> None:
    """Fail unless the upper bound covers the plan's energy and the quadrature's margin.

    A finer descent gives a lower bound on the same energy, so it is tried where the stored one
    falls short.
    """
    claimed = run.number(run.summary["continuum_upper"])
    tolerance = float(run.array("product_tolerance"))
    tolerance = max(tolerance, 1e-9 * abs(claimed) / run.electrons**2, 1e-100)
    margin = run.electrons * quadrature.misplaced * quadrature.price
    points = run.summary["density"]["kind"] == "points"
    for energy in energy_bounds(run, quadrature.rule, 1, points, tolerance * 0.2 ** np.arange(3)):
        proved = (1 + LEAST_MARGIN) * energy + margin
        if proved <= claimed:
            break
    leeway = (
        AGREEMENT * proved + margin + run.electrons * (1e-6 * quadrature.price + 100 * tolerance)
    )
    require(
        proved <= claimed <= proved + leeway, f"the plan's energy with its margin is {proved:.10g}"
    )
