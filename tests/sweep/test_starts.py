"""Tests of `scelab/sweep/starts.py`, and of the runs that start from a neighbour."""

import json
import shutil

import numpy as np
import pytest
import yaml
from scipy.spatial.distance import cdist

import scelab
from scelab.inputs.reading import BOHR_PER_ANGSTROM
from scelab.report.table import find_runs
from scelab.sweep.cases import cases_of
from scelab.sweep.starts import with_starts


def bond(length, elements=("Li", "H")):
    return f"{elements[0]} 0 0 0; {elements[1]} 0 0 {length}"


def config_of(atoms, **keys):
    molecule = {"atoms": atoms, "basis": "sto-3g", "method": "hf"} | keys
    return {"molecule": molecule, "solver": {"prove": False}}


def starts_of(config, work):
    cases = with_starts(cases_of(config), work.path)
    return [case.molecule.start_from for case in cases.values()]


def test_a_start_is_handed_on_until_it_is_too_far(work):
    lengths = 1.5, 1.6, 1.9, 2, 2.5, 9
    expected = [bond(1.5)] * 3 + [bond(2)] * 2 + [None]
    assert starts_of(config_of(list(map(bond, lengths))), work) == expected
    assert starts_of(config_of(list(map(bond, lengths[:2]))), work) == expected[:2]


def test_only_geometries_of_one_molecule_are_neighbours(work):
    others = [bond(1.5), bond(1.5, ("H", "Li")), bond(1.5, ("Na", "H")), "Be 0 0 0", "Be 0 0 1"]
    assert starts_of(config_of(others), work) == [None] * 5
    assert starts_of(config_of(bond(1.5), basis=["sto-3g", "6-31g"]), work) == [None] * 2
    twice = config_of([bond(1.5), bond(1.6)], basis=["sto-3g", "6-31g"])
    assert starts_of(twice, work) == [bond(1.5)] * 4


def test_a_faulty_geometry_is_passed_over_and_a_given_start_is_kept(work):
    atoms = [bond(1.5), bond("x"), bond(0), "missing.xyz", bond(1.6)]
    assert starts_of(config_of(atoms), work) == [bond(1.5), None, None, None, bond(1.5)]
    given = config_of([bond(1.5), bond(1.6)], start_from=bond(1.55))
    assert starts_of(given, work) == [bond(1.55)] * 2


@pytest.mark.parametrize("keys", [{"method": None}, {"fragments": [[1], [2]]}])
def test_other_problems_get_no_start(work, keys):
    assert starts_of(config_of([bond(1.5), bond(1.6)], **keys), work) == [None] * 2


def test_a_start_from_a_file_is_written_out_in_the_configs_unit(work):
    for name, length in ("a.xyz", 1.5), ("b.xyz", 1.6):
        work.write(f"2\n\nLi 0 0 0\nH 0 0 {length}\n", name)
    assert starts_of(config_of(["a.xyz", "b.xyz"]), work) == [bond(1.5)] * 2
    in_bohr = config_of([bond(3), bond(3.1)], units="bohr")
    assert starts_of(in_bohr, work) == [bond(3)] * 2


def test_neighbours_share_their_functions_and_each_repeats_alone(work, no_cluster):
    turned = "Li 5 0 0; H 5 1.6 0"
    work.write(config_of([bond(1.5), turned]))
    work.run("sweep", "case.yaml", "--no-figures")
    first, second = (f"results/case/molecule.atoms#{number}" for number in (1, 2))
    runs, _ = find_runs([work.path / "results"])
    assert [list(summary["varied"]) for summary in runs.values()] == [["molecule.atoms"]] * 2

    def to_nuclei(run):
        arrays = work.arrays(run)
        return cdist(arrays["dual_basis_spheres"][:, :3], arrays["atoms"][:, 2:])

    stretch = 0.1 * BOHR_PER_ANGSTROM
    assert np.abs(to_nuclei(second) - to_nuclei(first)).max() <= stretch
    in_core = to_nuclei(first)[:, 0] < 0.5
    assert to_nuclei(second)[in_core, 0] == pytest.approx(to_nuclei(first)[in_core, 0], abs=1e-4)
    assert in_core.any()

    shutil.rmtree(first)
    assert scelab.verify(second)
    job = scelab.read_config(f"{second}/config.yaml")
    again = scelab.solve(job.problem, job.settings)
    assert again.continuum.w_inf == scelab.load(second).continuum.w_inf


def test_runs_that_were_solved_without_a_start_stay_done(work, no_cluster):
    work.write(config_of([bond(0.7, "HH"), bond(0.8, "HH")]))
    work.run("sweep", "case.yaml", "--no-figures", "--independent")
    stored = work.path / "results/case/molecule.atoms#2/config.yaml"
    assert work.run("sweep", "case.yaml", "--no-figures").stderr.count("already done") == 2
    assert "start_from" not in yaml.safe_load(stored.read_text())["molecule"]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"start_from": bond(3)}, "would move by 100%"),
        ({"start_from": bond(1.5, ("H", "Li"))}, "in their order"),
        ({"start_from": bond(1.5), "method": None}, "is for solve-ot"),
    ],
)
def test_a_start_that_does_not_fit_is_left_out_with_a_warning(work, small_rules, keys, reason):
    job = scelab.read_config(work.write(config_of(bond(1.5), **keys)))
    (warning,) = (note for note in job.reading.notes if "start_from" in note)
    assert warning.startswith("Warning") and reason in warning
    assert job.reading.density is None or job.reading.density.start is None


def test_a_start_without_a_density_costs_no_run(work, monkeypatch):
    def failing(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("scelab.builders.jobs.rough_density", failing)
    summary = work.solve(config_of(bond(1.6), start_from=bond(1.5)))
    assert "no density was found" in json.dumps(summary["notes"])
    assert summary["w_inf"] == work.solve(config_of(bond(1.6)), "--out", "alone")["w_inf"]


def test_a_start_that_lists_no_atoms_is_refused(work):
    assert "names no file" in work.refusal(config_of(bond(1.5), start_from="other.xyz"))
