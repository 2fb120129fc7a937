"""Tests of `scelab/estimates/constants.py`."""

import re

import scelab
from tests.support.small_runs import DOT, RUNS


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
