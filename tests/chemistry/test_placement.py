"""Tests of `scelab/chemistry/placement.py`."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from scelab.chemistry.placement import standard_placement
from tests.support.configured_molecules import mole

SHAPES = {
    "atom": {"O": [[0, 0, 0]]},
    "line": {"C": [[0, 0, 0]], "O": [[0, 0, 2.1]]},
    "ghost": {"He": [[0, 0, 0]], "ghost-He": [[0, 0, 4]]},
    "square": {"H": [[1, 1, 0], [1, -1, 0]], "Li": [[-1, 1, 0], [-1, -1, 0]]},
    "tetrahedron": {"C": [[0, 0, 0]], "H": [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]},
    "chiral": {"O": [[0, 0, 1.4], [0, 0, -1.4]], "H": [[1.7, 0, 1.8], [-0.6, 1.6, -1.8]]},
}


def placed(shape, seed, **options):
    random = np.random.default_rng(seed)
    turn, shift = ortho_group.rvs(3, random_state=random), random.normal(size=3)
    atoms = [(name, turn @ x + shift) for name, places in SHAPES[shape].items() for x in places]
    return mole([atoms[row] for row in random.permutation(len(atoms))], unit="bohr", **options)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_placement_has_one_standard_form(shape):
    forms = [standard_placement(placed(shape, seed)).molecule._atom for seed in range(6)]
    assert all(form == forms[0] for form in forms)


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("shape", ["line", "chiral"])
def test_the_way_back_keeps_the_integrals(shape, cart):
    given = placed(shape, 1, basis="cc-pvtz", cart=cart)
    standard, to_given = standard_placement(given)
    for name in ("int1e_ovlp", "int1e_nuc"):
        turned = to_given.T @ given.intor(name) @ to_given
        assert np.abs(turned - standard.intor(name)).max() < 1e-7
