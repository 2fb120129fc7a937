"""Tests of `scelab/model/motions.py`."""

import numpy as np
import pytest
from conftest import SEEDS
from scipy.spatial.transform import Rotation

from scelab.model.motions import carried, strain


def geometry(numbers, places):
    return np.column_stack([numbers, numbers, places]).astype(float)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_rigid_motion_has_no_strain_and_carries_all_of_space_along(seed):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(1, 9, 5)
    places = 2 * rng.standard_normal((5, 3))
    turn = Rotation.random(random_state=seed)
    shift = 100 * rng.standard_normal(3)
    first = geometry(numbers, places)
    second = geometry(numbers, turn.apply(places) + shift)
    points = 3 * rng.standard_normal((50, 3))
    assert strain(first, second) < 1e-4
    assert carried(points, first, second) == pytest.approx(turn.apply(points) + shift, abs=1e-3)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_each_nucleus_arrives_with_the_points_about_it(seed):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(1, 9, 4)
    places = 2 * np.eye(4, 3)
    moved = places + 0.2 * rng.standard_normal((4, 3))
    arrived = carried(places, geometry(numbers, places), geometry(numbers, moved))
    assert arrived == pytest.approx(moved, abs=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 0, -1), (0.6, 0.8, 0)])
def test_a_bonds_strain_is_its_stretch_whichever_way_it_points(direction):
    short = geometry([9, 1], [(0, 0, 0), (0, 0, 2)])
    long = geometry([9, 1], [(0, 0, 0), 2.5 * np.array(direction)])
    assert strain(short, long) == pytest.approx(0.25, abs=1e-4)
    assert strain(long, short) == pytest.approx(0.25, abs=1e-4)


def test_a_mirror_image_is_far_although_its_distances_are_the_same():
    places = np.array([(0, 0, 0), (2, 0, 0), (0, 2, 0), (0, 0, 2)])
    numbers = [6, 7, 8, 9]
    assert strain(geometry(numbers, places), geometry(numbers, -places)) > 0.5
