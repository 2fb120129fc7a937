"""Tests of `scelab/chemistry/gaussians.py`."""

import numpy as np
import pytest

import scelab
from tests.support.small_runs import RUNS


@pytest.mark.parametrize(
    "atoms",
    ["He 0 0 0; He 0 0 5000; He 0 5000 0", "He 0 0 0; He 9000 9000 9000", "Be 0 0 0; He 0 0 2000"],
)
def test_far_atoms_need_no_more_boxes_than_near_ones(work, all_bricks, atoms):
    pytest.importorskip("pyscf")
    density = scelab.read_config(
        RUNS / "he3_wide.yaml", ["molecule.method=hf", f"molecule.atoms={atoms}"]
    ).reading.density
    assert np.prod(density.source.counts) <= 3000
    assert len(density.rule.masses) < 2 * 160_000
    assert density.quadrature.error < 1e-4
