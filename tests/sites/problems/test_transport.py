"""Tests of `scelab/sites/problems/transport.py`."""

import numpy as np
import pytest

import scelab
from scelab.model.costs import Cost
from scelab.model.settings import Settings


@pytest.mark.parametrize("dimension", [1, 2])
def test_as_many_sites_as_electrons(work, dimension):
    points = np.arange(3 * dimension).reshape(3, dimension)
    for result in (scelab.solve_ot(points, np.ones(3), 3), scelab.solve_energy(points, None, 3)):
        assert work.verified(result).status == "optimal"
        assert result.upper_bound == pytest.approx(2.5 / dimension**1.5)


def test_a_cost_that_underflows_gives_zero(work):
    result = scelab.solve_ot(
        1e6 * scelab.grid(3, 2),
        np.ones(9),
        3,
        cost=Cost("yukawa", screening=1),
        settings=Settings(),
    )
    assert (work.verified(result).lower_bound, result.upper_bound, result.status) == (
        0,
        0,
        "optimal",
    )
