"""Tests of `scelab/runs/folders.py`."""

import os
import subprocess
import sys

import pytest

from scelab.runs import folders
from scelab.runs.folders import write_files
from tests.runs.test_runs import SMALL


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


def test_files_are_not_replaced_unless_the_disk_takes_them_all(tmp_path):
    (tmp_path / "first").write_bytes(b"old")
    (tmp_path / "blocked").write_bytes(b"")
    with pytest.raises(OSError):
        write_files({tmp_path / "blocked/second": b"new", tmp_path / "first": b"new"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["blocked", "first"]
    assert (tmp_path / "first").read_bytes() == b"old"
