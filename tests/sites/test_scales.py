"""Badly scaled problems, against the full LP in exact fractions."""

import itertools
from fractions import Fraction

import conftest
import numpy as np
import pytest
from conftest import slow
from oracles import cost_matrix, exact_lp

import scelab
from scelab.model.costs import Cost
from scelab.model.settings import Settings
from scelab.sites.certificates import PairCertificate
from scelab.strategy.sites.bracket import Bracket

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


def test_a_constraint_whose_coefficients_span_1e15(work):
    config = {
        "electrons": 2,
        "grid": {"points": 13, "box": [-6, 6]},
        "external": {"formula": "0.01*x**2"},
    }
    summary = work.solve(
        config | {"constraints": [{"formula": "exp(x**2)", "value": 5}]}, command="solve-energy"
    )
    # The full LP.
    assert (summary["status"], summary["upper_bound"]) == (
        "optimal",
        pytest.approx(0.644494, abs=1e-6),
    )
    work.run("verify", "results/case")


@pytest.mark.parametrize("kinetic", ["none", "kohn-sham"])
@slow
def test_a_constraint_that_is_nearly_singular_on_one_site(work, kinetic):
    x = np.linspace(-0.3, 0.7, 11)
    assert 0 < abs(x[3]) < 1e-15
    result = work.verified(
        scelab.solve_energy(x, x**2, 2, kinetic=kinetic, constraints=(1 / abs(x), 7.0))
    )
    assert result.occupation @ (1 / abs(x)) == pytest.approx(7, rel=1e-7)
    assert result.status == "optimal" or kinetic != "none"


def test_constraints_that_repeat_one_another_to_rounding(work):
    x = np.linspace(-2, 2, 9) / 3
    once = scelab.solve_energy(x, x**2, 3, constraints=(x, 0.1))
    again = work.verified(
        scelab.solve_energy(x, x**2, 3, constraints=([x, 0.7 * x, 0 * x + 0.1], [0.1, 0.07, 0.3]))
    )
    assert (again.status, again.upper_bound) == ("optimal", pytest.approx(once.upper_bound))
    assert "Constraint 2 follows" in again.notes[0]


def test_many_constraints(work):
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 20)
    rows, occupation = rng.normal(size=(14, 20)), np.full(20, 0.15)
    result = work.verified(scelab.solve_energy(x, x**2, 3, constraints=(rows, rows @ occupation)))
    assert result.relative_gap < 1e-7


def test_a_wall_of_1e30(work):
    x = np.linspace(-2, 2, 9)
    result = work.verified(scelab.solve_energy(x, 1e30 * (abs(x) > 1), 3))
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(2.5))


def without_neighbours(mark, sites=10):
    matrix = cost_matrix(scelab.grid(sites), Cost())
    return np.where(abs(np.subtract.outer(np.arange(sites), np.arange(sites))) == 1, mark, matrix)


@pytest.mark.parametrize("mark", [1e9, 1e32, 1e308, np.inf])
def test_forbidden_pairs(work, mark):
    np.savetxt("c.txt", without_neighbours(mark))
    config = {"electrons": 3, "grid": {"points": 10}, "cost": {"kind": "matrix", "file": "c.txt"}}
    summary = work.solve(config | {"marginal": {"formula": 1}})
    assert (summary["status"], summary["upper_bound"]) == (
        "optimal",
        pytest.approx(1.7303571429, rel=1e-9),
    )
    work.run("round", "results/case", "--method", "columns", "--no-figures")
    work.run("verify", "results/case")
    assert work.solve(config, "--out", "free", command="solve-energy")["status"] == "optimal"


def test_forbidden_pairs_that_the_first_plan_uses(work):
    rng, points = np.random.default_rng(1), scelab.grid(7, 2)
    marked = np.triu(rng.random((49, 49)) < 0.3, 1)
    cost = Cost("matrix", matrix=np.where(marked | marked.T, np.inf, cost_matrix(points, Cost())))
    assert (
        work.verified(scelab.solve_ot(points, rng.uniform(1, 2, 49), 4, cost=cost)).status
        == "optimal"
    )


def test_pairs_that_cannot_be_avoided(work):
    points, weights = scelab.grid(10), np.ones(10)
    dear = work.verified(
        scelab.solve_ot(points, weights, 6, cost=Cost("matrix", matrix=without_neighbours(1e32)))
    )
    assert (dear.status, dear.upper_bound) == (
        "optimal",
        pytest.approx(1.8e32),
    )  # Each of 9 neighbours, 0.2 of the time.
    for solve in (scelab.solve_ot, scelab.solve_energy):
        with pytest.raises(scelab.InputError, match="No plan avoids"):
            solve(points, weights, 6, cost=Cost("matrix", matrix=without_neighbours(np.inf)))


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_bad_cost_is_named_by_its_row_and_column(value):
    matrix = np.ones((4, 4))
    matrix[1, 3] = matrix[3, 1] = value
    with pytest.raises(scelab.InputError, match=r"Entry \(1, 3\)"):
        Cost("matrix", matrix=matrix)


def test_the_bracket_refuses_what_cannot_be_a_bound(work):
    problem = work.problem({"electrons": 2, "grid": {"points": 4}, "marginal": {"formula": 1}})
    bracket, certificate = (
        Bracket(problem, Settings(), None),
        PairCertificate(np.zeros((4, 1)), np.zeros(4)),
    )
    bracket.offer_start()
    for value in (np.nan, np.inf, 1e308):
        bracket.offer_potential("test", np.full(4, value), certificate)
    assert bracket.lower is None
    with pytest.raises(RuntimeError, match="above the upper bound"):
        bracket.offer_potential("test", np.ones(4), certificate)
