"""Tests of `scelab/sites/rounding/fixing.py`."""

import numpy as np
import pytest

import scelab
from scelab.model.settings import Settings


def test_fixing_ends_on_one_configuration_when_the_optimum_is_degenerate():
    angles = np.arange(12) * np.pi / 6
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    result = scelab.solve_energy(ring, None, 3, settings=Settings(rounding="fixing", tighten=False))
    assert result.relaxation.occupation.max() < 0.9
    assert (result.upper.method, len(result.plan.weights)) == ("fixing", 1)
    assert result.upper_bound == pytest.approx(np.sqrt(3), rel=1e-10)  # An equilateral triangle.
