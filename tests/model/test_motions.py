"""Tests of `scelab/model/motions.py`."""

import numpy as np
import pytest
from conftest import SEEDS
from scipy.spatial.transform import Rotation

from scelab.model.motions import overlay


def geometry(numbers, places):
    return np.column_stack([numbers, numbers, places]).astype(float)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_rigid_motion_is_found_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(1, 9, 5)
    places = 2 * rng.standard_normal((5, 3))
    turn = Rotation.random(random_state=seed)
    shift = 100 * rng.standard_normal(3)
    first = geometry(numbers, places)
    second = geometry(numbers, turn.apply(places) + shift)
    points = 3 * rng.standard_normal((50, 3))
    motion = overlay(first, second)
    assert motion.of_points(points) == pytest.approx(turn.apply(points) + shift, abs=1e-3)
    assert motion.reversed().of_points(motion.of_points(points)) == pytest.approx(points)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 0, -1), (0.6, 0.8, 0)])
def test_a_bond_is_laid_along_a_longer_one_whichever_way_that_points(direction):
    short = geometry([9, 1], [(0, 0, 0), (0, 0, 2)])
    long = geometry([9, 1], [(0, 0, 0), 2.5 * np.array(direction)])
    moved = overlay(short, long).of_points(short[:, 2:])
    assert moved == pytest.approx(0.8 * long[:, 2:], abs=1e-3)
