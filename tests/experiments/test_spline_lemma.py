"""Tests of `experiments/spline_lemma.py`."""

import numpy as np
from conftest import slow

from experiments import spline_lemma
from experiments.spline_lemma import Box


@slow
def test_the_inequality_is_proved():
    assert spline_lemma.boxes_of_proof() > 1000


def test_charges_that_are_too_narrow_are_not_passed():
    t = Box(np.array([0.25, -0.125, -0.125]), 0.25)
    boxes = [Box(np.array([x, 0, 0]), 0.25) for x in (-5.0, 5.0)]
    assert all(spline_lemma.is_sure(t, z, spline_lemma.WIDTH) for z in boxes)
    assert not all(spline_lemma.is_sure(t, z, 0.45) for z in boxes)
