"""Both relaxations, on every back end that can run here."""

import sys

import numpy as np
import pytest
from conftest import paper_config

import scelab
from experiments.paper.published import TRANSPORT
from scelab.api import solve_energy, solve_ot
from scelab.model.settings import Settings
from scelab.sites.problems import Transport
from scelab.sites.relaxations import warm
from scelab.sites.relaxations.pairs import PairSystem

SMALL = [case for case, (_, second, _) in TRANSPORT.items() if second]


def mosek_is_licensed():
    try:
        solve_ot([0, 1, 2], [1, 1, 1], 2, settings=Settings(backend="mosek"))
    except scelab.InputError:
        return False
    return True


BACKENDS = ["native", "scs", "clarabel"] + ["mosek"] * mosek_is_licensed()


def alone(relaxation="sdp-coulomb", backend="native", tolerance=1e-5):
    return Settings(relaxation, "none", tighten=False, backend=backend, tolerance=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", SMALL, ids=str)
@pytest.mark.parametrize("level", [0, 1])
def test_reference_values(work, case, level, backend):
    result = scelab.solve(
        work.problem(paper_config(*case)), alone(("sdp-coulomb", "sdp-coulomb2")[level], backend)
    )
    assert work.verified(result).relaxation_bound == pytest.approx(TRANSPORT[case][level], rel=2e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("relaxation", ["sdp-coulomb", "sdp-coulomb2"])
def test_the_potential_is_the_derivative_in_the_occupation(backend, relaxation):
    points = np.linspace(-2, 2, 10)
    occupation = np.exp(-(points**2) / 3) * (1 + 0.1 * points)
    occupation *= 3 / occupation.sum()
    change = 0.004 * (points**2 - (points**2).mean())
    low, middle, high = (
        solve_ot(points, occupation + sign * change, 3, settings=alone(relaxation, backend, 1e-6))
        for sign in (-1, 0, 1)
    )
    assert middle.potential @ change == pytest.approx(
        (high.lower_bound - low.lower_bound) / 2, rel=0.03
    )
    assert middle.potential @ occupation == pytest.approx(middle.lower_bound, rel=1e-12)


@pytest.mark.parametrize("kinetic", ["none", "weizsacker", "kohn-sham"])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("relaxation", ["sdp-coulomb", "sdp-coulomb2"])
def test_native_and_cvxpy_agree_without_a_marginal(work, kinetic, constrained, relaxation):
    points = scelab.grid(3, 2)
    external = 0.1 * (points**2).sum(axis=1) + 0.05 * np.random.default_rng(0).normal(size=9)
    given = {"kinetic": kinetic, "constraints": (points[:, 0], 0.7) if constrained else None}
    native, conic = (
        work.verified(
            solve_energy(points, external, 3, settings=alone(relaxation, backend), **given)
        )
        for backend in ("native", "clarabel")
    )
    assert native.relaxation_bound == pytest.approx(conic.relaxation_bound, rel=3e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_loose_solve_is_still_a_bound(work, backend):
    case = ("sine", 16, 4)
    result = work.verified(
        scelab.solve(work.problem(paper_config(*case)), alone(backend=backend, tolerance=0.2))
    )
    assert 0.7 * TRANSPORT[case][0] < result.relaxation_bound <= TRANSPORT[case][0] * (1 + 1e-6)


def test_a_named_relaxation_stops_at_the_gap(work):
    problem = work.problem(paper_config("gaussian", 64, 8))
    result = scelab.solve(problem, Settings("sdp-coulomb", tighten=False, tolerance=1e-7, gap=1e-2))
    assert 3e-3 < result.relative_gap <= 1e-2  # The relaxation's own optimum is at 2.83e-3.
    assert result.status == "converged"


def test_the_tiled_kernel_agrees_across_threads(work, monkeypatch):
    problem, bounds = work.problem(paper_config("sine", 330, 5)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("SCELAB_THREADS", threads)
        bounds.append(work.verified(scelab.solve(problem, alone(tolerance=1e-4))).relaxation_bound)
    exact = scelab.solve(problem).lower_bound
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-4)
    assert exact * (1 - 3e-3) < bounds[0] < exact


def test_missing_mosek_is_refused(work, monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert "[mosek]" in work.refusal(paper_config("uniform", 8, 2, solver={"backend": "mosek"}))


@pytest.mark.skipif("mosek" in BACKENDS, reason="MOSEK is licensed here")
def test_unlicensed_mosek_is_refused(work):
    pytest.importorskip("mosek")
    assert "no usable licence" in work.refusal(
        paper_config("uniform", 8, 2, solver={"backend": "mosek"})
    )


@pytest.mark.parametrize(
    "cost", [scelab.Cost(), scelab.Cost("yukawa", screening=1.0)], ids=["coulomb", "yukawa"]
)
def test_a_start_from_coarser_sites_reaches_the_same_optimum(work, monkeypatch, cost):
    points = scelab.grid(13, 2)
    weights = np.exp(-2 * (points**2).sum(axis=1)) * (points[:, 0] < 1.9)
    settings = scelab.Settings("sdp-coulomb", "none", tighten=False)
    cold = scelab.solve_ot(points, weights, 3, cost=cost, settings=settings)
    monkeypatch.setattr(warm, "FROM_SITES", 100)
    assert warm.coarser(cold.problem).sites == 28
    started = work.verified(scelab.solve_ot(points, weights, 3, cost=cost, settings=settings))
    assert started.lower_bound == pytest.approx(cold.lower_bound, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_pair_penalty_agrees_with_its_formula(seed):
    """Sizes on both sides of a tile's edge, with tiles that are full, sparse and empty, in either
    precision.
    """
    rng = np.random.default_rng(seed)
    sites, rank, single = [5, 32, 33, 97, 530, 64][seed % 6], int(rng.integers(1, 40)), seed >= 6
    problem = Transport.of(rng.normal(size=(sites, 2)), 1 + rng.random(sites), 3, scelab.Cost())
    system = PairSystem(problem, 2.0, problem.occupation, single)
    system.multipliers *= np.abs(np.subtract.outer(range(sites), range(sites))) < 20
    vectors, potential = 0.01 * rng.normal(size=(sites, rank)), np.linspace(0.6, -0.6, sites)
    system.weigh(problem.occupation, 9.0)
    gradient = np.empty_like(vectors)
    value, supplied = system.penalty(vectors, potential, gradient)

    offsets, springs = (
        (potential + (vectors**2).sum(axis=1)) / 2,
        9 * np.outer(problem.occupation, problem.occupation),
    )
    violations = offsets + offsets[:, None] + 2 * vectors @ vectors.T - problem.pair_cost / 2
    trial = np.maximum(system.multipliers + springs * violations, 0) * (1 - np.eye(sites))
    expected, error = (
        2 * trial @ vectors + trial.sum(axis=1)[:, None] * vectors,
        1e-5 if single else 1e-7,
    )
    assert value == pytest.approx((trial**2 / springs).sum() / 4, rel=error)
    assert supplied == pytest.approx(trial.sum(axis=1) / 2, abs=error * supplied.max())
    assert gradient == pytest.approx(expected, abs=error * np.abs(expected).max())
