"""Preconditioned L-BFGS. SciPy's takes no preconditioner, and here that is worth a factor of ten or
more.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Ints1D, Out, Singles1D, Singles2D

MEMORY = 8
"""The direction is shaped by this many of the latest steps."""


SUFFICIENT_DECREASE = 1e-4
"""By Armijo's rule, a step must gain this share of what its slope promises."""
MOST_SHRINKINGS = 30
"""A step is shortened at most this many times."""


class Minimum(NamedTuple):
    """The `point` at which a descent ended, with the function's `value` and `gradient` there."""

    point: Array
    value: float
    gradient: Array


@kernel(fast=True)
def _recursion(
    direction: Out[Singles1D],
    against: Singles2D,
    along: Singles2D,
    curvatures: Doubles1D,
    order: Ints1D,
    shares: Out[Doubles1D],
    first: bool,
) -> None:
    """Apply to the `direction` the `first` loop of the two-loop recursion, or else the second.

    For each row of the history in this `order`, the direction is projected `against` one vector
    and moved `along` the other. The first loop leaves `shares` for the second.
    """
    for k in order:
        product = np.float32(0)
        for i in range(len(direction)):
            product += against[k, i] * direction[i]
        if first:
            shares[k] = product / curvatures[k]
        factor = np.float32(-shares[k] if first else shares[k] - product / curvatures[k])
        for i in range(len(direction)):
            direction[i] += factor * along[k, i]


class _History:
    """The latest steps and their changes in the gradient, which stand for the inverse Hessian.

    They only shape the direction, so they are kept in single precision.
    """

    def __init__(self, size: int, precondition: Callable[[Array], Array]) -> None:
        """Start with no steps, for points of this `size`, so that the first step is the
        preconditioner's.
        """
        self._precondition = precondition
        self._steps = np.empty((MEMORY, size), np.float32)
        self._changes = np.empty((MEMORY, size), np.float32)
        self._curvatures = np.empty(MEMORY)
        self._order: list[int] = []
        self._scale = 0.5

    def step_for(self, gradient: Array) -> Array:
        """Return the quasi-Newton step for this gradient."""
        shares = np.empty(MEMORY)
        oldest_first = np.array(self._order, np.int64)
        newest_first = oldest_first[::-1].copy()
        direction = gradient.astype(np.float32)
        _recursion(
            direction, self._steps, self._changes, self._curvatures, newest_first, shares, True
        )
        direction = self._precondition(direction) * np.float32(self._scale)
        _recursion(
            direction, self._changes, self._steps, self._curvatures, oldest_first, shares, False
        )
        return np.negative(direction, dtype=float)

    def learn(self, step: Array, change: Array, slope: float) -> None:
        """Remember a step and its `change` in the gradient.

        If it met no curvature, step further.
        """
        curvature = float(change @ step)
        if not curvature > -1e-6 * slope:
            self._scale = min(2 * self._scale, 1e3)
            return
        row = self._order.pop(0) if len(self._order) == MEMORY else len(self._order)
        self._order.append(row)
        self._steps[row] = step
        self._changes[row] = change
        self._curvatures[row] = curvature
        squared = float(self._changes[row] @ self._precondition(self._changes[row]))
        self._scale = curvature / max(squared, 1e-3 * curvature)


@np.errstate(over="ignore", invalid="ignore")
def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    point: Array,
    precondition: Callable[[Array], Array],
    evaluations: int,
    solved: Callable[[Array], bool],
    stop: Callable[[], bool],
) -> Minimum:
    """Descend from a point until the gradient is `solved`, for about this many `evaluations`.

    `evaluate` gives the value and the gradient. An overflow ends the descent, and so does `stop`.
    """
    value, gradient = evaluate(point)
    history = _History(len(point), precondition)
    taken = 0
    while evaluations > 0 and not stop():
        step = history.step_for(gradient)
        slope = float(gradient @ step)
        if not -np.inf < slope < 0:
            break
        for _ in range(MOST_SHRINKINGS):
            trial = point + step
            trial_value, trial_gradient = evaluate(trial)
            evaluations -= 1
            if trial_value <= value + SUFFICIENT_DECREASE * slope or stop():
                break
            to_parabola_minimum = -slope / (2 * (trial_value - value - slope))
            shrink = min(0.5, max(0.1, to_parabola_minimum))
            step *= shrink
            slope *= shrink
        if not trial_value < value:
            break
        history.learn(step, trial_gradient - gradient, slope)
        point = trial
        value = trial_value
        gradient = trial_gradient
        taken += 1
        if taken >= 10 and taken % 2 == 0 and solved(gradient):
            break
    return Minimum(point, value, gradient)
