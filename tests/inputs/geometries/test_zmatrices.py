"""Tests of `scelab/inputs/geometries/zmatrices.py`."""

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial.distance import pdist

from scelab.inputs.geometries.atoms import parse_atoms

pytestmark = pytest.mark.usefixtures("small_rules")


@pytest.mark.parametrize("seed", range(4))
def test_a_zmatrix_has_its_distances_angles_and_dihedrals(seed):
    rng = np.random.default_rng(seed)
    rows = ["C"]
    wanted = []
    for atom in range(1, 7):
        partners = rng.permutation(atom)[:3]
        values = [rng.uniform(1, 2), rng.uniform(60, 150), rng.uniform(1, 359)][: len(partners)]
        rows.append(
            "H "
            + " ".join(
                f"{partner + 1} {value}" for partner, value in zip(partners, values, strict=True)
            )
        )
        wanted.append((atom, partners, values))
    atoms = Atoms("CH6", parse_atoms("; ".join(rows)).places)
    for atom, partners, values in wanted:
        measures = (atoms.get_distance, atoms.get_angle, atoms.get_dihedral)[: len(partners)]
        assert [
            measure(atom, *partners[: k + 1]) for k, measure in enumerate(measures)
        ] == pytest.approx(values)


@pytest.mark.parametrize(
    "text",
    [
        "H; C 1 1.06; C 2 1.2 1 180; H 3 1.06 2 180 1 0",
        "H1\nC1 H1 ch\nX C1 1.0 H1 90\nC2 C1 cc X 90 H1 180\nH2 C1 2.26 X 90 H1 -flat\n"
        "Variables:\nch=1.06\ncc 1.2\nflat = 180",
    ],
)
def test_linear_zmatrices(text):
    geometry = parse_atoms(text)
    assert geometry.labels == ["H", "C", "C", "H"]
    assert pdist(geometry.places) == pytest.approx(pdist(np.array([[0], [1.06], [2.26], [3.32]])))
