"""Tests of `scelab/report/potentials.py`."""

import numpy as np
import pytest


def test_the_potential_is_written_on_the_inputs_grid(work):
    config = {"electrons": 3, "grid": {"points": 600}, "marginal": {"formula": "exp(-x**2)"}}
    work.solve(config, "--out", "fine")
    work.solve(config, "--set", "marginal.sites=60")
    extended = np.genfromtxt("results/case/potential_input.csv", delimiter=",", names=True)
    assert extended["potential"] == pytest.approx(work.arrays("fine")["potential"], abs=0.03)
