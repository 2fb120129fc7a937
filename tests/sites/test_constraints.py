"""Tests of `scelab/sites/constraints.py`."""

import numpy as np
import pytest
from conftest import slow

import scelab


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([{"formula": "x", "value": 100}], "Constraint 1 is infeasible"),
        (
            [{"formula": "x", "value": 1}, {"formula": "2*x", "value": 1}],
            "no occupation meets them all",
        ),
    ],
)
def test_infeasible_constraints(work, constraints, message):
    config = {"electrons": 3, "grid": {"points": 12}, "constraints": constraints}
    assert message in work.refusal(config, command="solve-energy")


def test_a_constraint_whose_coefficients_span_1e15(work):
    config = {
        "electrons": 2,
        "grid": {"points": 13, "box": [-6, 6]},
        "external": {"formula": "0.01*x**2"},
    }
    summary = work.solve(
        config | {"constraints": [{"formula": "exp(x**2)", "value": 5}]}, command="solve-energy"
    )
    # The full LP.
    assert (summary["status"], summary["upper_bound"]) == (
        "optimal",
        pytest.approx(0.644494, abs=1e-6),
    )
    work.run("verify", "results/case")


@pytest.mark.parametrize("kinetic", ["none", "kohn-sham"])
@slow
def test_a_constraint_that_is_nearly_singular_on_one_site(work, kinetic):
    x = np.linspace(-0.3, 0.7, 11)
    assert 0 < abs(x[3]) < 1e-15
    result = work.verified(
        scelab.solve_energy(x, x**2, 2, kinetic=kinetic, constraints=(1 / abs(x), 7.0))
    )
    assert result.occupation @ (1 / abs(x)) == pytest.approx(7, rel=1e-7)
    assert result.status == "optimal" or kinetic != "none"


def test_constraints_that_repeat_one_another_to_rounding(work):
    x = np.linspace(-2, 2, 9) / 3
    once = scelab.solve_energy(x, x**2, 3, constraints=(x, 0.1))
    again = work.verified(
        scelab.solve_energy(x, x**2, 3, constraints=([x, 0.7 * x, 0 * x + 0.1], [0.1, 0.07, 0.3]))
    )
    assert (again.status, again.upper_bound) == ("optimal", pytest.approx(once.upper_bound))
    assert "Constraint 2 follows" in again.notes[0]


def test_many_constraints(work):
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 20)
    rows, occupation = rng.normal(size=(14, 20)), np.full(20, 0.15)
    result = work.verified(scelab.solve_energy(x, x**2, 3, constraints=(rows, rows @ occupation)))
    assert result.relative_gap < 1e-7
