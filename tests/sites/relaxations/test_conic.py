"""Tests of `scelab/sites/relaxations/conic.py`."""

import sys

import numpy as np
import pytest
from conftest import paper_config, slow

import scelab
from scelab.api import solve_energy
from tests.support.relaxed_cases import BACKENDS, alone


@pytest.mark.parametrize("kinetic", ["none", "weizsacker", "kohn-sham"])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("relaxation", ["sdp-coulomb", "sdp-coulomb2"])
@slow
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


def test_missing_mosek_is_refused(work, monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert "[mosek]" in work.refusal(paper_config("uniform", 8, 2, solver={"backend": "mosek"}))


@pytest.mark.skipif("mosek" in BACKENDS, reason="MOSEK is licensed here")
def test_unlicensed_mosek_is_refused(work):
    pytest.importorskip("mosek")
    assert "no usable licence" in work.refusal(
        paper_config("uniform", 8, 2, solver={"backend": "mosek"})
    )
