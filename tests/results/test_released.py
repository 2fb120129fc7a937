"""Tests of `scelab/results/released.py`."""

import numpy as np

import scelab


def test_a_density_has_stand_in_sites_only_once_they_are_asked_for():
    result = scelab.solve_density("exp(-x**2)", 3, dimension=1)
    assert type(result) is scelab.DensityResult
    assert "on_sites" not in vars(result)
    assert "on_sites" not in vars(result.problem)
    assert result.potential.shape == result.occupation.shape == (result.problem.sites,)
    assert (result.lower.value, result.upper.value) == (result.lower_bound, result.upper_bound)
    assert (result.relaxation, result.relaxations, result.kohn_sham) == (None, {}, None)


def test_the_released_constructor_gives_the_type_that_suits_the_problem():
    solved = scelab.solve_ot(scelab.grid(6), np.ones(6), electrons=2)
    copy = scelab.Result(
        solved.problem,
        solved.settings,
        solved.status,
        solved.lower_bound,
        solved.upper_bound,
        solved.seconds,
        solved.lower,
        solved.upper,
        kohn_sham=None,
    )
    assert type(copy) is type(solved) is scelab.SitesResult
    assert copy.plan is solved.plan
