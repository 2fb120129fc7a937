"""The shells of harmonics that each element gets. They move with the atoms of a molecule."""

import numpy as np

from scelab.model.arrays import Array

LIGHT_RADIUS = 4.0
"""The first shell of hydrogen and helium has a radius of this many bohr."""
FIRST_ROW_RADIUS = 37.0
"""From lithium to neon it has this many bohr over the atomic number."""
FIRST_ROW_LIMITS = 4.0, 6.0
"""That is kept within these."""
HEAVY_RADIUS = 5.5
"""From sodium on, it has this many bohr."""
RATIO = 4
"""Each further shell is this many times smaller, so that the powers of all form one series."""
INNERMOST = 1.1
"""No shell is smaller than this many bohr over the atomic number."""
BONDED_LAG = 2
"""The degree of a bonded hydrogen's shell lies this far below the highest."""


def _first_radius(number: float) -> float:
    """Return the radius in bohr of an element's first shell."""
    if number <= 2:
        return LIGHT_RADIUS
    if number <= 10:
        return float(np.clip(FIRST_ROW_RADIUS / number, *FIRST_ROW_LIMITS))
    return HEAVY_RADIUS


def shells_of(number: float, least_radius: float) -> Array:
    """Return the radius and the lag in degree (H, 2) of each shell about a centre's nucleus.

    The second shell's degree lags by one behind the highest, and the last of three or more by two.
    """
    first = _first_radius(number)
    count = 1 + int(np.log(first * number / INNERMOST) / np.log(RATIO))
    radii = first / RATIO ** np.arange(count)
    radii = radii[radii > least_radius]
    lags = np.minimum(np.arange(len(radii)), 1)
    lags[2:][-1:] = 2
    return np.column_stack([radii, lags])
