"""A count of the work done, by which methods are compared.

Unlike the time, it is the same in every run.

Work is measured in seconds on two cores of a reference machine, from the sizes of what each step
handles. The rates need only be right within a factor of two.
"""

import threading

NANOSECONDS = 10**9
"""A second of work is this many units."""


class _Count(threading.local):
    """Each solve counts on its own thread.

    Whole numbers keep a difference free of what came before.
    """

    nanoseconds = 0


_count = _Count()


def spend(nanoseconds: float) -> None:
    """Count work that the calling thread has done, or has had done by its worker threads."""
    _count.nanoseconds += round(nanoseconds)


class Meter:
    """The work that this thread does from now on."""

    def __init__(self) -> None:
        """Start counting from the work that this thread has done so far."""
        self._start = _count.nanoseconds

    @property
    def seconds(self) -> float:
        """This is the work so far, in seconds on the reference machine."""
        return (_count.nanoseconds - self._start) / NANOSECONDS
