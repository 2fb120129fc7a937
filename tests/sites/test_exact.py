"""The branch and bound, the line, and two electrons."""

import itertools

import numpy as np
import pytest
from conftest import paper_config
from oracles import COSTS, cost_matrix, enumerate_all, random_cost
from scipy.optimize import linear_sum_assignment

import scelab
from scelab.model.costs import Cost
from scelab.model.settings import Settings
from scelab.runtime.clock import Clock
from scelab.sites.certificates import PairCertificate
from scelab.sites.exact.search import Search
from scelab.sites.problems import Energy
from scelab.strategy.sites import actions
from scelab.strategy.sites.bracket import Bracket


def search_case(seed):
    """Half are symmetric grids with whole-number potentials and costs, which are full of ties."""
    rng = np.random.default_rng(seed)
    tied = seed % 2
    points = scelab.grid(4, 2) if tied else rng.normal(size=(15, 3))
    cost = random_cost(rng, COSTS[seed % 5], len(points))
    if tied and cost.kind == "matrix":
        cost = Cost("matrix", matrix=np.round(cost.matrix))
    problem = Energy.of(points, None, int(rng.integers(2, 7)), cost)
    potential = rng.integers(2, size=len(points)) * 0.25 if tied else rng.normal(size=len(points))
    vectors = rng.choice([0, 0.1, 0.5]) * rng.normal(size=(len(points), 3))
    pruning = PairCertificate.fit(
        problem.pair_cost, problem.electrons, vectors, potential, np.ones(len(points))
    )
    holds, energies = enumerate_all(cost_matrix(points, cost), problem.electrons)
    return Search(problem, pruning), potential, holds, energies


@pytest.mark.parametrize("seed", range(60))
def test_the_search_agrees_with_enumeration(seed, monkeypatch):
    monkeypatch.setenv("SCELAB_THREADS", str(1 + seed % 3))
    search, potential, holds, energies = search_case(seed)
    reduced = np.sort(energies - holds @ potential)
    outcome = search.run(potential, np.inf, Clock(), keep=5)
    assert outcome.finished
    assert outcome.floor == pytest.approx(reduced[0], abs=1e-12)
    found = [
        search.problem.pair_cost[np.ix_(s, s)].sum() / 2 - potential[s].sum()
        for s in outcome.configurations
    ]
    assert np.sort(found)[:5] == pytest.approx(reduced[:5], abs=1e-12)
    assert (holds @ search.feasible_potential(potential, outcome.floor) <= energies).all()


@pytest.mark.parametrize("seed", range(30))
def test_a_search_that_is_cut_short_still_bounds(seed):
    search, potential, holds, energies = search_case(seed)
    least = (energies - holds @ potential).min()
    outcomes = [search.run(potential, np.inf, Clock(), most_work) for most_work in (1, 300, 3000)]
    assert not outcomes[0].finished or search.problem.electrons == 2
    assert all(
        search.root_bound(potential) <= outcome.floor <= least + 1e-12 for outcome in outcomes
    )
    assert search.run(potential, least - 0.01, Clock()).floor == pytest.approx(
        max(least - 0.01, search.root_bound(potential))
    )


def test_the_uniform_line_has_a_closed_form(work):
    result = work.verified(scelab.solve(work.problem(paper_config("uniform", 1000, 10))))
    spacing = 100 * 4 / 999
    assert result.status == "optimal"
    assert result.lower_bound == pytest.approx(
        sum((10 - k) / (k * spacing) for k in range(1, 10)), rel=1e-9
    )


def test_soft_coulomb_is_not_given_the_lines_proof(work):
    points, weights = np.linspace(0, 1, 12), np.ones(12)
    result = work.verified(
        scelab.solve_ot(points, weights, 3, cost=Cost("soft-coulomb", softening=0.3))
    )
    assert (result.status, result.lower.method) == ("optimal", "branch-and-bound")


def test_two_electrons_are_an_assignment(work):
    points = np.random.default_rng(0).normal(size=(300, 3))
    matrix = cost_matrix(points, Cost()) + 1e9 * np.eye(300)
    result = work.verified(scelab.solve_ot(points, np.ones(300), 2))
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(
        matrix[linear_sum_assignment(matrix)].mean(), rel=1e-8
    )


@pytest.mark.parametrize("dimension", [1, 2])
def test_as_many_sites_as_electrons(work, dimension):
    points = np.arange(3 * dimension).reshape(3, dimension)
    for result in (scelab.solve_ot(points, np.ones(3), 3), scelab.solve_energy(points, None, 3)):
        assert work.verified(result).status == "optimal"
        assert result.upper_bound == pytest.approx(2.5 / dimension**1.5)


def test_a_cost_that_underflows_gives_zero(work):
    result = scelab.solve_ot(
        1e6 * scelab.grid(3, 2),
        np.ones(9),
        3,
        cost=Cost("yukawa", screening=1),
        settings=Settings(),
    )
    assert (work.verified(result).lower_bound, result.upper_bound, result.status) == (
        0,
        0,
        "optimal",
    )


@pytest.mark.parametrize("electrons", [2, 3, 4, 8])
def test_a_symmetric_line_with_ties_has_a_symmetric_potential(work, electrons):
    result = work.verified(scelab.solve_ot(scelab.grid(48), np.ones(48), electrons))
    assert result.status == "optimal"
    assert result.potential == pytest.approx(result.potential[::-1], abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_two_electrons_on_many_sites_against_dense_transport(work, seed):
    """Uneven weights, empty sites, one site that holds almost half, and each cost."""
    import ot

    rng = np.random.default_rng(seed)
    points, weights = (
        rng.normal(size=(700, 2 + seed % 2)),
        10 ** rng.uniform(-6, 0, 700) * (rng.random(700) > 0.1),
    )
    weights[0] = 0.98 * weights[1:].sum() if seed == 5 else weights[0]
    cost, shares = random_cost(rng, COSTS[seed % 5], 700), weights / weights.sum()
    result = work.verified(scelab.solve_ot(points, weights, 2, cost=cost))
    exact = ot.emd2(shares, shares, cost_matrix(points, cost) + 1e3 * np.eye(700), numItermax=10**8)
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(exact, rel=1e-7))


@pytest.mark.parametrize(
    ("points", "dimension", "cost"), [(11, 3, Cost()), (33, 2, Cost("yukawa", screening=0.5))]
)
def test_bounds_without_the_cost_matrix_enclose_those_with_it(
    work, monkeypatch, points, dimension, cost
):
    sites = scelab.grid(points, dimension)
    weights = np.exp(-(sites**2).sum(axis=1) / 2) * (sites[:, 0] < 1.9)
    usual = scelab.solve_ot(sites, weights, 4, cost=cost, settings=Settings(gap=5e-3))
    monkeypatch.setattr("scelab.sites.problems.transport.COLUMNS_UP_TO_SITES", 1000)
    monkeypatch.setattr("scelab.density.lower.mesh.certificate.SITE_EFFORT", 0.02)
    lean = work.verified(scelab.solve_ot(sites, weights, 4, cost=cost, settings=Settings(gap=0.05)))
    assert "pair_cost" not in vars(lean.problem)
    assert max(lean.lower_bound, usual.lower_bound) < min(lean.upper_bound, usual.upper_bound)
    assert lean.relative_gap <= 0.05


@pytest.mark.parametrize("seed", range(10))
def test_triangle_cuts_agree_with_enumeration(work, seed):
    rng = np.random.default_rng(seed)
    points, electrons = (
        scelab.grid(4, 2) if seed % 2 else rng.normal(size=(14, 3)),
        int(rng.integers(3, 9)),
    )
    cost, external = (
        random_cost(rng, COSTS[seed % 5], len(points)),
        0.2 * rng.normal(size=len(points)),
    )
    holds, energies = enumerate_all(cost_matrix(points, cost), electrons)
    bracket = Bracket(Energy.of(points, external, electrons, cost), Settings(), None)
    bracket.work_on(bracket.given)
    for _ in itertools.islice(actions._cutting(bracket), 12):
        assert (holds @ bracket.lower.potential <= energies).all()
    assert work.verified(bracket.result(False)).lower_bound == pytest.approx(
        (energies + holds @ external).min(), rel=0.02, abs=0.01
    )
    assert scelab.load("checked").lower.method == "triangle-cuts"
