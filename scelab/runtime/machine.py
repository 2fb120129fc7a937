"""How many cores and threads a run may use, within the limits of its container."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from scelab.errors import InputError

MOST_DEFAULT_THREADS = 16
"""Unless more are asked for, at most this many threads are used."""
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
"""On Linux this file lists the process's control groups."""
CGROUP_ROOT = Path("/sys/fs/cgroup")
"""The limits of those groups are found below this folder."""


def positive_setting(name: str) -> float | None:
    """Return the value of an environment variable, or None if it is not set."""
    text = os.environ.get(name)
    if not text:
        return None
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1e6:
            return float(text)
    raise InputError(f"{name} is {text!r}. Set it to a positive number, or unset it.")


def threads() -> int:
    """Return SCELAB_THREADS, or else the number of cores up to MOST_DEFAULT_THREADS."""
    chosen = positive_setting("SCELAB_THREADS")
    return max(1, int(chosen or min(cores(), MOST_DEFAULT_THREADS)))


def cores() -> int:
    """Return the number of cores that this process may run on and has the CPU quota for."""
    visible = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(visible, cpu_quota(CGROUP_MEMBERSHIP, CGROUP_ROOT)))


@cache
def cpu_quota(membership: Path, root: Path) -> float:
    """Return the tightest CPU quota on this process's control groups, in cores."""
    quotas = [math.inf]
    for group in control_groups(membership):
        # An unlimited group says `max` in version 2, and -1 in version 1.
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = (root / group / "cpu.max").read_text().split()
            quotas.append(int(quota) / int(period))
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
            quota = (root / "cpu" / group / "cpu.cfs_quota_us").read_text()
            period = (root / "cpu" / group / "cpu.cfs_period_us").read_text()
            quotas.append(int(quota) / int(period))
    return min(quota for quota in quotas if quota > 0)


def control_groups(membership: Path) -> Iterator[str]:
    """Yield the relative paths of this process's control groups, and of every group above them."""
    groups = [PurePosixPath("/")]
    with contextlib.suppress(OSError, IndexError):
        groups += [
            PurePosixPath(line.split(":", 2)[2]) for line in membership.read_text().splitlines()
        ]
    yield from {str(above).lstrip("/") for group in groups for above in (group, *group.parents)}
