"""scelab deletes or replaces only files that it can show it wrote, and never an input."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import paper_config
from test_runs import SMALL, STORED, contents

import scelab
from scelab.runs import folders

FREE = {"electrons": 2, "grid": {"points": 6}, "external": {"formula": "x**2"}}


@pytest.mark.parametrize(
    "theirs", ['{"format": 1, "status": "mine"}', "[1]", "{", '{"accuracy": 0.9}']
)
def test_force_leaves_someone_elses_result(work, theirs):
    (folder := work.path / "theirs").mkdir()
    for name in ("result.json", "config.yaml", "density.png", "arrays.npz"):
        (folder / name).write_text(theirs)
    before = contents(folder)
    work.run("solve-ot", work.write(SMALL), "--out", "theirs", "--force", code=2)
    with pytest.raises(scelab.InputError):
        scelab.save(scelab.solve_ot([0, 1, 2], [1, 1, 1], 2), folder, force=True)
    assert contents(folder) == before


def test_a_users_file_under_one_of_our_names_stays(work):
    work.solve(SMALL)
    folder = work.path / "results/case"
    for name in ("density.png", "potential.cube"):
        (folder / name).write_text("mine")
    summary = json.loads(
        work.run("solve-ot", "case.yaml", "--set", "electrons=4", "--force", "--json").stdout
    )
    assert "density.png is your own file" in summary["notes"][-1]
    work.run("round", folder, "--method", "columns")
    work.solve(SMALL, "--force")
    assert {name for name, data in contents(folder).items() if data == b"mine"} == {
        "density.png",
        "potential.cube",
    }
    assert not (folder / "potential.png").exists()


@pytest.mark.parametrize("name", ["config.yaml", "potential.csv"])
def test_an_edited_file_is_not_replaced(work, name):
    work.solve(SMALL)
    path = work.path / "results/case" / name
    path.write_text(text := path.read_text() + "# my remark\n")
    assert (
        "was changed"
        in work.run("solve-ot", "case.yaml", "--set", "electrons=4", "--force", code=2).stderr
    )
    assert path.read_text() == text


def test_a_run_never_replaces_its_input(work):
    work.solve(FREE, "--out", "run", command="solve-energy")
    before = contents(work.path / "run")
    config = work.write({"electrons": 2, "external": {"file": "run/potential.csv"}})
    assert (
        "is an input" in work.run("solve-energy", config, "--out", "run", "--force", code=2).stderr
    )
    own = "solve-energy", "run/config.yaml", "--out", "run", "--force", "--set", "electrons=3"
    assert "is an input" in work.run(*own, code=2).stderr
    assert contents(work.path / "run") == before
    work.run("solve-energy", config, "--out", "other", "--no-figures")


@pytest.mark.parametrize(
    "source",
    [path for path in STORED if not path.name.startswith(("kohn_sham", "0.2.0"))],
    ids=lambda path: path.name,
)
def test_stored_runs_are_rounded_and_replaced(work, source):
    folder = Path(shutil.copytree(source, work.path / "old"))
    (folder / "density.png").write_text("mine")
    work.run("round", folder, "--method", "columns", "--no-figures")
    assert scelab.verify(folder)
    for target in (folder, Path(shutil.copytree(source, work.path / "untouched"))):
        work.solve(paper_config("sine", 9, 2), "--out", target, "--force")
        assert scelab.verify(target)
    assert (folder / "density.png").read_text() == "mine"


@pytest.mark.parametrize("exchange", [True, False])
def test_permissions_links_and_subfolders_are_kept(work, monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    work.solve(SMALL)
    folder = work.path / "results/case"
    (folder / "notes").mkdir()
    (folder / "notes/result.json").write_text("mine")
    (folder / "link").symlink_to("nowhere")
    folder.chmod(0o750)
    work.solve(SMALL, "--set", "electrons=4", "--force")
    assert folder.stat().st_mode & 0o777 == 0o750
    assert ((folder / "notes/result.json").read_text(), os.readlink(folder / "link")) == (
        "mine",
        "nowhere",
    )
    assert os.listdir(folder.parent) == ["case"]


def test_what_a_killed_save_left_is_cleared(work):
    work.solve(SMALL)
    (work.path / "results/case/notes.txt").write_text("mine")
    script = "import os; from scelab.runs import folders; from scelab.cli import main\n"
    script += "folders._exchange = lambda *_: os._exit(9); main()"
    subprocess.run(
        [sys.executable, "-c", script, "solve-ot", "case.yaml", "--no-figures"], check=False
    )
    (work.path / "results/.case.partial-deadbeef").mkdir()
    live = work.path / f"results/.case.partial-{os.getppid():08x}"
    live.mkdir()
    assert len(os.listdir("results")) == 5  # The lock is left too.
    work.solve(SMALL)
    assert set(os.listdir("results")) == {"case", live.name}
    assert (work.path / "results/case/notes.txt").read_text() == "mine"


def test_a_report_replaces_only_its_own_files(work):
    work.solve(SMALL)
    (work.path / "report.tex").write_text("my thesis")
    assert "report.tex was changed, or was not written" in work.run("report", ".", code=2).stderr
    assert [path.read_text() for path in work.path.glob("report.*")] == ["my thesis"]
    work.run("report", "results")
    work.solve(SMALL, "--out", "results/second")
    work.run("report", "results")
    page = work.path / "results/report.md"
    assert "second" in page.read_text()
    page.write_text(text := page.read_text() + "| my own row |\n")
    work.run("report", "results", code=2)
    assert page.read_text() == text


def test_an_input_on_another_drive_is_stored_by_its_full_path(work, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    (work.path / "t.csv").write_text("0 1\n1 2\n2 2\n3 1\n")
    job = scelab.read_config(work.write({"electrons": 2, "marginal": {"file": "t.csv"}}))
    result = scelab.solve(job.problem, job.settings)
    monkeypatch.setattr(os.path, "relpath", across_drives)
    scelab.save(result, "run", job, figures=False)
    monkeypatch.undo()
    assert scelab.read_config(work.path / "run/config.yaml").checksum == job.checksum


def test_numpy_scalars_in_the_settings(work):
    settings = scelab.Settings(seed=np.int64(3), time_limit=np.float32(60), tighten=np.True_)
    work.verified(scelab.solve_ot([0, 1, 2], [1, 1, 1], np.int32(2), settings=settings))
    assert scelab.load("checked").settings == settings
