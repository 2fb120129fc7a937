"""Tests of `scelab/errors.py`."""

import sys


def test_a_missing_extra_names_its_command(work, monkeypatch):
    monkeypatch.setitem(sys.modules, "iodata", None)
    (work.path / "a.molden").write_text("")
    assert 'pip install "scelab[molecules]"' in work.run("solve-ot", "a.molden", code=2).stderr
