"""Runs repeat, and none is lost to a crash, to another run, to the compile cache or to a limit."""

import contextlib
import importlib
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import paper_config, slow

import scelab
from experiments.paper.compare import figure_differences
from scelab.check.tools import compiled
from scelab.density.lower.mesh import certificate as mesh
from scelab.density.lower.swept import potential as swept
from scelab.density.upper import product
from scelab.model.formula import Formula
from scelab.quadrature import octants
from scelab.quadrature.sources import formula_density
from scelab.report.summary import describe_run
from scelab.runs.locks import locked
from scelab.runtime import clock, turns
from scelab.strategy.sites import actions

RUNS = Path(__file__).parents[1] / "faults" / "runs"
SPHERE = {"electrons": 3, "marginal": {"formula": "exp(-r**2)", "dimension": 3}}
PLANE = paper_config("gaussian2d", 6, 4)
DOT = {
    "electrons": 3,
    "grid": {"dimension": 2, "points": 7},
    "external": {"formula": "r**2"},
    "kinetic": "kohn-sham",
}
HYDROGEN = {"atoms": "H 0 0 0; H 0 0 0.74", "basis": "6-31g"}


@pytest.fixture
def tolerant(no_tolerated_crashes, monkeypatch):
    monkeypatch.setattr(turns, "is_debugging", lambda: False)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def solved(work, config, callback=None):
    job = scelab.read_config(work.write(config))
    return scelab.solve(job.problem, job.settings, callback)


@pytest.mark.parametrize(
    "config",
    [
        paper_config("gaussian2d", 9, 6),
        {"electrons": 12, "grid": {"dimension": 2, "points": 7}, "external": {"noise": 0.1}},
        DOT,
        {"molecule": HYDROGEN | {"method": "pbe"}},
        {"molecule": HYDROGEN},
        pytest.param(SPHERE | {"marginal": SPHERE["marginal"] | {"sites": 300}}, marks=slow),
    ],
)
def test_a_run_repeats_whatever_the_clock_does(work, monkeypatch, config):
    """The second run sees a machine that stalls at random."""
    if "molecule" in config:
        pytest.importorskip("pyscf")
    monkeypatch.setattr("scelab.kohn_sham.solve.EFFORTS", (0.006,))
    first = solved(work, config)
    rng = np.random.default_rng(0)

    def stall(_):
        clock._paused_seconds -= 0.2 * rng.random()

    monkeypatch.setattr(clock, "_paused_seconds", clock._paused_seconds)
    second = solved(work, config, stall)
    assert (second.lower_bound, second.upper_bound) == pytest.approx(
        (first.lower_bound, first.upper_bound), rel=1e-11
    )
    assert (first.clock_decided, second.clock_decided) == (False, False)


def test_a_result_says_whether_the_clock_decided(work):
    assert work.solve(PLANE | {"solver": {"time_limit": 500}})["clock_decided"] is False
    hurried = work.write(paper_config("gaussian2d", 20, 8, solver={"time_limit": 0.01}))
    assert (
        "The clock decided"
        in work.run("solve-ot", hurried, "--force", "--no-figures", code=3).stdout
    )
    assert scelab.load("results/case").clock_decided is True


@pytest.mark.parametrize(
    ("config", "owner", "name", "error", "words"),
    [
        (
            SPHERE,
            swept.SweptPotential,
            "improve",
            MemoryError(),
            "`swept charges` ran out of memory",
        ),
        (SPHERE, mesh.MeshPotential, "improve", ZeroDivisionError(), "`mesh certificate` failed"),
        (PLANE, actions, "solve_pairs", np.linalg.LinAlgError(), "`sdp-coulomb` failed"),
        (PLANE, actions, "Prover", MemoryError(), "ran out of memory"),
        (DOT, actions, "Prover", IndexError(), "failed with IndexError"),
    ],
)
def test_a_method_that_fails_loses_only_its_turn(
    work, monkeypatch, tolerant, config, owner, name, error, words
):
    monkeypatch.setattr(owner, name, raising(error))
    result = work.verified(solved(work, config))
    assert result.lower_bound < result.upper_bound
    assert any(words in note for note in result.notes)


def test_a_callbacks_own_error_is_not_swallowed(work, tolerant):
    def callback(progress):
        if progress.method == "sdp-coulomb":
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        solved(work, PLANE, callback)


@pytest.fixture(scope="module")
def sphere():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scelab.quadrature.adaptive.BRICKS", {3: 8000})
        return scelab.solve_density("exp(-r**2)", 3, settings=scelab.Settings(gap=0.9))


@pytest.mark.parametrize(
    "target",
    [
        "scelab.estimates.density.local.LocalQuantities.fitted",
        "scelab.results.continuum.semilocal",
        "scelab.estimates.potentials.density_constant",
        "scelab.report.potentials.write_cube",
        "scelab.report.output._write_figures",
    ],
)
@pytest.mark.parametrize("error", [ValueError(), SystemExit()])
def test_bounds_outlast_whatever_is_optional(work, monkeypatch, tolerant, sphere, target, error):
    """SystemExit stands for the death of the process."""
    fresh = replace(sphere, continuum=replace(sphere.continuum))
    monkeypatch.setattr(target, raising(error))
    with contextlib.suppress(SystemExit):
        scelab.save(fresh, "run", figures="figures" in target)
    stored = scelab.load("run")
    assert (stored.lower_bound, stored.upper_bound) == (sphere.lower_bound, sphere.upper_bound)
    assert stored.notes[-1].startswith("Warning")
    assert "W_inf" in describe_run(json.loads(Path("run/result.json").read_text()))
    assert isinstance(error, ValueError) or scelab.verify("run")
    assert [path.name for path in work.path.iterdir()] == ["run"]


def test_levels_far_from_convergence_are_saved(work):
    output = work.run(
        "solve-energy",
        RUNS / "dot.yaml",
        "--set",
        "grid.points=21",
        "--set",
        "solver.time_limit=0.001",
        code=3,
    )
    assert re.search(r"HOMO +(not known|\S+ \+- )", output.stdout)
    assert scelab.verify("results/dot")


def test_the_error_of_the_levels_holds_for_a_run_that_is_stopped_early(work):
    dot = DOT | {
        "grid": {"dimension": 2, "points": 9, "box": [-40, 40]},
        "external": {"formula": "(0.01*r)**2/2"},
    }
    exact = work.solve(dot, command="solve-energy")
    assert exact["homo_error"] < 1e-5
    for gap in (0.3, 0.03, 3e-3):
        rough = work.solve(dot | {"solver": {"gap": gap}}, "--force", command="solve-energy")
        assert abs(rough["homo"] - exact["homo"]) <= rough["homo_error"] + exact["homo_error"]


def test_auto_starts_hard_kinetic_problems_from_the_relaxation():
    def first_relaxation(*overrides):
        steps = scelab.read_config(RUNS / "dot.yaml", overrides).problem.steps(scelab.Settings())
        return "queue sdp-coulomb" in map(str, steps)

    assert first_relaxation("grid.points=21")
    assert first_relaxation("grid={points: 100, box: [-900, 900]}", "electrons=2")
    assert first_relaxation("grid={dimension: 3, points: 7}", "external.formula=r**2")
    assert not first_relaxation("grid={dimension: 2, points: 9}", "external.formula=r**2")


@slow
def test_auto_is_as_tight_as_the_named_relaxation():
    job = scelab.read_config(RUNS / "dot.yaml", ["grid.points=21", "solver={gap: 6e-4}"])
    assert scelab.solve(job.problem, job.settings).relative_gap <= 6e-4


@pytest.mark.parametrize(
    "distance", [1000, pytest.param(300, marks=slow), pytest.param(40, marks=slow)]
)
def test_the_printed_error_of_w_inf_includes_that_of_u(work, distance):
    formula = f"marginal.formula=exp(-r**2)+exp(-((x-{distance})**2+y**2+z**2))"
    arguments = "--set", formula, "--set", "solver={gap: 0.9}", "--no-figures"
    printed = work.run("solve-ot", RUNS / "two_far.yaml", *arguments).stdout
    value, error = map(float, re.search(r"estimate +(\S+) \+- ([^,]+),", printed).groups())
    assert abs(value + np.sqrt(2 / np.pi)) <= error
    assert re.search(r"Hartree U +\S+ \+- ", printed)


def test_a_molecules_homo_is_printed_with_its_error(work):
    pytest.importorskip("pyscf")
    printed = work.run(
        "solve-energy", RUNS / "ks_lif.yaml", "--set", "solver={gap: 0.9}", "--no-figures"
    ).stdout
    summary = json.loads(Path("results/ks_lif/result.json").read_text())
    assert float(re.search(r"HOMO +\S+ \+- ([^,]+),", printed)[1]) >= summary["xc_potential_error"]
    assert "pyscf" in summary["versions"]
    assert "10 functions of sto-3g (spherical)" in printed


def test_versions_name_what_was_used(work):
    assert "pot" in work.solve(paper_config("gaussian2d", 4, 2))["versions"]
    assert not {"pot", "pyscf", "qc-iodata"} & set(work.solve(PLANE, "--force")["versions"])
    pytest.importorskip("iodata")
    path = RUNS.parent / "molecules" / "lih_casscf_no.fch"
    summary = json.loads(
        work.run("solve-ot", path, "--set", "solver.gap=0.9", "--json", "--no-figures").stdout
    )
    assert {"pyscf", "qc-iodata"} <= set(summary["versions"])
    assert summary["hartree_energy"] == pytest.approx(4.829008, abs=1e-6)


def test_two_runs_cannot_share_a_folder(work):
    work.solve(PLANE)
    before = (work.path / "results/case/result.json").read_bytes()
    (work.path / "link").symlink_to("results")
    commands = [
        ("solve-ot", "case.yaml", "--force"),
        ("solve-ot", "case.yaml", "--force", "--out", "link/case"),
        ("round", "results/case", "--method", "columns"),
    ]
    with locked(work.path / "results/case"), ThreadPoolExecutor(1) as other:
        for command in commands:
            assert (
                "Another run is using" in other.submit(work.run, *command, code=2).result().stderr
            )
        with pytest.raises(scelab.InputError, match="Another run"):
            other.submit(
                scelab.save, scelab.load("results/case"), "results/case", force=True
            ).result()
    assert (work.path / "results/case/result.json").read_bytes() == before
    assert os.listdir("results") == ["case"]


def test_a_folder_is_held_from_the_start_and_freed_by_a_death(work, monkeypatch):
    holder = (
        "import sys, pathlib, scelab.runs.locks as l\nwith l.locked(pathlib.Path('out')):\n"
        " print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        with monkeypatch.context() as patch:
            patch.setattr("scelab.builders.jobs.build_job", None)
            assert "Another run is using" in work.refusal(PLANE, "--out", "out")
        process.kill()
    work.solve(PLANE, "--out", "out")
    assert sorted(os.listdir()) == ["case.yaml", "out"]


def test_after_a_signal_only_the_missing_bound_is_found(work):
    seen = []

    def interrupt(progress):
        seen.append(progress.method)
        if progress.method == "swept charges":
            raise KeyboardInterrupt

    result = work.verified(solved(work, SPHERE, interrupt))
    methods = [step.method for step in result.history]
    assert (result.status, result.continuum.w_inf_gap > 0) == ("interrupted", True)
    assert "product plan" not in methods[methods.index("swept charges") :]


KERNEL = """
from scelab.runtime.compiled import kernel
from package.helpers import scaled

@kernel()
def compute(x: float):
    return scaled(x)
"""
HELPERS = """
from scelab.runtime.compiled import helper
from package.constants import FACTOR

@helper
def scaled(x):
    return FACTOR * x
"""


def test_a_stale_damaged_or_full_cache_is_rebuilt_or_bypassed(work, monkeypatch):
    (package := work.path / "package").mkdir()
    for name, text in (
        ("__init__", ""),
        ("kernels", KERNEL),
        ("helpers", HELPERS),
        ("constants", "FACTOR = 2.0"),
    ):
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(work.path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(work.path / "cache"))

    def afresh():
        """Return what a new process would compute, and whether it came from the cache."""
        for name in [name for name in sys.modules if name.partition(".")[0] == "package"]:
            del sys.modules[name]
        built = importlib.import_module("package.kernels").compute.build("")
        return built(1.0), bool(built.stats.cache_hits)

    assert [afresh(), afresh()] == [(2, False), (2, True)]
    (package / "constants.py").write_text("FACTOR = 3.0")
    assert afresh() == (3, False)
    (package / "helpers.py").write_text(HELPERS.replace("* x", "+ x"))
    assert afresh() == (4, False)
    for ending, damage in (
        ("nbi", lambda data: data[:20]),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:]),
    ):
        for path in (work.path / "cache").rglob(f"*.{ending}"):
            path.write_bytes(damage(path.read_bytes()))
        assert [afresh(), afresh()] == [(4, False), (4, True)]
    (package / "constants.py").write_text("FACTOR = 5.0")
    monkeypatch.setattr(
        "numba.core.caching.IndexDataCacheFile._open_for_write", raising(OSError(28, "No space"))
    )
    assert afresh() == (6, False)
    assert compiled(importlib.import_module("package.kernels").compute.__wrapped__)(2.0) == 7


def test_batches_do_not_change_an_integral(monkeypatch):
    rule = formula_density(Formula("exp(-x**2-(y*300)**2-(z*300)**2)"), 3).rule
    subdivided, sizes = octants.BrickGroups.subdivided, []

    def integral():
        sizes.clear()
        integrator = octants.AdaptiveOctants(rule, 1 / 60, 1e-3, 1e-3, clock.Clock())
        boxes = integrator.integrate(lambda points: np.abs(points[:, 0]))
        return boxes[0] @ boxes[1], boxes[0] @ boxes[2], max(sizes)

    monkeypatch.setattr(
        octants.BrickGroups,
        "subdivided",
        lambda boxes: (sizes.append(len((found := subdivided(boxes))[0].labels)), found)[1],
    )
    *whole, largest = integral()
    monkeypatch.setattr(octants, "MOST_BRICKS", largest / 4)
    *in_batches, smaller = integral()
    assert in_batches == pytest.approx(whole, rel=1e-9)
    assert abs(whole[0] - 1 / np.sqrt(np.pi)) < whole[1] + 1e-4
    assert smaller < largest / 2


def test_the_memory_limit_holds_for_a_density(work, monkeypatch):
    monkeypatch.setattr("scelab.strategy.density.solve.EFFORTS", (0.012,))
    monkeypatch.setattr("scelab.runtime.memory.LEAST_SPARE_BYTES", 1e6)
    monkeypatch.setenv("SCELAB_MEMORY_GB", "0.1")
    continuum = solved(
        work, SPHERE | {"cost": {"kind": "soft-coulomb", "softening": 0.1}}
    ).continuum
    assert continuum.plan.configurations.size <= 1e6 / product.BYTES_PER_CELL
    assert len(continuum.certificate.offsets) <= 1.5e6 / mesh.BYTES_PER_VERTEX
    assert continuum.lower < continuum.upper


def test_a_late_first_bound_for_many_electrons_is_within_its_margin(work):
    job = scelab.read_config(RUNS / "n300_1s.yaml", ["electrons=120", "solver.time_limit=0.001"])
    continuum = work.verified(scelab.solve(job.problem, job.settings)).continuum
    assert continuum.certificate.heaviest == swept.HEAVIEST_LATE_BOX
    integrator = octants.AdaptiveOctants(continuum.density.rule, 0.25 / 120, 1, 1, clock.Clock())
    shares, means, _ = integrator.integrate(continuum.certificate)
    assert continuum.lower < 120 * shares @ means


@pytest.mark.parametrize(
    "atoms",
    ["He 0 0 0; He 0 0 5000; He 0 5000 0", "He 0 0 0; He 9000 9000 9000", "Be 0 0 0; He 0 0 2000"],
)
def test_far_atoms_need_no_more_boxes_than_near_ones(work, all_bricks, atoms):
    pytest.importorskip("pyscf")
    density = scelab.read_config(
        RUNS / "he3_wide.yaml", ["molecule.method=hf", f"molecule.atoms={atoms}"]
    ).reading.density
    assert np.prod(density.source.counts) <= 3000
    assert len(density.rule.masses) < 2 * 160_000
    assert density.quadrature.error < 1e-4


def test_the_numbers_behind_a_figure_are_compared():
    committed = pd.read_csv(Path(__file__).parents[2] / "results/paper/figure_6.csv")
    assert figure_differences(committed, committed) == []
    for quantity in set(committed["quantity"]):
        moved = committed.copy()
        moved.loc[(moved["quantity"] == quantity).idxmax(), "value"] *= 1.1
        assert [line.split()[0] for line in figure_differences(committed, moved)] == [quantity]
    assert figure_differences(committed, committed[1:]) == ["the rows are not the same numbers"]
