"""Tests of `scelab/sites/coarsen.py`."""

import numpy as np
import pytest

from scelab.sites.coarsen import coarsen


@pytest.mark.parametrize("seed", range(12))
def test_coarsening_keeps_mass_and_centre(seed):
    rng = np.random.default_rng(seed)
    dimension, count = 1 + seed % 3, int(rng.integers(3, 60))
    points, weights = (
        rng.normal(size=(300, dimension)),
        10 ** rng.uniform(-6, 0, 300) * rng.integers(2, size=300),
    )
    # Planes of a grid.
    points = np.unique(points.round(), axis=0) if seed % 2 and dimension > 1 else points
    weights = weights[: len(points)] + (np.count_nonzero(weights[: len(points)]) < 5)
    (centroids, cells), masses = coarsen(points, weights, count), weights / weights.sum()
    assert len(np.unique(centroids.round(5), axis=0)) == min(count, np.count_nonzero(weights))
    assert cells.sum() == pytest.approx(1, abs=1e-13)
    assert cells.max() <= max(1 / count, masses.max()) * (1 + 1e-12)
    assert cells @ centroids == pytest.approx(masses @ points, abs=1e-6)
