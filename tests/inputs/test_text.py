"""Tests of `scelab/inputs/text.py`."""

import gzip

import numpy as np
import pytest

import scelab
from scelab.inputs import text as text_module


def test_compressed_input_is_capped(work):
    (work.path / "zeros.gz").write_bytes(gzip.compress(bytes(3 * 2**20)))
    np.savez_compressed("zeros.npz", points=np.zeros(2**19))
    for reader, name in (
        (text_module.read_bytes, "zeros.gz"),
        (text_module.read_arrays, "zeros.npz"),
    ):
        with pytest.raises(scelab.InputError, match="more than 2 MB"):
            reader(work.path / name, 2 * 2**20)
