"""Tests of `scelab/cli/solve.py`."""

import json

import numpy as np
import pytest
from conftest import paper_config

import scelab


def table_of(work):
    return np.genfromtxt(work.path / "results/case/potential.csv", delimiter=",", names=True)


def test_kantorovich_gives_the_named_relaxations_potential(work):
    config = work.write(paper_config("gaussian", 200, 8, relaxation="sdp-coulomb"))
    printed = work.run("kantorovich", config, "--no-figures").stdout
    summary = json.loads((work.path / "results/case/result.json").read_text())
    assert "The potential is that of sdp-coulomb" in printed
    assert summary["potential_error"] == pytest.approx(1.4e-3, abs=5e-5)
    assert (summary["status"], summary["lower_method"]) == ("optimal", "line")
    work.run("verify", "results/case")
    lines = (work.path / "results/case/potential.csv").read_text().splitlines()
    table = table_of(work)
    table["potential"] = work.arrays()["potential"]
    np.savetxt("results/case/potential.csv", table, "%.17g", ",", header=lines[0], comments="")
    assert "not the named relaxation's" in work.run("verify", "results/case", code=1).output


@pytest.mark.parametrize(
    "config",
    [
        paper_config("sine", 12, 3, relaxation="sdp-coulomb2"),
        paper_config("gaussian2d", 4, 4, relaxation="sdp-coulomb"),
    ],
)
def test_a_named_potential_proves_its_own_bound_and_outlasts_rounding(work, config):
    summary = work.solve(config)
    work.run("round", "results/case", "--method", "columns", "--no-figures")
    work.run("verify", "results/case")
    table = table_of(work)
    assert summary["relaxation_bound"] < summary["lower_bound"] - 1e-8
    assert table["potential"] @ table["occupation"] == pytest.approx(
        summary["relaxation_bound"], abs=1e-9
    )
    assert np.array_equal(scelab.load("results/case").potential, table["potential"])


def test_kantorovich_says_whose_the_potential_is_when_none_is_named(work):
    config = work.write(paper_config("sine", 12, 3))
    assert "potential is that of line" in work.run("kantorovich", config, "--no-figures").stdout
