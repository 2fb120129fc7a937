"""Preconditioned L-BFGS. SciPy's takes no preconditioner, and here that is worth a factor of ten or
more.
"""

from collections.abc import Callable

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Ints1D, Out, Singles1D, Singles2D

MEMORY = 8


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
    """One loop of the two-loop recursion."""
    for k in order:
        product = np.float32(0)
        for i in range(len(direction)):
            product += against[k, i] * direction[i]
        if first:
            shares[k] = product / curvatures[k]
        factor = np.float32(-shares[k] if first else shares[k] - product / curvatures[k])
        for i in range(len(direction)):
            direction[i] += factor * along[k, i]


@np.errstate(over="ignore", invalid="ignore")
def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    point: Array,
    precondition: Callable[[Array], Array],
    evaluations: int,
    solved: Callable[[Array], bool],
    stop: Callable[[], bool],
) -> tuple[Array, float, Array]:
    """Descend until the gradient is `solved`. Returns the point, its value and its gradient.

    The history only shapes the direction, so it is kept in single precision. An overflow ends the
    descent.
    """
    value, gradient = evaluate(point)
    steps, changes = np.empty((2, MEMORY, len(point)), np.float32)
    curvatures, shares = np.empty((2, MEMORY))
    order: list[int] = []
    taken = 0
    scale = 0.5
    while evaluations > 0 and not stop():
        direction = gradient.astype(np.float32)
        _recursion(
            direction, steps, changes, curvatures, np.array(order[::-1], np.int64), shares, True
        )
        direction = precondition(direction) * np.float32(scale)
        _recursion(direction, changes, steps, curvatures, np.array(order, np.int64), shares, False)
        step = np.negative(direction, dtype=float)
        slope = float(gradient @ step)
        if not -np.inf < slope < 0:
            break
        for _ in range(30):
            trial = point + step
            trial_value, trial_gradient = evaluate(trial)
            evaluations -= 1
            if trial_value <= value + 1e-4 * slope or stop():
                break
            shrink = min(0.5, max(0.1, -slope / (2 * (trial_value - value - slope))))
            step *= shrink
            slope *= shrink
        if not trial_value < value:
            break
        change = trial_gradient - gradient
        curvature = float(change @ step)
        if curvature > -1e-6 * slope:
            order.append(order.pop(0) if len(order) == MEMORY else len(order))
            steps[order[-1]], changes[order[-1]], curvatures[order[-1]] = step, change, curvature
            scale = curvature / max(
                float(changes[order[-1]] @ precondition(changes[order[-1]])), 1e-3 * curvature
            )
        else:
            scale = min(2 * scale, 1e3)
        point = trial
        value = trial_value
        gradient = trial_gradient
        taken += 1
        if taken >= 10 and taken % 2 == 0 and solved(gradient):
            break
    return point, value, gradient
