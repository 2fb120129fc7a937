"""How the penalty moves from round to round, and what the rounds say about the optimum.

A high penalty gives a good certificate, but it freezes R. Worse, the frozen iterate looks
converged. So each schedule estimates the optimum in a way that allows for unfinished inner
problems.
"""

from abc import ABC, abstractmethod

import numpy as np

from scelab.sites.relaxations.lagrangian import Iterate


class Schedule(ABC):
    """The penalty of the next round, and the estimate of the optimum that the rounds have given."""

    penalty: float
    evaluations: int
    """An inner problem gets this many evaluations."""
    exactness: float
    """An inner problem ends early once its residual is this share of the distance left."""
    caution: float
    """The solver stops once the bound is within this share of the tolerance from the estimate."""
    estimate = np.inf
    """This estimates the relaxation's optimum from above."""
    worth_certifying = True
    """This says whether the next round's result may give a better certificate."""

    @abstractmethod
    def advance(self, point: Iterate, gap: float) -> None:
        """Set the next penalty and the estimate, after a round that ended at this point with this
        `gap` left.
        """


class Rising(Schedule):
    """The schedule for pairs.

    The penalty doubles whenever an inner problem has really been solved.
    """

    evaluations = 80
    exactness = 0.18
    caution = 0.7

    def __init__(self, penalty: float) -> None:
        """Start at this penalty."""
        self.penalty = penalty
        self._previous = np.inf

    def advance(self, point: Iterate, gap: float) -> None:
        """Raise the penalty if the residual is small against the gap, and lower it if
        it is large.
        """
        latest = point.value + 0.5 * point.residual
        self.estimate = max(latest, self._previous)
        if point.residual < 0.25 * gap:
            self.penalty = min(2 * self.penalty, 1e9)
        elif point.residual > 0.75 * gap and self._previous < np.inf:
            self.penalty = max(self.penalty / 1.5, 1)
        self._previous = latest


class Cycles(Schedule):
    """The schedule for triples, which is many short rounds in ever longer cycles.

    Their inner problems are too slow to finish. A cycle spends most of its rounds at a low penalty,
    where R moves freely and the estimate is taken. It ends with a steep rise that squeezes out the
    violations.
    """

    evaluations = 30
    exactness = 0.0
    caution = 0.85
    LOW = 10.0
    """A cycle starts at this penalty."""
    MIDDLE = 100.0
    """The penalty rises slowly to this."""
    HIGH = 3e4
    """A cycle ends at this penalty."""
    KNEE = 0.7
    """The steep rise starts at this share of a cycle."""

    def __init__(self) -> None:
        """Start a first, short cycle at the low penalty."""
        self._length = 20
        self._scale = 1.0
        self._previous = np.inf
        self._values: list[float] = []
        self.penalty = self.LOW
        self.worth_certifying = False

    def advance(self, point: Iterate, gap: float) -> None:
        """Move one round along the cycle, and update the estimate just after its knee."""
        self._values.append(point.value)
        done = len(self._values)
        if done == round(0.8 * self._length):
            settled = float(np.median(self._values[round(self.KNEE * self._length) :]))
            self.estimate = settled + abs(settled - self._previous)
            # A value that rose was held down by too high a penalty, and one that fell was held up
            # by too low a one.
            if self._previous < np.inf:
                self._scale *= 0.7 if settled > self._previous else 1.5
            self._previous = settled
        if done == self._length:
            self._length = min(2 * self._length, 400)
            self._values = []
            done = 0
        phase = done / (self._length - 1)
        corners = np.log(
            [self._scale * self.LOW, self._scale * self.MIDDLE, max(self._scale, 1) * self.HIGH]
        )
        self.penalty = float(np.exp(np.interp(phase, [0, self.KNEE, 1], corners)))
        self.worth_certifying = phase > 0.8
