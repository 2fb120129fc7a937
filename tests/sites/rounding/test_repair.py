"""Tests of `scelab/sites/rounding/repair.py`."""

import numpy as np
import pytest
from oracles import random_occupation

from scelab.sites.rounding.repair import complete, repair
from tests.support.planted import planted


@pytest.mark.parametrize("seed", range(20))
def test_any_plan_can_be_given_any_occupation(seed):
    rng, plan, problem, _ = planted(seed)
    occupation, order = (
        random_occupation(rng, problem.sites, problem.electrons),
        np.arange(problem.sites),
    )
    for mended in (
        repair(plan, occupation, problem.pair_cost, order),
        complete(plan, occupation, order),
    ):
        assert mended.occupation(problem.sites) == pytest.approx(occupation, abs=1e-13)
        assert (np.diff(mended.configurations) > 0).all()
