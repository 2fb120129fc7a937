"""Tests of `experiments/paper/compare.py`."""

import pandas as pd
from conftest import ROOT

from experiments.paper.compare import figure_differences


def test_the_numbers_behind_a_figure_are_compared():
    committed = pd.read_csv(ROOT / "results/paper/figure_6.csv")
    assert figure_differences(committed, committed) == []
    for quantity in set(committed["quantity"]):
        moved = committed.copy()
        moved.loc[(moved["quantity"] == quantity).idxmax(), "value"] *= 1.1
        assert [line.split()[0] for line in figure_differences(committed, moved)] == [quantity]
    assert figure_differences(committed, committed[1:]) == ["the rows are not the same numbers"]
