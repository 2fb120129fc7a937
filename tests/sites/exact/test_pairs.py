"""Tests of `scelab/sites/exact/pairs.py`."""

import numpy as np
import pytest
from oracles import COSTS, cost_matrix, random_cost
from scipy.optimize import linear_sum_assignment

import scelab
from scelab.model.costs import Cost


def test_two_electrons_are_an_assignment(work):
    points = np.random.default_rng(0).normal(size=(300, 3))
    matrix = cost_matrix(points, Cost()) + 1e9 * np.eye(300)
    result = work.verified(scelab.solve_ot(points, np.ones(300), 2))
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(
        matrix[linear_sum_assignment(matrix)].mean(), rel=1e-8
    )


@pytest.mark.parametrize("seed", range(6))
def test_two_electrons_on_many_sites_against_dense_transport(work, seed):
    """Uneven weights, empty sites, one site that holds almost half, and each cost."""
    import ot

    rng = np.random.default_rng(seed)
    points, weights = (
        rng.normal(size=(700, 2 + seed % 2)),
        10 ** rng.uniform(-6, 0, 700) * (rng.random(700) > 0.1),
    )
    weights[0] = 0.98 * weights[1:].sum() if seed == 5 else weights[0]
    cost, shares = random_cost(rng, COSTS[seed % 5], 700), weights / weights.sum()
    result = work.verified(scelab.solve_ot(points, weights, 2, cost=cost))
    exact = ot.emd2(shares, shares, cost_matrix(points, cost) + 1e3 * np.eye(700), numItermax=10**8)
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(exact, rel=1e-7))
