"""Tests of `experiments/lieb_oxford.py`."""

import pytest
from conftest import slow

from experiments import lieb_oxford


@slow
def test_a_ratio_is_proved_once_and_beats_the_published_one(tmp_path, monkeypatch):
    monkeypatch.setattr(lieb_oxford, "RUNS", tmp_path)
    monkeypatch.setattr("scelab.density.upper.shells.SHELLS", 4000)
    shape = lieb_oxford.Shape(log_width=-0.55, skew=0.45)
    row = lieb_oxford.proved(4, shape)
    assert lieb_oxford.PUBLISHED[4] < row["ratio"]
    assert row["ratio"] == pytest.approx(lieb_oxford.rough_ratio(shape, 4), abs=2e-3)
    monkeypatch.delattr(lieb_oxford, "upper_bound_alone")
    assert lieb_oxford.proved(4, shape) == row
