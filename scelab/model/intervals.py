"""Interval arithmetic on boxes, which also tells how much of a function its samples could miss.

Endpoints are not rounded outwards: that would turn the exact zero of 1 - tanh(r) into mass on all
of space.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from scelab.model.arrays import Array

WIDEST_EXPONENT = 30.0
"""An exponent may vary this much across a box, and the nodes of a cubature rule still follow the
function."""
WIDEST_ANGLE = 3.0
"""An angle may vary this much across a box, and the nodes still follow the function."""
WIDEST_RATIO = 4.0
"""The base of a power may vary by this factor across a box, and the nodes still follow the
function."""
POLYNOMIAL_DEGREE = 8
"""A cubature rule follows whole powers up to this across any box."""


class Interval(NamedTuple):
    """On each box the function lies from `low` to `high`, and within `rough` of one that has no
    feature inside it.
    """

    low: Array
    high: Array
    rough: Array

    @property
    def size(self) -> Array:
        """This is the greatest size of a number in the interval."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def least_size(self) -> Array:
        """This is the least size of a number in the interval."""
        return np.maximum(np.maximum(self.low, -self.high), 0)


def enclosed(
    low: Array, high: Array, rough: Array | float = 0.0, resolved: Array | bool = True
) -> Interval:
    """Return the interval from `low` to `high`, in which an undefined end is infinite.

    Where it is not `resolved`, its whole width is rough.
    """
    low = np.where(np.isnan(low), -np.inf, low)
    high = np.where(np.isnan(high), np.inf, high)
    width = np.where(high > low, high - low, 0)
    return Interval(low, high, np.where(resolved, np.fmin(rough, width), width))


def _times(first: Array, second: Array) -> Array:
    """Return a product in which zero times infinity is zero, since an infinite end stands for large
    values.
    """
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def negative(x: Interval) -> Interval:
    """Return the interval of -x."""
    return Interval(-x.high, -x.low, x.rough)


def add(x: Interval, y: Interval) -> Interval:
    """Return the interval of x + y."""
    return enclosed(x.low + y.low, x.high + y.high, x.rough + y.rough)


def multiply(x: Interval, y: Interval) -> Interval:
    """Return the interval of x y."""
    products = np.broadcast_arrays(*(_times(first, second) for first in x[:2] for second in y[:2]))
    rough = _times(x.rough, y.size) + _times(y.rough, x.size)
    return enclosed(np.min(products, axis=0), np.max(products, axis=0), rough)


def _constant_power(x: Interval, exponent: float) -> Interval:
    """Return the interval of x to a constant power."""
    if exponent % 2 == 0:
        x = Interval(x.least_size, x.size, x.rough)
    elif exponent % 1:
        x = Interval(np.maximum(x.low, 0), np.maximum(x.high, 0), x.rough)
    # A zero at an end takes the sign of the rest of the interval, so that 1/x is infinite on the
    # right side.
    ends = (
        (x.low + 0.0) ** exponent,
        np.where((x.high == 0) & (x.low < 0), -0.0, x.high + 0.0) ** exponent,
    )
    pole = (exponent < 0) & (x.low < 0) & (x.high > 0)
    ratio = np.log(x.size / x.least_size)
    resolved = (ratio <= np.log(WIDEST_RATIO)) & (abs(exponent) * ratio <= WIDEST_EXPONENT)
    slope = abs(exponent) * (x.size if exponent > 1 else x.least_size) ** (exponent - 1)
    low = np.where(pole, -np.inf, np.minimum(*ends))
    high = np.where(pole, np.inf, np.maximum(*ends))
    return enclosed(
        low, high, _times(slope, x.rough), resolved | (exponent in range(POLYNOMIAL_DEGREE + 1))
    )


def power(x: Interval, y: Interval) -> Interval:
    """Return the interval of x to the power y."""
    if np.ndim(y.low) == 0:
        return _constant_power(x, float(y.low))
    return FUNCTIONS["exp"](multiply(y, _log(x)))


def _log(x: Interval) -> Interval:
    """Return the interval of the logarithm of x."""
    low = np.maximum(x.low, 0)
    high = np.maximum(x.high, 0)
    return enclosed(np.log(low), np.log(high), _times(x.rough, 1 / low), high <= WIDEST_RATIO * low)


def _growing(
    function: Callable[[Array], Array], slope: Callable[[Interval], Array]
) -> Callable[[Interval], Interval]:
    """Return the interval form of a rising function that is like an exponential, given its greatest
    `slope`.
    """
    return lambda x: enclosed(
        function(x.low),
        function(x.high),
        _times(slope(x), x.rough),
        x.high - x.low <= WIDEST_EXPONENT,
    )


def _step(
    function: Callable[[Array], Array], slope: Callable[[Array], Array]
) -> Callable[[Interval], Interval]:
    """Return the interval form of a function that rises most steeply at zero, and levels off on
    both sides.
    """

    def bounded(x: Interval) -> Interval:
        """Return the function's interval on x."""
        resolved = x.high - x.low <= np.maximum(WIDEST_ANGLE / 2, x.least_size)
        return enclosed(
            function(x.low), function(x.high), _times(slope(x.least_size), x.rough), resolved
        )

    return bounded


def _sine(x: Interval) -> Interval:
    """Return the interval of the sine of x."""

    def reaches(angle: float) -> Array:
        """Say where x holds this angle, or one that is whole turns from it."""
        return ~(np.floor((x.high - angle) / (2 * np.pi)) < (x.low - angle) / (2 * np.pi))

    ends = np.sin(x.low), np.sin(x.high)
    low = np.where(reaches(-np.pi / 2), -1, np.minimum(*ends))
    high = np.where(reaches(np.pi / 2), 1, np.maximum(*ends))
    return enclosed(low, high, x.rough, x.high - x.low <= WIDEST_ANGLE)


def _cosine(x: Interval) -> Interval:
    """Return the interval of the cosine of x."""
    return _sine(Interval(x.low + np.pi / 2, x.high + np.pi / 2, x.rough))


def _sign(x: Interval) -> Interval:
    """Return the interval of the sign of x.

    Its value on a face of the box has no mass, and is left out.
    """
    return enclosed(
        np.where(x.low >= 0, np.sign(x.high), -1),
        np.where(x.high <= 0, np.sign(x.low), 1),
        0,
        False,
    )


def _greater(x: Interval, y: Interval) -> Interval:
    """Return the interval of the greater of x and y."""
    rough = np.where(x.low >= y.high, x.rough, y.rough)
    apart = (x.low >= y.high) | (y.low >= x.high)
    return enclosed(np.maximum(x.low, y.low), np.maximum(x.high, y.high), rough, apart)


def divide(x: Interval, y: Interval) -> Interval:
    """Return the interval of x / y."""
    return multiply(x, _constant_power(y, -1.0))


def _bell(size: Array) -> Array:
    """Return the slope of the error function at this distance from zero."""
    return 2 / np.sqrt(np.pi) * np.exp(-(size**2))


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "exp": _growing(np.exp, lambda x: np.exp(x.high)),
    "log": _log,
    "sqrt": lambda x: _constant_power(x, 0.5),
    "abs": lambda x: enclosed(x.least_size, x.size, x.rough, (x.low >= 0) | (x.high <= 0)),
    "sign": _sign,
    "sin": _sine,
    "cos": _cosine,
    "tan": lambda x: divide(_sine(x), _cosine(x)),
    "sinh": _growing(np.sinh, lambda x: np.cosh(x.size)),
    "cosh": lambda x: enclosed(
        np.cosh(x.least_size),
        np.cosh(x.size),
        _times(np.cosh(x.size), x.rough),
        x.high - x.low <= WIDEST_ANGLE,
    ),
    "tanh": _step(np.tanh, lambda size: np.cosh(size) ** -2),
    "arctan": _step(np.arctan, lambda size: 1 / (1 + size**2)),
    "erf": _step(scipy.special.erf, _bell),
    "erfc": lambda x: _step(lambda angle: scipy.special.erfc(-angle), _bell)(negative(x)),
    "min": lambda x, y: negative(_greater(negative(x), negative(y))),
    "max": _greater,
}
"""These are the interval forms of the functions that a formula may call."""
