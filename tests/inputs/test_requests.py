"""Tests of `scelab/inputs/requests.py`."""

import numpy as np
import pytest

NEIGHBOURS = np.eye(4, k=1) + np.eye(4, k=-1)


def config_with(name):
    cost = {"kind": "matrix", "file": name}
    return {
        "electrons": 2,
        "grid": {"points": 4, "box": [0, 3]},
        "cost": cost,
        "kinetic": "kohn-sham",
    }


def write_matrix(name, matrix):
    if name.endswith(".npy"):
        np.save(name, matrix)
    else:
        np.savetxt(name, matrix, "%g", "," if name.endswith(".csv") else " ")


@pytest.mark.parametrize("name", ["c.txt", "c.csv", "c.npy"])
def test_a_files_diagonal_is_warned_of_and_refused_alone(work, name):
    write_matrix(name, 4 * np.eye(4))
    assert "nothing but its diagonal" in work.refusal(config_with(name), command="solve-energy")
    write_matrix(name, 4 * np.eye(4) + NEIGHBOURS)
    outcome = work.run("solve-energy", work.write(config_with(name)), "--no-figures", "--quiet")
    assert "Warning: the cost matrix has finite entries on its diagonal" in outcome.stderr
    assert "Sites are never shared" in (work.path / "results/case/result.json").read_text()


@pytest.mark.parametrize("mark", ["-", "nan", "inf", "0.0"])
def test_a_diagonal_that_states_no_cost_needs_no_warning(work, mark):
    rows = [[mark if i == j else "1" for j in range(4)] for i in range(4)]
    work.write("\n".join(map(" ".join, rows)), "c.txt")
    assert not work.problem(config_with("c.txt")).cost.notes
