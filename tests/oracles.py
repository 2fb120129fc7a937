"""Independent answers, and random problems to compare them on.

The oracles use nothing from scelab.
"""

import itertools
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from scelab.model.costs import Cost

COSTS = ("coulomb", "soft-coulomb", "riesz", "yukawa", "matrix")


def cost_matrix(points, cost):
    if cost.kind == "matrix":
        return cost.matrix
    d = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    return {
        "coulomb": lambda: 1 / d,
        "soft-coulomb": lambda: (d**2 + cost.softening**2) ** -0.5,
        "riesz": lambda: d**-cost.exponent,
        "yukawa": lambda: np.exp(-cost.screening * d) / d,
    }[cost.kind]()


def enumerate_all(matrix, electrons):
    """Every configuration as a row of zeros and ones, and its energy."""
    rows = np.array(list(itertools.combinations(range(len(matrix)), electrons)))
    holds = np.zeros((len(rows), len(matrix)))
    np.put_along_axis(holds, rows, 1, axis=1)
    return holds, np.einsum("ki,ij,kj->k", holds, matrix, holds) / 2


def full_lp(costs, rows, values):
    unit = np.abs(costs).min() or np.abs(costs).max() or 1
    options = {
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "presolve": False,
    }
    answer = linprog(costs / unit, A_eq=rows, b_eq=1e3 * np.asarray(values), options=options)
    assert answer.success
    return answer.fun * unit / 1e3


def random_cost(rng, kind, sites, length=1.0):
    if kind == "matrix":
        matrix = rng.uniform(-0.3, 1, (sites, sites)) / length
        return Cost(kind, matrix=matrix + matrix.T)
    parameters = {
        "soft-coulomb": {"softening": rng.uniform(0.1, 2) * length},
        "riesz": {"exponent": rng.uniform(0.3, 3)},
        "yukawa": {"screening": rng.uniform(0.1, 2) / length},
    }
    return Cost(kind, **parameters.get(kind, {}))


def random_sites(seed):
    """Uneven points in 1 to 3 dimensions, at three length scales, with each cost in turn."""
    rng = np.random.default_rng(seed)
    sites, length = int(rng.integers(6, 12)), rng.choice([1e-6, 1, 1e6])
    points = rng.normal(size=(sites, 1 + seed % 3)) * length
    return rng, points, int(rng.integers(2, 5)), random_cost(rng, COSTS[seed % 5], sites, length)


def random_occupation(rng, sites, electrons):
    """Perhaps with weights down to 1e-12, an empty site, and sites that are always occupied."""
    weights = (
        rng.uniform(0.05, 1, sites) if rng.random() < 0.5 else 10 ** rng.uniform(-12, 0, sites)
    )
    weights[rng.integers(sites)] *= rng.choice([0, 1, 30])
    full = np.zeros(sites, bool)
    while True:
        occupation = np.where(full, 1, weights * (electrons - full.sum()) / weights[~full].sum())
        if occupation.max() <= 1:
            return occupation
        full[np.argmax(occupation)] = True


def exact_lp(costs, columns, values):
    """min costs.w with columns.w = values and w >= 0, in fractions, with Bland's rule.

    None if infeasible.
    """
    rows = [
        [Fraction(x) * (-1 if value < 0 else 1) for x in (*row, value)]
        for row, value in zip(columns, values, strict=True)
    ]
    count, basis = len(costs), [len(costs) + k for k in range(len(rows))]
    prices = [(0, Fraction(cost)) for cost in costs] + [(1, 0)] * len(rows)

    def reduced(j):
        return tuple(
            prices[j][part]
            - sum(prices[b][part] * row[j] for b, row in zip(basis, rows, strict=True))
            for part in (0, 1)
        )

    while (j := next((j for j in range(count) if reduced(j) < (0, 0)), None)) is not None:
        at = min(
            (k for k, row in enumerate(rows) if row[j] > 0),
            key=lambda k: (rows[k][-1] / rows[k][j], basis[k]),
        )
        rows[at], basis[at] = [x / rows[at][j] for x in rows[at]], j
        rows = [
            row if k == at else [x - row[j] * p for x, p in zip(row, rows[at], strict=True)]
            for k, row in enumerate(rows)
        ]
    missing, value = (
        sum(prices[b][part] * row[-1] for b, row in zip(basis, rows, strict=True))
        for part in (0, 1)
    )
    return None if missing else value
