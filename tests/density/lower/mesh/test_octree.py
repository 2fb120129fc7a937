"""Tests of `scelab/density/lower/mesh/octree.py`."""

import numpy as np
import pytest

from scelab.density.lower.mesh.octree import Octree


def test_a_mesh_reproduces_linear_functions():
    mesh = Octree(np.array([-1.0, -2, 4]), np.array([1, 0, 1, 0, 0, 0, 0, 0, 0], bool))
    points, slope = np.random.default_rng(0).uniform(-1, 2, (50, 2)), np.array([0.5, -0.25])
    offsets = (mesh.points @ slope).astype(np.float32)
    assert mesh.potential(
        points, np.zeros((len(offsets), 0), np.float32), offsets, 2, 9.0
    ) == pytest.approx(points @ slope)
