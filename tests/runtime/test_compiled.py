"""Tests of `scelab/runtime/compiled.py`."""

import os
import subprocess
import sys

import numpy as np
from conftest import slow

from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D


def test_kernels_may_use_infinities():
    @kernel(fast=True)
    def count_finite(values: Doubles1D):
        return (values[0] < np.inf) + (values[1] < np.inf) + (values[1] - values[1] == 0)

    assert count_finite(np.array([1.0, np.inf])) == 1


@slow
def test_a_second_process_compiles_the_search_whatever_is_in_the_folder(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemExit")
    script = (
        "from scelab.runtime import compiled; from scelab.sites.exact.branching import branch;"
        "compiled.compile_ahead(branch);"
        "print(len(compiled._AHEAD), sum(branch.build('').stats.cache_hits.values()))"
    )
    settings = {"SCELAB_THREADS": "2", "NUMBA_CACHE_DIR": str(tmp_path / "compiled")}
    command = [sys.executable, "-P", "-c", script]
    answers = [
        subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings).split()
        for _ in range(2)
    ]
    assert answers == [[b"1", b"1"], [b"0", b"1"]]
