"""Tests of `scelab/estimates/density/local.py`."""

import pytest
from conftest import slow

import scelab
from experiments import spherical
from scelab.model.formula import Formula


@pytest.mark.parametrize(("effort", "error"), [(0.012, 0.05), pytest.param(1.0, 3e-3, marks=slow)])
def test_hookes_atom_off_centre(monkeypatch, all_bricks, effort, error):
    monkeypatch.setattr("scelab.strategy.density.solve.EFFORTS", (effort,))
    continuum = scelab.solve_density(spherical.HOOKE, 2).continuum
    errors = spherical.local_errors(continuum, Formula(spherical.HOOKE))
    assert max(errors) < error
    assert errors[0] < 1.5 * continuum.xc_potential_error < 10 * error
    assert errors[1] < 1.5 * continuum.energy_density_error < 10 * error
