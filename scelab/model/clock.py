"""The time limit, and its division among methods."""

import math

from scelab.machine import now


class Clock:
    """A deadline. `ran_out` records whether this clock, or a share of it, ever stopped a method."""

    def __init__(self, seconds: float = math.inf, parent: "Clock | None" = None) -> None:
        self._start = now()
        self._seconds = seconds
        self._parent = parent
        self.ran_out = False

    @property
    def elapsed(self) -> float:
        return now() - self._start

    @property
    def remaining(self) -> float:
        return max(0.0, self._seconds - self.elapsed)

    def expired(self, reserve: float = 0.0) -> bool:
        """Whether to stop now, keeping `reserve` seconds for finishing. Ask only while there is work left."""
        if self.remaining > reserve:
            return False
        self.cut_short()
        return True

    def cut_short(self) -> None:
        self.ran_out = True
        if self._parent:
            self._parent.cut_short()

    def share(self, fraction: float) -> "Clock":
        return Clock(fraction * self.remaining, self)
