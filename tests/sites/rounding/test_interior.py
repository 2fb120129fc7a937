"""Tests of `scelab/sites/rounding/interior.py`."""

import numpy as np
import pytest
from oracles import enumerate_all, full_lp

import scelab

PAIRS = {
    (0, 1): 1,
    (0, 2): 1,
    (0, 3): 1,
    (0, 4): 1,
    (0, 5): 1,
    (1, 3): 1,
    (1, 4): 40,
    (2, 3): 40,
    (3, 5): 1,
    (3, 6): 1,
    (3, 7): 1,
    (4, 6): 1,
}


def test_a_plan_that_costs_almost_nothing_still_gets_its_potential():
    """Five sites are nearly always full, and the potential is thousands of typical pair costs."""
    matrix = np.zeros((8, 8))
    for (first, second), cost in PAIRS.items():
        matrix[first, second] = matrix[second, first] = cost
    occupation = np.array([2.754e-3, 1, 1, 1.5e-8, 2.86e-6, 1, 0, 1])
    occupation[6] = 5 - occupation.sum()
    holds, energies = enumerate_all(matrix, 5)
    cost = scelab.Cost("matrix", matrix=matrix)
    result = scelab.solve_ot(scelab.grid(8), occupation, 5, cost=cost)
    assert result.lower_bound == pytest.approx(full_lp(energies, holds.T, occupation), rel=1e-6)
