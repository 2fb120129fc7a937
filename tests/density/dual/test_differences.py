"""A difference that stands still for two levels has an error that covers the finer ones."""

import numpy as np
import pytest

from scelab.density.dual.differences import OF_FRAGMENTS, OF_GEOMETRIES, Term, signed_sum
from scelab.density.dual.solution import LevelValues


def term(sign, w_inf, rises):
    """A term whose levels rise by so many mHa to `w_inf`, with no noise."""
    hartree_energy = 10.0
    gained = 1e-3 * np.cumsum([0, *rises])
    mixtures = hartree_energy + w_inf + gained - gained[-1]
    return Term(sign, [LevelValues(mixture, 0, 1, 0) for mixture in mixtures], hartree_energy)


# These rises were measured for Hartree-Fock densities in cc-pVDZ.
STRETCHED_LIH = [term(-1, -3.231, [6.43, 4.93, 2.12]), term(1, -3.170, [5.94, 4.87, 1.16])]
BERYLLIUM = term(-1, -4.0, [0.02, 0.22, 0.05, 0.04, 0.04])
BE2 = [term(1, -8.109, [2.52, 1.18, 1.98, 0.52, 0.24]), BERYLLIUM, BERYLLIUM]
HELIUM = term(-1, -1.5, [0.07, 0.03, 0.02, 0.01, 0.0])
HE2 = [term(1, -3.078, [8.02, 1.39, 1.41, 1.71, 0.84]), HELIUM, HELIUM]


@pytest.mark.parametrize(
    ("terms", "unlikeness", "levels"),
    [(STRETCHED_LIH, OF_GEOMETRIES, 3), (BE2, OF_FRAGMENTS, 3), (HE2, OF_FRAGMENTS, 4)],
)
def test_the_error_covers_the_finest_level(terms, unlikeness, levels):
    finest = signed_sum(terms, unlikeness).w_inf
    early_terms = [each._replace(levels=each.levels[:levels]) for each in terms]
    early = signed_sum(early_terms, unlikeness).w_inf
    assert early.error / 5 < abs(early.value - finest.value) < early.error


def test_a_small_step_is_far_sharper_than_its_terms():
    rises = [8.0, 4.0, 2.0]
    found = signed_sum([term(-1, -17.29, rises), term(1, -17.28, rises)], OF_GEOMETRIES).w_inf
    assert found.value == pytest.approx(0.01)
    assert found.error < 1e-3 * rises[-1] / 5


def test_far_fragments_have_no_w_prime_inf_within_its_error():
    """These values and doubts were measured for Li and He, 20 angstrom apart."""
    measured = [
        (1, [(2.0556, 0.0113), (2.0346, 0.0073), (2.0301, 0.0061)]),
        (-1, [(0.6192, 0), (0.6190, 0), (0.6205, 0)]),
        (-1, [(1.4151, 0), (1.3962, 0), (1.3918, 0)]),
    ]
    terms = []
    for (sign, zero_points), size in zip(measured, [4.1, 1.5, 2.6], strict=True):
        levels = [LevelValues(0, 0, value, doubt) for value, doubt in zero_points]
        terms.append(Term(sign, levels, hartree_energy=size))
    found = signed_sum(terms, OF_FRAGMENTS).w_prime_inf
    assert found.error / 2 < found.value < found.error
