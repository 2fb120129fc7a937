"""Tests of `scelab/runtime/lanes.py`."""

import numba
import numpy as np

from scelab.runtime import lanes


def test_each_operation_agrees_with_numpy():
    @numba.njit
    def combined(first, second, out):
        a = lanes.load(first, 0)
        b = lanes.load(second, 0)
        lanes.store(out, 0, (a + 2) * b - 1 / a + lanes.filled(3))
        lanes.store(out, lanes.LANES, lanes.inverse_root(a))
        lanes.store(out, 2 * lanes.LANES, lanes.least(a, b) - 2 * lanes.greatest(a, 1.5))
        lanes.store(out, 3 * lanes.LANES, lanes.where_above(a, b, a, -1))
        return lanes.any_above(a, 1.0), lanes.any_above(a, 2.0)

    a, b = np.random.default_rng(0).uniform(1, 2, (2, lanes.LANES)).astype(np.float32)
    out = np.zeros((4, lanes.LANES), np.float32)
    assert combined(a, b, out) == (True, False)
    expected = [
        (a + 2) * b - 1 / a + 3,
        a**-0.5,
        np.minimum(a, b) - 2 * np.maximum(a, 1.5),
        np.where(a > b, a, -1),
    ]
    np.testing.assert_allclose(out, expected, rtol=1e-6)
