"""The search and its repetition by `verify`, on trees too large for one spell of work, against
enumeration.
"""

import math
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import slow
from oracles import COSTS, cost_matrix, enumerate_all, random_cost

import scelab
from scelab.check.exhaust import check_search
from scelab.check.stored import Failure, OutOfTime
from scelab.model.settings import Settings
from scelab.runtime.clock import Clock
from scelab.sites.certificates import PairCertificate
from scelab.sites.exact.search import Search
from scelab.sites.problems import Energy
from scelab.strategy.sites import actions

RELAXED = Settings(relaxation="sdp-coulomb", rounding="none", tighten=False)


def pruned_by_the_relaxation(seed):
    """A potential near the relaxation's own, so that the bounds prune, and every reduced cost."""
    rng = np.random.default_rng(seed)
    points, electrons = (
        scelab.grid(5, 2)[:22] if seed % 2 else rng.normal(size=(22, 3)),
        int(rng.integers(3, 7)),
    )
    cost, scale = random_cost(rng, COSTS[seed % 5], 22), 10.0 ** (30 * (seed % 3 - 1))
    relaxed = scelab.solve_ot(points, 1 + rng.random(22), electrons, cost=cost, settings=RELAXED)
    pair, matrix = relaxed.relaxations["sdp-coulomb"].certificate, scale * cost_matrix(points, cost)
    problem = Energy.of(points, None, electrons, scelab.Cost("matrix", matrix=matrix))
    pruning = PairCertificate(pair.vectors * math.sqrt(scale), pair.offsets * scale)
    potential = pruning.potential(electrons) * (1 + (seed % 4 > 1) * 0.02 * rng.normal(size=22))
    holds, energies = enumerate_all(matrix, electrons)
    return Search(problem, pruning), potential, np.sort(energies - holds @ potential), scale


def repeat(search, potential, deadline=math.inf):
    problem = search.problem
    rows = [(np.arange(problem.sites), problem.pair_cost)]
    run = SimpleNamespace(sites=problem.sites, electrons=problem.electrons, cost_rows=lambda: rows)
    check_search(run, search.pruning.vectors, search.pruning.offsets, potential, deadline)


@pytest.mark.parametrize("seed", range(30))
def test_short_spells_and_a_small_cache_lose_no_configuration(seed, monkeypatch):
    search, potential, reduced, scale = pruned_by_the_relaxation(seed)
    monkeypatch.setattr("scelab.sites.exact.search.SPELL", 3000)
    monkeypatch.setattr("scelab.sites.exact.subtrees.CACHE", 50 if seed % 2 else 1000)
    outcome = search.run(potential, np.inf, Clock(), keep=30)
    found = [
        search.problem.pair_cost[np.ix_(s, s)].sum() / 2 - potential[s].sum()
        for s in outcome.configurations
    ]
    assert outcome.finished
    assert found == pytest.approx(reduced[:30], abs=1e-11 * scale, rel=0)
    for most_work in (1e3, 1e4, 1e5):
        assert search.run(potential, np.inf, Clock(), most_work).floor <= reduced[0] + 1e-11 * scale


@pytest.mark.parametrize("seed", range(30))
def test_verify_accepts_the_best_shift_and_nothing_above_it(seed, monkeypatch):
    search, potential, reduced, scale = pruned_by_the_relaxation(seed)
    monkeypatch.setenv("SCELAB_THREADS", str(1 + seed % 4))
    repeat(search, search.feasible_potential(potential, reduced[0]))
    with pytest.raises(Failure, match="costs less than the potential allows"):
        repeat(search, potential + (reduced[0] + 1e-9 * scale) / search.problem.electrons)


def test_a_search_that_is_not_repeated_in_time_proves_nothing():
    points = scelab.grid(20, 2)
    pair = (
        scelab.solve_ot(points, np.ones(400), 30, settings=RELAXED)
        .relaxations["sdp-coulomb"]
        .certificate
    )
    search = Search(Energy.of(points, None, 30, scelab.Cost()), pair)
    with pytest.raises(OutOfTime):
        repeat(search, pair.potential(30) + 0.005, deadline=0)


def test_a_lift_lies_between_the_relaxation_and_the_optimum(work, monkeypatch):
    points = scelab.grid(7, 2)
    weights = np.exp(-(points**2).sum(axis=1) / 2)
    optimal, relaxed = (
        scelab.solve_ot(points, weights, 7),
        scelab.solve_ot(points, weights, 7, settings=RELAXED),
    )
    monkeypatch.setitem(actions.ACTIONS, "prove", actions.ACTIONS["improve"])
    monkeypatch.setattr("scelab.sites.problems.steps.TRIPLES_UP_TO_SITES", 0)
    lifted = work.verified(scelab.solve_ot(points, weights, 7))
    assert (optimal.status, lifted.lower.method) == ("optimal", "branch-and-bound")
    assert 1.001 * relaxed.lower_bound < lifted.lower_bound <= optimal.upper_bound


@slow
def test_a_second_process_compiles_the_search_whatever_is_in_the_folder(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemExit")
    script = (
        "from scelab.runtime import compiled; from scelab.sites.exact.branching import branch;"
        "compiled.compile_ahead(branch);"
        "print(len(compiled._AHEAD), sum(branch.build('').stats.cache_hits.values()))"
    )
    settings = {"SCELAB_THREADS": "2", "NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
    command = [sys.executable, "-P", "-c", script]
    answers = [
        subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings).split()
        for _ in range(2)
    ]
    assert answers == [[b"1", b"1"], [b"0", b"1"]]
