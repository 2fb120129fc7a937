"""Threads and memory."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from scelab.errors import InputError, optional

Item = TypeVar("Item")
Value = TypeVar("Value")

BLOCK_ENTRIES = 1 << 18


_LOCK = threading.Lock()
_paused_seconds, _paused_since, _pauses = 0.0, math.inf, 0


def now() -> float:
    """Seconds, on a clock that stands still while any thread compiles a kernel."""
    with _LOCK:
        return min(time.perf_counter(), _paused_since) - _paused_seconds


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Pauses may overlap. The first stops the clock, and the last starts it again."""
    global _paused_seconds, _paused_since, _pauses
    with _LOCK:
        _pauses += 1
        _paused_since = min(_paused_since, time.perf_counter())
    try:
        yield
    finally:
        with _LOCK:
            _pauses -= 1
            if not _pauses:
                _paused_seconds += time.perf_counter() - _paused_since
                _paused_since = math.inf


class OutOfTime(BaseException):
    """The deadline has passed. Like Ctrl-C it may come anywhere, and only the executor catches it."""


_deadline = ContextVar("deadline", default=math.inf)
_watcher = ContextVar[Callable[[], None] | None]("watcher", default=None)


@contextlib.contextmanager
def deadline(seconds: float, watcher: Callable[[], None] | None = None) -> Iterator[None]:
    """Within this, `checkpoint` calls the `watcher`, and raises OutOfTime once `seconds` have passed."""
    tokens = _deadline.set(min(_deadline.get(), now() + seconds)), _watcher.set(watcher or _watcher.get())
    try:
        yield
    finally:
        _deadline.reset(tokens[0])
        _watcher.reset(tokens[1])


def every_second(report: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """Within this, long work calls `report` about once a second."""
    due = now() + 1

    def watcher() -> None:
        nonlocal due
        if now() > due:
            due = now() + 1
            report()

    return deadline(math.inf, watcher)


def checkpoint() -> None:
    if now() > _deadline.get():
        raise OutOfTime
    if watcher := _watcher.get():
        watcher()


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


def patiently(compute: Callable[[], Value]) -> Value:
    """A long call into a library, on a thread of its own so that progress and Ctrl-C still get through."""
    done: Future[Value] = Future()

    def work() -> None:
        try:
            done.set_result(compute())
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while wait([done], timeout=0.1).not_done:
        checkpoint()
    return done.result()


def in_parallel(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Map on the worker threads. `work` should release the GIL, and must not call this function."""
    values = []
    for value in map(work, items) if len(items) < 2 or threads() == 1 else pool().map(work, items):
        checkpoint()
        values.append(value)
    return values


def together(work: Callable[[int], Value], parts: int) -> list[Value]:
    """For work of a millisecond: this thread takes a part, since two that are woken at once often share a core."""
    others = [pool().submit(work, part) for part in range(1, parts)]
    values = [work(0), *(other.result() for other in others)]
    checkpoint()
    return values


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Slices of rows whose temporaries stay near the cache."""
    step = max(1, BLOCK_ENTRIES // max(columns, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  Only libraries that are already loaded can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_blas_limits: list[Any] = []


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Solving runs with one: we thread over tiles ourselves, and NumPy's and SciPy's pools would fight ours.

    The limit is the whole process's, and solves on several threads end in any order. So limits are undone from the
    latest to the earliest, whoever set them.
    """
    libraries = _blas_libraries()
    with _LOCK:
        _blas_limits.append(libraries.limit(limits=count, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            _blas_limits.pop().restore_original_limits()


@contextlib.contextmanager
def pyscf_threads() -> Iterator[None]:
    """Holds PySCF to `threads()`. OpenMP's limit belongs to the calling thread, so each thread needs its own."""
    library = optional("pyscf.lib", "A molecule", "pyscf")
    with library.with_omp_threads(min(threads(), library.num_threads())), blas_threads(1):
        yield


def run_pyscf(compute: Callable[[], Value]) -> Value:
    return patiently(pyscf_threads()(compute))


def memory_limit() -> float:
    """Bytes that a run may plan to use: SCELAB_MEMORY_GB, or 80% of what the machine, cgroups and ulimit allow."""
    if chosen := _positive_setting("SCELAB_MEMORY_GB"):
        return chosen * 1e9
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    with contextlib.suppress(ImportError):
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.rss)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(most - taken, 0))
    return 0.8 * min(limits)


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of every group above it, in either version."""
    groups = [PurePosixPath("/")]
    with contextlib.suppress(OSError, IndexError):
        groups += [PurePosixPath(line.split(":", 2)[2]) for line in membership.read_text().splitlines()]
    for folder in {str(above).lstrip("/") for group in groups for above in (group, *group.parents)}:
        for path in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int(path.read_text())


def require_memory(needed: float, what: str, fix: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB "
            f"(SCELAB_MEMORY_GB sets it). {fix}"
        )
