"""python -m experiments.spline_lemma: prove the inequality on which a lattice certificate rests.

Let p_b be the potential of a unit charge with a density in proportion to 1 / (r^2 + b^2)^3. Let w_v
be the quadratic B-spline's weights at t, on the 27 points v of the unit lattice about the origin.
The claim is that the sum of w_v(t) p_0.6(z - v) is at most 1 / |z - t|, for every z and for every t
in the unit cube about the origin. The manual proves that by hand where |z - t| is 63 or more.

Nearer than that, boxes of t and of z are halved until the claim is sure on each. The smooth p_0.25
stands in for 1 / r, which is above it. The difference of the two sides is interpolated at five
Chebyshev nodes along each of the six axes. The interpolant is at least its least coefficient in
Bernstein's basis, and its error is bounded by the fifth derivatives.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

WIDTH = 0.6
NARROW_WIDTH = 0.25
FAR = 63.0
SMALLEST_SIDE = 1 / 32
"""The claim counts as refuted if it is not sure on a box of this side."""
SMOOTH_BEYOND = 8.0
"""Beyond this distance, a box of z may be larger than one of t, in proportion."""
NODES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2
TO_BERNSTEIN = np.linalg.inv(binom.pmf(np.arange(5), 4, NODES[:, None]))
LEBESGUE = 2.0
"""Interpolation at the nodes along one axis magnifies an error by less than this."""
ROUNDING = 3e-15 * np.abs(TO_BERNSTEIN).sum(axis=1).max() ** 6
"""No coefficient is off by more than this share of the greatest potential."""
LATTICE = np.array([-1.0, 0.0, 1.0])
CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


class Box(NamedTuple):
    low: np.ndarray
    side: float

    @property
    def nodes(self) -> np.ndarray:
        """These (3, 5) are the nodes along each axis."""
        return self.low[:, None] + self.side * NODES

    def halves(self) -> list["Box"]:
        return [Box(self.low + self.side / 2 * corner, self.side / 2) for corner in CORNERS]


def potential(squared: np.ndarray, width: float) -> np.ndarray:
    """Return p_b at these squared distances."""
    r = np.sqrt(np.maximum(squared, 1e-30))
    return 2 / np.pi * (np.arctan(r / width) / r + width / (squared + width**2))


def fifth_derivative(squared: np.ndarray, width: float) -> np.ndarray:
    """Return a bound on the fifth derivatives of p_b, at or beyond these squared distances.

    p_b is 2 / pi times the sum of b / (r^2 + b^2) and the integral of 1 / (r^2 + s^2) from s = b
    upwards. Along any line, the fifth derivative of 1 / R^2 is at most 6! / R^7.
    """
    return 2 / np.pi * 720 * (1 + 8 / 15) / (squared + width**2) ** 3


def summed(squares: np.ndarray) -> np.ndarray:
    """Return the sums (A, B, A, B, A, B) of one entry for each axis, from tables (3, A, B)."""
    return np.add.outer(np.add.outer(squares[0], squares[1]), squares[2])


def least_squared_distance(t: Box, z: Box) -> float:
    gaps = np.maximum(t.low - z.low - z.side, z.low - t.low - t.side).clip(0)
    return float(gaps @ gaps)


def is_sure(t: Box, z: Box, width: float) -> bool:
    """Say whether the claim is proved for every t and z in these boxes."""
    places = t.nodes
    weights = np.stack([(0.5 - places) ** 2 / 2, 0.75 - places**2, (0.5 + places) ** 2 / 2], axis=2)
    own = potential(summed((places[:, :, None] - z.nodes[:, None]) ** 2), NARROW_WIDTH)
    mixed = potential(summed((LATTICE[:, None] - z.nodes[:, None]) ** 2), width)
    for axis in range(3):
        mixed = np.moveaxis(np.tensordot(weights[axis], mixed, (1, 2 * axis)), 0, 2 * axis)
    coefficients = own - mixed
    for _ in range(6):
        coefficients = coefficients.reshape(5, -1).T @ TO_BERNSTEIN.T

    # The mixture is quadratic in t, so along t only the other side has an error.
    of_own = fifth_derivative(least_squared_distance(t, z), NARROW_WIDTH)
    outside = np.maximum(z.low - 1, -1 - z.low - z.side).clip(0)
    of_mixed = fifth_derivative(outside @ outside, width)
    three_axes = (1 + LEBESGUE + LEBESGUE**2) * 2 / 120
    along_z = three_axes * (z.side / 4) ** 5 * (of_own + of_mixed)
    along_t = LEBESGUE**3 * three_axes * (t.side / 4) ** 5 * of_own
    return coefficients.min() > along_z + along_t + ROUNDING * max(own.max(), mixed.max())


def boxes_of_proof(width: float = WIDTH) -> int | None:
    """Return how many pairs of boxes prove the claim, or None if it cannot be proved.

    By symmetry, z need only have coordinates that are positive and in falling order.
    """
    waiting = [(Box(np.full(3, -0.5), 1.0), Box(np.zeros(3), FAR + 1))]
    proved = 0
    while waiting:
        t, z = waiting.pop()
        if (np.diff(z.low) >= z.side).any() or least_squared_distance(t, z) >= FAR**2:
            continue
        if is_sure(t, z, width):
            proved += 1
        elif t.side <= SMALLEST_SIDE:
            return None
        elif z.side >= t.side * max(least_squared_distance(t, z) ** 0.5 / SMOOTH_BEYOND, 1):
            waiting += [(t, half) for half in z.halves()]
        else:
            waiting += [(half, z) for half in t.halves()]
    return proved


if __name__ == "__main__":
    count = boxes_of_proof()
    if count is None:
        raise SystemExit("The inequality could not be proved.")
    print(f"The inequality is proved, on {count} pairs of boxes.")
