"""The verifier's own threads and compiler."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from scelab.errors import InputError


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    text = os.environ.get("SCELAB_THREADS")
    try:
        return max(1, int(float(text))) if text else min(cores, 16)
    except (ValueError, OverflowError):
        raise InputError(f"SCELAB_THREADS is {text!r}. Set it to a positive number, or unset it.") from None


def threaded(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(work, items))


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Callable[..., Any]:
    """In strict floating point."""
    import numba

    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=fastmath)(function)
    except RuntimeError:  # There is nowhere to keep the cache.
        return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)


def roughly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a search that no proof rests on. Its sums may be reordered, and its roots approximate."""
    return compiled(function, {"reassoc", "contract", "arcp", "afn", "nsz"})
