"""Tests of `experiments/awkward.py`."""

import numpy as np
import pytest

from experiments import awkward


def test_the_generators_exact_values():
    edges = np.linspace(0, 1, 20_001)
    assert awkward.line_energy(2 * edges, np.diff(edges), 3) == pytest.approx(3.75, rel=1e-9)
    for dimension, energy, hartree in ((2, 0.753550, 3.395305), (3, 0.670008, 2.4)):
        masses = np.diff(edges**dimension)
        assert awkward.radial_energy(edges, masses) == pytest.approx(energy, abs=1e-6)
        assert awkward.radial_hartree(edges, masses, dimension) == pytest.approx(hartree, abs=1e-6)
