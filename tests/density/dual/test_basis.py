"""Tests of `scelab/density/dual/basis.py`, and that the kernels compute the same functions."""

import numpy as np
import pytest

from scelab.density.dual.basis import BasisField, SmoothBasis
from scelab.density.dual.steering import repulsion_in
from scelab.density.dual.swarm import Pace, Swarm, packed

STEP = 1e-6


def random_basis(rng):
    spheres = np.column_stack([rng.normal(size=(7, 3)), rng.uniform(0.3, 1, 7)])
    centres = np.column_stack([rng.normal(size=(2, 3)), [0.2, 0.3]])
    knots = np.append(np.geomspace(0.3, 5, 6), np.geomspace(0.4, 1 / 0.3, 4))
    return SmoothBasis(spheres, centres, knots, np.array([0, 6, 10]))


@pytest.mark.parametrize("seed", range(3))
def test_tables_sums_and_gradients_agree(seed):
    rng = np.random.default_rng(seed)
    basis = random_basis(rng)
    points = 2 * rng.normal(size=(200, 3))
    coefficients = rng.normal(size=len(basis))
    values, gradients = BasisField(basis, coefficients).with_gradient(points)
    np.testing.assert_allclose(basis.values(points) @ coefficients, values, atol=1e-12)
    np.testing.assert_allclose(basis.gradients(points) @ coefficients, gradients.T, atol=1e-12)
    differences = [
        basis.values(points + step) - basis.values(points - step) for step in STEP * np.eye(3)
    ]
    np.testing.assert_allclose(np.divide(differences, 2 * STEP), basis.gradients(points), atol=1e-5)
    far_away = 1e8 * basis.values(np.array([[1e8, 0, 0]]))[0]
    np.testing.assert_allclose(far_away, basis.charges, atol=1e-6)


def test_a_step_follows_the_force_and_returns_the_new_moments():
    rng = np.random.default_rng(0)
    basis = random_basis(rng)
    coefficients = rng.normal(size=len(basis))
    swarm = Swarm(packed(basis, np.full(2, 50.0)), rng.normal(size=(32, 5, 3)), 3, rng)
    before = swarm.positions
    rate = 1e-3
    moments = swarm.step(coefficients, Pace(rate=rate))
    after = swarm.positions.reshape(-1, 3)
    attraction = BasisField(basis, coefficients).with_gradient(before.reshape(-1, 3)).gradients
    forces = attraction - repulsion_in(before).gradients
    steps = rate * swarm.mobilities.reshape(-1, 1) * forces
    np.testing.assert_allclose(after - before.reshape(-1, 3), steps, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(moments, basis.values(after).sum(axis=0) / 32, rtol=1e-5, atol=1e-6)
