"""How a run stands: its status, its gap, and what it tells a callback."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from enum import StrEnum

from scelab.runtime.clock import Clock, every_second
from scelab.runtime.turns import Fatal, own_turn

OPTIMAL_GAP = 1e-8
"""A run whose relative gap is at most this is called optimal."""


class Status(StrEnum):
    """How a run ended."""

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    UNCONVERGED = "unconverged"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"

    @classmethod
    def of(cls, gap: float | None, interrupted: bool, out_of_time: bool) -> "Status":
        """Return the status of a run that ended with this relative gap."""
        if interrupted:
            return cls.INTERRUPTED
        if gap is not None and gap <= OPTIMAL_GAP:
            return cls.OPTIMAL
        return cls.TIME_LIMIT if out_of_time else cls.CONVERGED


def relative_gap(lower: float | None, upper: float | None) -> float | None:
    """Return (upper - lower) / |lower|, or None where that is undefined."""
    if lower is None or upper is None:
        return None
    if lower == 0:
        return 0.0 if upper == 0 else None
    return (upper - lower) / abs(lower)


def w_inf_gap(lower: float | None, upper: float | None) -> float | None:
    """Return (upper - lower) / |upper|, or None where that is undefined."""
    return (upper - lower) / abs(upper) if lower is not None and upper else None


class Stop(StrEnum):
    """Why a run that was asked to persist has ended. Each is a note."""

    MET = "Refining stopped, since the gap that was asked for is met."
    NO_TIME = "Refining stopped, since the time left would not do for another step."
    NO_GAIN = "Refining stopped, since no method expects to gain more within the time and memory."
    ERROR_MET = "Refining stopped, since the error that was asked for is met."
    ERROR_NO_TIME = (
        "The estimate's refining stopped, since the time left would not do for a finer basis."
    )
    ERROR_NO_MEMORY = "The estimate's refining stopped, since a finer basis needs more memory."
    ERROR_OF_DENSITY = (
        "The error that was asked for is not met, since the density itself is not known so well."
    )
    ERROR_OF_INTEGRALS = (
        "The estimate's refining stopped, since most of its error is that of the density's"
        " integrals and of U."
    )


class BoundsCrossed(Fatal):
    """One of two proofs is wrong, so neither number may be reported."""


def require_ordered(lower: float | None, upper: float | None) -> None:
    """Stop the run if a lower bound is above an upper bound, since one of the proofs is
    then wrong.
    """
    if lower is not None and upper is not None and not lower <= upper:
        raise BoundsCrossed(f"the lower bound {lower!r} is above the upper bound {upper!r}")


@dataclass(frozen=True)
class Progress:
    """What a callback receives: the best bounds so far, and the method at work."""

    seconds: float
    method: str
    lower_bound: float | None
    upper_bound: float | None
    continuum_lower: float | None = None
    continuum_upper: float | None = None
    w_inf_lower: float | None = field(default=None, compare=False)
    w_inf_upper: float | None = field(default=None, compare=False)
    """A stored run's history keeps neither bound on W_inf."""
    w_inf: float | None = field(default=None, compare=False)
    w_inf_error: float | None = field(default=None, compare=False)
    """These are the estimate of W_inf and its error, which that history leaves out too."""


Callback = Callable[[Progress], None]


class Reporter:
    """Tells the callback how a run stands, and keeps each change.

    `bounds` gives those of a `Progress`, in order.
    """

    def __init__(
        self,
        clock: Clock,
        callback: Callback | None,
        bounds: Callable[[], tuple[float | None, ...]],
    ) -> None:
        """Start with no history. `bounds` will be asked for the bounds at each report."""
        self.clock = clock
        self.callback = callback
        self.bounds = bounds
        self.history: list[Progress] = []
        self.failures: list[str] = []
        """These are warnings about methods that lost their turn."""
        self._callback_errors: list[BaseException] = []

    def __call__(self, method: str) -> None:
        """Tell the callback that this method is at work, and record the bounds if they have
        changed.
        """
        progress = Progress(self.clock.elapsed, method, *self.bounds())
        if not self.history or replace(self.history[-1], seconds=progress.seconds) != progress:
            self.history.append(progress)
        try:
            if self.callback:
                self.callback(progress)
        except Exception as error:
            self._callback_errors.append(error)
            raise

    def turn_of(self, method: str) -> AbstractContextManager[None]:
        """Return a context in which a failure is recorded, and ends only this method's turn."""
        return own_turn(f"the method `{method}`", self.failures, self._callback_errors)

    def during(self, method: str) -> AbstractContextManager[None]:
        """Report now, and return a context that reports again about once a second."""
        self(method)
        return every_second(lambda: self(method))
