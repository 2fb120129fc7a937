"""Tests of `scelab/sites/problems/` as a whole."""

import itertools
from fractions import Fraction

import conftest
import numpy as np
import pytest
from oracles import cost_matrix, exact_lp

import scelab
from scelab.model.costs import Cost
from scelab.model.settings import Settings

SEEDS = range(2 * conftest.SEEDS)

METHODS = [
    Settings(),
    Settings(),
    Settings(relaxation="sdp-coulomb", tighten=False, tolerance=1e-2),
    Settings(time_limit=1e-9),
]


def spanning(rng, shape, signed=False):
    """Ordinary numbers, or some or all of them spread over up to thirty powers of ten."""
    span, share = rng.choice([0, 8, 15, 30]), rng.choice([0.2, 1])
    powers = rng.uniform(0, span, shape) * (rng.random(shape) < share) * rng.choice([1, 1, -1])
    return (
        rng.uniform(0.2, 1, shape) * 10**powers * (rng.choice([1, 1, -1], shape) if signed else 1)
    )


def badly_scaled(seed):
    rng = np.random.default_rng(seed)
    sites, electrons = int(rng.integers(5, 8)), int(rng.integers(2, 4))
    points, upper = (
        rng.normal(size=(sites, int(rng.integers(1, 4)))),
        np.triu(spanning(rng, (sites, sites)), 1),
    )
    cost = Cost("matrix", matrix=upper + upper.T) if rng.random() < 0.6 else Cost()
    matrix, rows = cost_matrix(points, cost), list(itertools.combinations(range(sites), electrons))
    energies = [
        sum(Fraction(matrix[pair]) for pair in itertools.combinations(row, 2)) for row in rows
    ]
    return rng, points, electrons, cost, rows, energies


def assert_encloses(result, exact, size):
    """`size` allows for the oracle's own rounding of the costs and weights."""
    assert Fraction(result.lower_bound) <= exact + size * Fraction(1e-14)
    assert result.upper_bound is None or Fraction(result.upper_bound) >= exact - size * Fraction(
        1e-14
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_and_costs(work, seed):
    rng, points, electrons, cost, rows, energies = badly_scaled(seed)
    weights = 1 / spanning(rng, len(points))
    weights[np.argsort(-weights)[: electrons + 1]] = weights.max() * rng.uniform(
        0.8, 1, electrons + 1
    )
    occupation = [Fraction(weight) * electrons / sum(map(Fraction, weights)) for weight in weights]
    exact = exact_lp(
        energies, [[site in row for row in rows] for site in range(len(points))], occupation
    )
    result = scelab.solve_ot(points, weights, electrons, cost=cost, settings=METHODS[seed % 4])
    assert_encloses(work.verified(result), exact, abs(exact))
    assert result.upper_bound is not None


@pytest.mark.parametrize("seed", SEEDS)
def test_constraints_potentials_and_costs(work, seed):
    rng, points, electrons, cost, rows, energies = badly_scaled(seed)
    external = spanning(rng, len(points), signed=True) * rng.choice([0, 1])
    matrix = spanning(rng, (int(rng.integers(3)), len(points)), signed=True)
    sums = [[sum(Fraction(line[site]) for site in row) for row in rows] for line in matrix]
    shares = rng.dirichlet(np.ones(len(rows))) * 10 ** -rng.uniform(
        0, rng.choice([1, 30]), len(rows)
    )
    values = np.array(sums, float).reshape(-1, len(rows)) @ (shares / shares.sum())
    totals = [
        energy + sum(Fraction(external[site]) for site in row)
        for energy, row in zip(energies, rows, strict=True)
    ]
    exact = exact_lp(totals, [[1] * len(rows), *sums], [1, *values])
    try:
        given = (matrix, values) if len(matrix) else None
        result = scelab.solve_energy(
            points, external, electrons, cost=cost, constraints=given, settings=METHODS[seed % 4]
        )
    except scelab.InputError:
        assert exact is None
        return
    assert exact is not None or "on the edge" in result.notes[0]
    work.verified(result)
    if exact is not None:
        assert_encloses(result, exact, abs(exact) + Fraction(10))


def test_a_wall_of_1e30(work):
    x = np.linspace(-2, 2, 9)
    result = work.verified(scelab.solve_energy(x, 1e30 * (abs(x) > 1), 3))
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(2.5))
