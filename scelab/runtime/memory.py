"""How much memory a run may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from scelab.errors import InputError
from scelab.runtime.machine import CGROUP_MEMBERSHIP, CGROUP_ROOT, control_groups, positive_setting

RESIDENT_BYTES = 4.5e8
"""Python and the libraries take about this much memory before any work."""
LEAST_SPARE_BYTES = 1e8
"""A method may always plan on this much memory, however low the limit."""


class TooLittleMemory(InputError):
    """A step would need more memory than the limit.

    That refuses a problem, or ends one method's turn.
    """


def memory_limit() -> float:
    """Return the bytes that a run may use.

    That is SCELAB_MEMORY_GB, or else a share of the least limit of the machine, its control groups
    and `ulimit`.
    """
    if chosen := positive_setting("SCELAB_MEMORY_GB"):
        return chosen * 1e9
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(CGROUP_MEMBERSHIP, CGROUP_ROOT)]
    with contextlib.suppress(ImportError):
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.rss)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(most - taken, 0))
    return 0.8 * min(limits)


def spare_memory() -> float:
    """Return the bytes that one method may use for a density, beside the libraries and the density
    itself.
    """
    return max(memory_limit() - RESIDENT_BYTES, LEAST_SPARE_BYTES)


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Yield the memory limit in bytes of this process's control group, and of each above it."""
    for folder in control_groups(membership):
        for path in (
            root / folder / "memory.max",
            root / "memory" / folder / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):
                yield int(path.read_text())


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise TooLittleMemory if `needed` bytes exceed the limit.

    The message begins with `what` needs them, and ends with the `fix`.
    """
    limit = memory_limit()
    if needed > limit:
        raise TooLittleMemory(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the limit is"
            f" {limit / 1e9:.3g} GB (SCELAB_MEMORY_GB sets it). {fix}"
        )
