"""Tests of `scelab/inputs/marginals.py`."""

import numpy as np
import pytest
from conftest import slow

from tests.support.boxes import ANGSTROM, GAUSSIAN


@pytest.mark.parametrize(
    ("radial", "units"), [("density", "bohr"), pytest.param("shell", "angstrom", marks=slow)]
)
@slow
def test_a_radial_table_is_a_sphere(work, radial, units):
    r, scale = (
        np.linspace(0, 6, 121) if radial == "density" else np.geomspace(1e-4, 6, 300),
        1 if units == "bohr" else ANGSTROM,
    )
    values = (
        2 * np.exp(-(r**2)) / np.pi**1.5 * (4 * np.pi * r**2 / scale if radial == "shell" else 1)
    )
    np.savetxt(
        "r.dat", np.column_stack([r * scale, values]), header=f"Radial density: r ({units}), rho(r)"
    )
    summary = work.solve(
        {"electrons": 2, "marginal": {"file": "r.dat", "radial": radial, "sites": 30}}
    )
    assert (
        summary["continuum_lower"]
        < GAUSSIAN
        < summary["continuum_upper"]
        < 1.02 * summary["continuum_lower"]
    )
    assert summary["input_integral"] == pytest.approx(2, rel=1e-4)
