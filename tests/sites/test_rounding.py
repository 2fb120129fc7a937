"""The paper's algorithms, annealing, repair, and the round command."""

import itertools
import json

import numpy as np
import pytest
from conftest import paper_config
from oracles import random_occupation

import scelab
from scelab.model.costs import Cost
from scelab.model.settings import Settings
from scelab.runtime.clock import Clock
from scelab.sites.plans import Plan, incidence
from scelab.sites.problems import Transport
from scelab.sites.rounding import tensor
from scelab.sites.rounding.descent import sampled
from scelab.sites.rounding.repair import complete, repair
from scelab.strategy.sites import annealing
from scelab.strategy.sites.bracket import Bracket


def planted(seed, sites=14, electrons=4, count=9):
    rng = np.random.default_rng(seed)
    plan = Plan.of(sampled(np.ones(sites), electrons, count, rng), rng.uniform(0.3, 1, count))
    holds = incidence(plan.configurations, sites).toarray()
    moments = np.einsum("s,si,sj,sk->ijk", plan.weights, holds, holds, holds)
    i, j, k = np.indices(moments.shape)
    problem = Transport.of(np.arange(sites), plan.occupation(sites), electrons, Cost())
    return rng, plan, problem, moments * ((i != j) & (j != k) & (i != k))


@pytest.mark.parametrize("seed", range(5))
def test_a_planted_plan_is_recovered(seed):
    rng, plan, problem, triples = planted(seed)
    found, note = tensor.round_tensor(problem, triples, 0.5, Clock(), rng)
    kept = found.weights > 1e-8
    assert np.array_equal(found.configurations[kept], plan.configurations)
    assert found.weights[kept] == pytest.approx(plan.weights, abs=1e-8)
    assert "met the marginal" in note


def test_added_candidates_are_reported():
    rng, _, problem, triples = planted(0)
    even = Transport.of(problem.points, np.ones(problem.sites), problem.electrons, Cost())
    found, note = tensor.round_tensor(even, triples, 0.99, Clock(), rng)
    assert "were added" in note
    assert found.occupation(even.sites) == pytest.approx(even.occupation, abs=1e-12)


def test_delta_sets_the_number_of_candidates():
    column = np.array([[1, 1, 1, 0.6, 0.3, 0.01]]).T / 3
    assert [len(tensor.candidates(column, 3, delta)) for delta in (0.9, 0.5, 0.2)] == [1, 4, 10]


def test_fixing_ends_on_one_configuration_when_the_optimum_is_degenerate():
    angles = np.arange(12) * np.pi / 6
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    result = scelab.solve_energy(ring, None, 3, settings=Settings(rounding="fixing", tighten=False))
    assert result.relaxation.occupation.max() < 0.9
    assert (result.upper.method, len(result.plan.weights)) == ("fixing", 1)
    assert result.upper_bound == pytest.approx(np.sqrt(3), rel=1e-10)  # An equilateral triangle.


@pytest.mark.parametrize("seed", range(20))
def test_any_plan_can_be_given_any_occupation(seed):
    rng, plan, problem, _ = planted(seed)
    occupation, order = (
        random_occupation(rng, problem.sites, problem.electrons),
        np.arange(problem.sites),
    )
    for mended in (
        repair(plan, occupation, problem.pair_cost, order),
        complete(plan, occupation, order),
    ):
        assert mended.occupation(problem.sites) == pytest.approx(occupation, abs=1e-13)
        assert (np.diff(mended.configurations) > 0).all()


@pytest.mark.parametrize("kind", ["coulomb", "yukawa", "matrix"])
def test_annealing_comes_close_to_the_optimum(work, kind):
    """One cost in three guises. The matrix comes with points that say nothing."""
    problem = work.problem(paper_config("gaussian2d", 10, 6))
    cost = {
        "coulomb": Cost(),
        "yukawa": Cost("yukawa", screening=1e-12),
        "matrix": Cost("matrix", matrix=problem.pair_cost),
    }
    points = np.random.default_rng(0).random((100, 1)) if kind == "matrix" else problem.points
    bracket = Bracket(Transport.of(points, problem.occupation, 6, cost[kind]), Settings(), None)
    next(annealing.annealed_plans(bracket, bracket.clock))
    assert 7.00527778 < bracket.upper.value < 7.00527778 * 1.01


def test_round_records_each_method_and_never_worsens_a_bound(work):
    first = work.solve(
        paper_config("sine", 16, 4, relaxation="sdp-coulomb2", rounding="none", tighten=False)
    )
    assert first["upper_bound"] is None
    steps = [
        json.loads(
            work.run("round", "results/case", "--method", method, "--json", "--no-figures").stdout
        )
        for method in ("columns", "tensor")
    ]
    assert (
        steps[0]["upper_bound"] == steps[1]["upper_bound"] == pytest.approx(4.2694474320, rel=1e-8)
    )
    assert steps[1]["roundings"]["tensor"]["upper_bound"] >= 4.2694474
    assert (steps[1]["lower_bound"], steps[1]["input_checksum"]) == (
        first["lower_bound"],
        first["input_checksum"],
    )
    assert (work.path / "results/case/config.yaml").exists()
    work.run("verify", "results/case")


def test_round_on_an_energy_run(work):
    config = {
        "electrons": 4,
        "grid": {"dimension": 2, "points": 5},
        "rounding": "none",
        "tighten": False,
    }
    work.solve(config, command="solve-energy")
    corners = 1 + 2 / np.sqrt(32)
    for method in ("fixing", "search"):
        summary = json.loads(work.run("round", "results/case", "--method", method, "--json").stdout)
        assert summary["roundings"][method]["upper_bound"] == pytest.approx(corners)
    work.run("verify", "results/case")
    assert (
        "does not apply" in work.run("round", "results/case", "--method", "tensor", code=2).stderr
    )


def test_tensor_rounding_needs_the_second_relaxation(work):
    work.solve(paper_config("sine", 16, 4))
    assert (
        "relaxation=sdp-coulomb2"
        in work.run("round", "results/case", "--method", "tensor", code=2).stderr
    )


@pytest.mark.parametrize(
    ("dimension", "side", "cost", "scale"),
    [(3, 5, Cost(), 1), (2, 11, Cost(), 1e-6), (2, 11, Cost("soft-coulomb", softening=3e5), 1e6)],
)
def test_annealing_with_prices_comes_near_the_proved_optimum(
    work, monkeypatch, dimension, side, cost, scale
):
    """Some sites are empty, and the lengths are in any unit."""
    points = scelab.grid(side, dimension)
    weights = np.exp(-(points**2).sum(axis=1) / 3) * (points[:, 0] < 1.9)
    optimal = scelab.solve_ot(scale * points, weights, 6, cost=cost)
    bracket = Bracket(optimal.problem, Settings(), None)
    bracket.offer_relaxed(optimal.relaxations["sdp-coulomb"])
    monkeypatch.setattr(annealing, "_swapping", None)
    list(itertools.islice(annealing.annealed_plans(bracket, bracket.clock), 3))
    assert optimal.status == "optimal"
    assert (
        optimal.lower_bound
        <= work.verified(bracket.result(False)).upper_bound
        < 1.003 * optimal.lower_bound
    )
