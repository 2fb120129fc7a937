"""How much memory a run may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from scelab.errors import InputError
from scelab.runtime.threads import cores, positive_setting, threads

PYSCF_SHARE = 0.5
"""Of the memory limit, for its integrals."""
PYSCF_DEFAULT_BYTES = 4e9


def memory_limit() -> float:
    """Bytes that a run may plan to use: SCELAB_MEMORY_GB, or 80% of what the machine, cgroups and ulimit allow."""
    if chosen := positive_setting("SCELAB_MEMORY_GB"):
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


def pyscf_megabytes() -> float:
    """PySCF's `max_memory`. Integrals that do not fit are computed afresh at every step, which is several times slower.

    The workers of a sweep divide the cores among them, so the memory is divided likewise.
    """
    limit = memory_limit()
    ours = PYSCF_SHARE * limit * min(1, threads() / cores())
    return min(limit, max(PYSCF_DEFAULT_BYTES, ours)) / 1e6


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
