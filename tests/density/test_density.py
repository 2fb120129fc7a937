"""A density as its own problem: the ways in, and what its result says."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import slow

import scelab
from scelab.density.bracket import Potential
from scelab.density.methods import METHODS
from scelab.inputs.grids.cube import write_cube
from scelab.inputs.reading import Cube

HYDROGENIC = 0.3391804769  # From the data of DerkKooi/jaxsce (MIT; arXiv 2211.07512).
ROUGH = scelab.Settings(gap=0.5)
LINE = {"electrons": 3, "marginal": {"formula": "exp(-x**2)", "dimension": 1}}


def hydrogenic(points):
    return np.exp(-2 * np.linalg.norm(points, axis=1))


def test_every_way_in_gives_the_same_density(work):
    radii = np.linspace(0, 14, 400)
    np.savetxt(
        "sphere.csv",
        np.column_stack([radii, np.exp(-2 * radii)]),
        delimiter=",",
        header="r,density",
        comments="",
    )
    cube = Cube(np.full(3, -6.9), 0.2 * np.eye(3), np.zeros((0, 5)), np.zeros((70, 70, 70)))
    cube.values[:] = 2 / np.pi * hydrogenic(cube.points).reshape(cube.values.shape)
    write_cube(work.path / "a.cube", cube, "density")
    radial = Path(work.write({"marginal": {"file": "sphere.csv", "radial": "density"}}))
    for given in ("exp(-2*r)", hydrogenic, Path("a.cube"), radial):
        result = work.verified(scelab.solve_density(given, 2, settings=ROUGH))
        assert (
            result.lower_bound
            == result.continuum.lower
            < HYDROGENIC
            < result.upper_bound
            == result.continuum.upper
        )
        assert result.continuum.hartree_energy == pytest.approx(1.25, rel=5e-3)


def test_pyscf_objects_know_their_electrons(work):
    pyscf = pytest.importorskip("pyscf")
    field = pyscf.scf.RHF(pyscf.gto.M(atom="He", basis="cc-pvtz", verbose=0)).run()
    for given in (field, (field.mol, field.make_rdm1())):
        result = scelab.solve_density(given, settings=ROUGH)
        assert result.lower_bound < 0.5517 < result.upper_bound
    with pytest.raises(scelab.InputError, match="has 2 electrons, not 3"):
        scelab.solve_density(field, 3)


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (("exp(-r)",), {}, "Give `electrons`"),
        (("exp(-r)", 1), {}, "from 2 to 1000"),
        (("exp(-r)", 2), {"dimension": 4}, "Give 1, 2 or 3"),
        ((__file__, 2), {}, "give Path"),
        ((lambda points: 1.0, 2), {}, "one real number for each row"),
        ((lambda points: -hydrogenic(points), 2), {}, "negative"),
        (("exp(-r)", 2), {"cost": scelab.Cost("matrix", matrix=np.ones((2, 2)))}, "is for sites"),
    ],
)
def test_refusals(arguments, keys, message):
    with pytest.raises(scelab.InputError, match=message):
        scelab.solve_density(*arguments, **keys)


@pytest.mark.parametrize(
    "config",
    [
        LINE,
        {
            "electrons": 3,
            "grid": {"dimension": 2, "points": 30},
            "marginal": {"formula": "9-r", "continuous": True},
        },
        pytest.param({"molecule": {"atoms": "Li 0 0 0; H 0 0 1.6", "basis": "sto-3g"}}, marks=slow),
    ],
)
def test_every_bound_of_a_density_alone_is_the_densitys(work, config):
    if "molecule" in config:
        pytest.importorskip("pyscf")
    outcome = work.run("solve-ot", work.write(config))
    summary, result = (
        json.loads(Path("results/case/result.json").read_text()),
        scelab.load("results/case"),
    )
    lower, upper = summary["continuum_lower"], summary["continuum_upper"]
    assert (summary["lower_bound"], summary["upper_bound"], summary["relative_gap"]) == (
        lower,
        upper,
        summary["continuum_gap"],
    )
    assert (result.lower.value, result.upper.value, result.relaxation_bound) == (lower, upper, None)
    assert all(
        (step.lower_bound or 0) <= lower and upper <= (step.upper_bound or np.inf)
        for step in result.history
    )
    assert "sites" not in outcome.stdout
    named = set(re.findall(r"<= (.*) <=", outcome.stderr))
    assert named and named <= {"V_ee of the density", "W_inf"}
    # What speaks of sites is filled from the density's own potential and plan.
    table, problem = (
        np.genfromtxt("results/case/potential.csv", delimiter=",", names=True),
        result.problem,
    )
    assert 700 < problem.sites == summary["sites"] == len(table) < 1420
    assert table["potential"] == pytest.approx(result.continuum.potential(problem.points), abs=1e-9)
    assert result.plan.occupation(problem.sites) == pytest.approx(result.occupation)
    assert problem.on_sites.upper_bound(result.plan) == pytest.approx(upper, rel=0.05)
    assert {"density.png", "potential.png", "pair_density.png", "convergence.png"} <= set(
        summary["files"]
    )
    work.run("verify", "results/case")


@pytest.mark.parametrize("key", ["marginal.sites=30", "relaxation=sdp-coulomb", "rounding=none"])
def test_whoever_asks_for_sites_gets_them_labelled(work, key):
    outcome = work.run(
        "solve-ot", work.write(LINE), "--set", key, "--set", "solver.gap=0.1", "--no-figures"
    )
    summary = json.loads(Path("results/case/result.json").read_text())
    assert (summary["bounds_for"], summary["sites"]) == ("sites", 30 if "sites" in key else 1000)
    assert summary["lower_bound"] != summary["continuum_lower"]
    assert "These do not bound the density" in outcome.stdout
    assert "<= E <=" not in outcome.stderr
    assert re.search(r"bounds for.*\n.* sites ", work.run("report", "results").stdout)


def test_rounding_a_density_solves_its_cells(work, monkeypatch):
    monkeypatch.setattr("scelab.density.problem.SITES", 100)
    before = work.solve(LINE)
    after = json.loads(
        work.run("round", "results/case", "--method", "columns", "--json", "--no-figures").stdout
    )
    assert (after["bounds_for"], after["status"], after["continuum_lower"]) == (
        "sites",
        "optimal",
        before["lower_bound"],
    )
    work.run("verify", "results/case")


def test_a_run_that_is_stopped_at_once_still_has_both_bounds(work):
    def interrupt(_):
        raise KeyboardInterrupt

    stopped = scelab.solve_density("exp(-2*r)", 2, callback=interrupt)
    hurried = scelab.solve_density("exp(-2*r)", 2, settings=scelab.Settings(time_limit=1e-3))
    assert (stopped.status, hurried.status) == ("interrupted", "time-limit")
    for result in (stopped, hurried):
        assert work.verified(result).lower_bound < HYDROGENIC < result.upper_bound


@pytest.mark.parametrize(
    ("dimension", "cost"), [(2, scelab.Cost()), (1, scelab.Cost("soft-coulomb", softening=1))]
)
def test_a_mesh_too_gives_a_bound_in_no_time(dimension, cost):
    settings = scelab.Settings(time_limit=1e-3)
    result = scelab.solve_density(
        "exp(-r**2)", 3, dimension=dimension, cost=cost, settings=settings
    )
    assert result.continuum.proof == "mesh" and result.lower_bound < result.upper_bound


def test_each_lower_bound_in_the_table_has_its_check():
    from scelab.check.space import PROOFS

    assert {method.proof for method in METHODS if issubclass(method, Potential)} <= set(PROOFS)
