"""How a run stands: its status, its gap, and what it tells a callback."""

from enum import StrEnum
from dataclasses import dataclass

OPTIMAL_GAP = 1e-8


class Status(StrEnum):
    OPTIMAL = "optimal"
    CONVERGED = "converged"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"


def relative_gap(lower: float | None, upper: float | None) -> float | None:
    """(upper - lower) / |lower|, or None where that is undefined."""
    if lower is None or upper is None:
        return None
    if lower == 0:
        return 0.0 if upper == 0 else None
    return (upper - lower) / abs(lower)


def require_ordered(lower: float | None, upper: float | None) -> None:
    """Crossed bounds mean that one proof is wrong, so no number may be reported."""
    if lower is not None and upper is not None and not lower <= upper:
        raise RuntimeError(f"the lower bound {lower!r} is above the upper bound {upper!r}")


@dataclass(frozen=True)
class Progress:
    """What a callback receives: the best bounds so far, and the method at work."""

    seconds: float
    method: str
    lower_bound: float | None
    upper_bound: float | None
    continuum_lower: float | None = None
    continuum_upper: float | None = None
