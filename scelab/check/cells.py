"""Recheck a density's upper bound: find the cells of equal mass on each rule, and add up their repulsion."""

import itertools
from dataclasses import dataclass

import numpy as np

from scelab.check.stored import Array, Stored, require
from scelab.check.tools import compiled, threaded

LEAST_MARGIN = 1e-6
AGREEMENT = 1e-5
"""A stored bound may be weaker than the recomputed one by this share of it, and no more."""


@dataclass(frozen=True)
class Rule:
    """Uniform bricks from `low` to `high` (d, B), with `masses` that sum to 1."""

    low: Array
    high: Array
    masses: Array


def rules_of(run: Stored) -> list[Rule]:
    """The rule that the solver saw, and the one that it did not. A quadrature given as such is both."""
    rules = []
    for prefix in ("rule_", "rule2_") if "rule2_masses" in run.arrays else ("rule_", "rule_"):
        centres = run.array(f"{prefix}centres", -1, run.summary["dimension"])
        halves, masses = run.array(f"{prefix}halves", *centres.shape), run.array(f"{prefix}masses", len(centres))
        valid = halves.min() >= 0 and masses.min() >= 0 and abs(masses.sum() - 1) < 1e-6
        require(valid, "a quadrature rule is not a density")
        rules.append(Rule((centres - halves).T.copy(), (centres + halves).T.copy(), masses / masses.sum()))
    return rules


def _leaves(pieces: Array, axes: Array, group: int, means: Array, spreads: Array, keep: bool) -> list[Array]:
    """`pieces` has the rows of the low corners, of the high corners, and of the masses. Each cut is bisected for.

    To `keep` them is to return each leaf's pieces, from the last leaf to the first.
    """
    dimension = means.shape[1]
    pending, kept = [(pieces, 0, len(axes))], [pieces][:0]
    while pending:
        pieces, first, last = pending.pop()
        count, masses = pieces.shape[1], pieces[-1]
        if last - first == 1:
            total = masses.sum()
            if keep:
                kept.append(pieces)
            for a in range(dimension):
                for k in range(count):
                    means[first, a] += masses[k] / total * (pieces[a, k] + pieces[dimension + a, k]) / 2
                for b in range(a + 1):
                    for k in range(count):
                        along = (pieces[a, k] + pieces[dimension + a, k]) / 2 - means[first, a]
                        across = (pieces[b, k] + pieces[dimension + b, k]) / 2 - means[first, b]
                        own = (pieces[dimension + a, k] - pieces[a, k]) ** 2 / 12 if a == b else 0.0
                        spreads[first, a, b] += masses[k] / total * (along * across + own)
                    spreads[first, b, a] = spreads[first, a, b]
            continue
        middle = first + ((last - first) // (2 * group) * group if last - first > group else (last - first) // 2)
        axis = axes[middle]
        low, high, wanted = pieces[axis], pieces[dimension + axis], masses.sum() * (middle - first) / (last - first)
        left, right, shares = low.min(), high.max(), np.empty(count)
        for _ in range(60):
            plane, below = (left + right) / 2, 0.0
            for k in range(count):
                shares[k] = min(max((plane - low[k]) / (high[k] - low[k] + 1e-300), 0.0), 1.0)
            for k in range(count):
                below += masses[k] * shares[k]
            if abs(below - wanted) <= 1e-11 * wanted:
                break
            left, right = (plane, right) if below < wanted else (left, plane)
        for side in range(2):
            chosen = np.flatnonzero(shares < 1) if side else np.flatnonzero(shares > 0)
            part = np.empty((len(pieces), len(chosen)))
            for k, piece in enumerate(chosen):
                for row in range(len(pieces)):
                    part[row, k] = pieces[row, piece]
                if side:
                    part[axis, k], part[-1, k] = max(plane, low[piece]), masses[piece] * (1 - shares[piece])
                else:
                    part[dimension + axis, k], part[-1, k] = min(plane, high[piece]), masses[piece] * shares[piece]
            pending.append((part, middle, last) if side else (part, first, middle))
    return kept


_compiled_leaves = compiled(_leaves)


def cells_of(run: Stored, name: str, rules: list[Rule], leaves: list[Array] | None = None) -> list[tuple[Array, Array]]:
    """On each rule, the means and covariances of the cells of the tree `name`. Their pieces go in `leaves`."""
    axes, dimension = run.array(name, -1).astype(np.int64), len(rules[0].low)
    group, rest = divmod(len(axes), run.electrons)
    require(
        not rest and group.bit_count() == 1 and group >= 4 and 0 <= axes.min() <= axes.max() < dimension,
        f"`{name}` is not a tree of cuts",
    )

    def on(rule: Rule) -> tuple[Array, Array]:
        means, spreads = np.zeros((len(axes), dimension)), np.zeros((len(axes), dimension, dimension))
        kept = _compiled_leaves(
            np.vstack([rule.low, rule.high, rule.masses]), axes, group, means, spreads, leaves is not None
        )
        if leaves is not None:
            leaves.extend(reversed(kept))
        return means, spreads

    return threaded(on, rules)


def joined(means: Array, spreads: Array) -> tuple[Array, Array]:
    """Each two neighbouring cells as one."""
    half = (means[1::2] - means[::2]) / 2
    return means[::2] + half, (spreads[::2] + spreads[1::2]) / 2 + half[:, :, None] * half[:, None, :]


def _energy(run: Stored, configurations: Array, means: Array, spreads: Array) -> float:
    """Each pair of parts repels by the cost between their means, plus half its curvature along their covariances."""
    cost, parts = run.summary["cost"], len(means) // configurations.size
    soft, power, screening = cost.get("softening", 0) ** 2, cost.get("exponent", 1), cost.get("screening", 0)

    def block(rows: Array) -> float:
        members, total = (rows[:, :, None] * parts + np.arange(parts)).reshape(len(rows), -1), 0.0
        places, shapes = means[members], spreads[members]
        for one in range(parts, members.shape[1]):
            earlier = one // parts * parts
            apart, shape = places[:, :earlier] - places[:, one, None], shapes[:, :earlier] + shapes[:, one, None]
            distance = np.sqrt(np.einsum("kja,kja->kj", apart, apart) + soft)
            along = np.einsum("kja,kja->kj", np.einsum("kjab,kjb->kja", shape, apart), apart) / distance**2
            decay = power / distance + screening
            curvature = (decay**2 + power / distance**2) * along - decay / distance * (
                np.einsum("kjaa->kj", shape) - along
            )
            total += float((np.exp(-screening * distance) / distance**power * (1 + curvature / 2)).sum())
        return total

    blocks = np.array_split(configurations, 1 + configurations.size // 20_000)
    return sum(threaded(block, blocks)) / (len(configurations) * parts**2)


def _point_energy(run: Stored, configurations: Array, rule: Rule) -> float:
    """For a quadrature of bare points, the sum over every two pieces of every two cells."""
    leaves: list[Array] = []
    cells_of(run, "product_axes", [rule], leaves)
    pieces, dimension = np.hstack(leaves), len(rule.low)
    sizes = np.array([leaf.shape[1] for leaf in leaves]).reshape(-1, 2).sum(axis=1)
    starts, places = np.cumsum(sizes) - sizes, (pieces[:dimension] + pieces[dimension:-1]).T / 2
    shares, total = pieces[-1] / np.repeat(np.add.reduceat(pieces[-1], starts), sizes), 0.0
    for first, second in itertools.combinations(configurations.T, 2):
        counts = sizes[first] * sizes[second]
        row = np.repeat(np.arange(len(counts)), counts)
        mine, theirs = np.divmod(np.arange(len(row)) - (np.cumsum(counts) - counts)[row], sizes[second][row])
        one, other = starts[first][row] + mine, starts[second][row] + theirs
        # A piece may lie anywhere in the tiny brick that stands for its point.
        apart = np.maximum(np.linalg.norm(places[one] - places[other], axis=1) - 2 * (rule.high - rule.low).max(), 0)
        total += float(run.cost_at(apart**2) @ (shares[one] * shares[other]))
    return total / len(configurations)


def check_product_plan(run: Stored) -> None:
    claimed, configurations = (
        run.number(run.summary["continuum_upper"]),
        run.array("product_configurations", -1, run.electrons),
    )
    once = np.array_equal(np.sort(configurations, axis=None), np.arange(len(run.array("product_axes", -1)) / 2))
    require(once, "the plan does not use each cell once")
    if "rule2_masses" in run.arrays:
        seen, unseen = cells_of(run, "product_axes", rules_of(run))
        value, other, whole = (
            _energy(run, configurations.astype(int), *cells) for cells in (unseen, seen, joined(*unseen))
        )
        proved = value + abs(other - value) + 2 * abs(whole - value) + LEAST_MARGIN * abs(value)
    else:
        proved = (1 + LEAST_MARGIN) * _point_energy(run, configurations.astype(int), rules_of(run)[0])
    require(
        proved <= claimed <= proved + AGREEMENT * abs(proved), f"the plan's energy with its margin is {proved:.10g}"
    )
