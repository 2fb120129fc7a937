"""Newton's method for the potential's coefficients, on a sum of concave terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize_scalar

from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint

NEWTON_STEPS = 30
"""A search takes at most this many of Newton's steps."""
STEP_SHARES = 0.5 ** np.arange(50)
"""These shares of a step are tried, until one gains a tenth of what it promises."""
SHORT_STEP = 0.2
"""A step that is cut to less than this share has met a kink, which a line search then finds."""
KINK_TOLERANCE = 1e-6
"""It is found to this share of the step."""


class Derivatives(NamedTuple):
    """The derivatives of a concave function of K coefficients."""

    gradient: Array
    curvature: Array
    """This (K, K) is the negative of the Hessian."""


class ConcaveTerm(Protocol):
    """A concave function of the potential's coefficients."""

    def value(self, coefficients: Array) -> float:
        """Return the function's value."""

    def derivatives(self, coefficients: Array) -> Derivatives:
        """Return its first two derivatives."""


@dataclass(frozen=True, eq=False)
class Damping:
    """The cost of moving away from the coefficients `start`, which is quadratic in a `metric`."""

    start: Array
    metric: Array

    def value(self, coefficients: Array) -> float:
        """Return the negative of the cost."""
        change = coefficients - self.start
        return float(-change @ self.metric @ change / 2)

    def derivatives(self, coefficients: Array) -> Derivatives:
        """Return the derivatives of `value`."""
        return Derivatives(-self.metric @ (coefficients - self.start), self.metric)


def _line_search(
    objective: Callable[[Array], float], start: Array, step: Array, promised: float
) -> Array:
    """Return where to go along a Newton step, whose slope at its `start` is `promised`.

    Between far fragments a term is linear up to a kink. The next step sees the kink's curvature
    only if this one ends on it.
    """
    present = objective(start)
    for share in STEP_SHARES:
        if objective(start + share * step) > present + share * promised / 10:
            break
    if share < SHORT_STEP:
        options = {"xatol": KINK_TOLERANCE * share}
        found = minimize_scalar(
            lambda t: -objective(start + t * step), bounds=(0, 2 * share), options=options
        )
        share = found.x
    return start + share * step


def maximised(terms: Sequence[ConcaveTerm], start: Array, tolerance: float) -> Array:
    """Return the coefficients at which a step promises the terms' sum less than the `tolerance`."""

    def objective(coefficients: Array) -> float:
        """Return the sum of the terms."""
        return sum(term.value(coefficients) for term in terms)

    coefficients = start
    for _ in range(NEWTON_STEPS):
        checkpoint()
        parts = [term.derivatives(coefficients) for term in terms]
        gradient = np.sum([part.gradient for part in parts], axis=0)
        step = np.linalg.solve(np.sum([part.curvature for part in parts], axis=0), gradient)
        promised = gradient @ step
        if promised < tolerance:
            break
        coefficients = _line_search(objective, coefficients, step, promised)
    return coefficients
