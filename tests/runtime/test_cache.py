"""Tests of `scelab/runtime/cache.py`."""

import importlib
import sys

import pytest

from scelab.check.tools import compiled
from scelab.runtime.cache import known_options
from scelab.runtime.compiled import kernel
from tests.support.small_runs import raising

KERNEL = """
from scelab.runtime.compiled import kernel
from package.helpers import scaled

@kernel()
def compute(x: float):
    return scaled(x)
"""

HELPERS = """
from scelab.runtime.compiled import helper
from package.constants import FACTOR

@helper
def scaled(x):
    return FACTOR * x
"""


def test_a_stale_damaged_or_full_cache_is_rebuilt_or_bypassed(work, monkeypatch):
    (package := work.path / "package").mkdir()
    for name, text in (
        ("__init__", ""),
        ("kernels", KERNEL),
        ("helpers", HELPERS),
        ("constants", "FACTOR = 2.0"),
    ):
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(work.path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(work.path / "cache"))

    def afresh():
        """Return what a new process would compute, and whether it came from the cache."""
        for name in [name for name in sys.modules if name.partition(".")[0] == "package"]:
            del sys.modules[name]
        built = importlib.import_module("package.kernels").compute.build("")
        return built(1.0), bool(built.stats.cache_hits)

    assert [afresh(), afresh()] == [(2, False), (2, True)]
    (package / "constants.py").write_text("FACTOR = 3.0")
    assert afresh() == (3, False)
    (package / "helpers.py").write_text(HELPERS.replace("* x", "+ x"))
    assert afresh() == (4, False)
    for ending, damage in (
        ("nbi", lambda data: data[:20]),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:]),
    ):
        for path in (work.path / "cache").rglob(f"*.{ending}"):
            path.write_bytes(damage(path.read_bytes()))
        assert [afresh(), afresh()] == [(4, False), (4, True)]
    (package / "constants.py").write_text("FACTOR = 5.0")
    monkeypatch.setattr(
        "numba.core.caching.IndexDataCacheFile._open_for_write", raising(OSError(28, "No space"))
    )
    assert afresh() == (6, False)
    assert compiled(importlib.import_module("package.kernels").compute.__wrapped__)(2.0) == 7


def doubled(x: float):
    return 2 * x


@pytest.mark.parametrize(
    "name",
    [
        "numba.core.caching.FunctionCache",
        "numba.core.caching.IndexDataCacheFile",
        "numba.core.caching.IndexDataCacheFile._load_data",
        "numba.core.caching.IndexDataCacheFile._data_path",
        "numba.core.caching.CacheImpl.filename_base",
    ],
)
def test_a_private_name_that_numba_has_dropped_costs_only_the_cache(tmp_path, monkeypatch, name):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.delitem(sys.modules, "scelab.runtime.cache_files", raising=False)
    monkeypatch.delattr(name)
    for _ in range(2):
        built = kernel()(doubled).build("")
        assert (built(3.0), bool(built.stats.cache_hits)) == (6, False)


def test_a_private_option_that_numba_has_dropped_is_left_out():
    assert known_options(_nrt=False, _dropped=True) == {"_nrt": False}
