"""Threads and memory."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from scelab.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

BLOCK_ENTRIES = 1 << 18


def _positive_setting(name: str) -> float | None:
    text = os.environ.get(name)
    if not text:
        return None
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1e6:
            return float(text)
    raise InputError(f"{name} is {text!r}. Set it to a positive number, or unset it.")


def threads() -> int:
    """SCELAB_THREADS, or the cores that this process may use, up to 16."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(_positive_setting("SCELAB_THREADS") or min(cores, 16)))


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="scelab")


def pool() -> ThreadPoolExecutor:
    """The worker threads. A forked child gets its own, since threads do not survive a fork."""
    return _pool(os.getpid(), threads())


def in_parallel(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Map on the worker threads. `work` should release the GIL, and must not call this function."""
    if len(items) < 2 or threads() == 1:
        return [work(item) for item in items]
    return list(pool().map(work, items))


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Slices of rows whose temporaries stay near the cache."""
    step = max(1, BLOCK_ENTRIES // max(columns, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  Only libraries that are already loaded can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int) -> contextlib.AbstractContextManager[Any]:
    """Solving runs with one: we thread over tiles ourselves, and NumPy's and SciPy's pools would fight ours."""
    return _blas_libraries().limit(limits=count, user_api="blas")


def memory_limit() -> float:
    """Bytes that a run may plan to use: SCELAB_MEMORY_GB, or 80% of the machine or of its container."""
    if chosen := _positive_setting("SCELAB_MEMORY_GB"):
        return chosen * 1e9
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8e9
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return 0.8 * total


def require_memory(needed: float, what: str, fix: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB "
            f"(SCELAB_MEMORY_GB sets it). {fix}"
        )
