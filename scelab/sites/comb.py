"""The comb: lay the occupations end to end on [0, N], and put electrons at t, t+1, ..., t+N-1 for t
in [0, 1).

It is a feasible plan for any order of the sites, and the optimal one on a line with a convex cost.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.plans import Plan

# Lengths are whole multiples of 1 / WHOLE, so that ties are exact and no electron is lost to
# rounding.
WHOLE = 1 << 52


def whole_lengths(occupation: Array, electrons: int, least: int) -> Array:
    """The occupation in units of 1 / WHOLE, at least `least` away from 0 and from 1, and summing to
    exactly N.
    """
    lengths = np.clip(np.rint(occupation * WHOLE).astype(np.int64), least, WHOLE - least)
    missing = electrons * WHOLE - int(lengths.sum())
    for site in np.argsort(-np.minimum(lengths, WHOLE - lengths), kind="stable"):
        if not missing:
            break
        change = int(np.clip(missing, least - lengths[site], WHOLE - least - lengths[site]))
        lengths[site] += change
        missing -= change
    return lengths


def sweep(lengths: Array, electrons: int) -> tuple[Array, Array]:
    """The L configurations that t passes through, each one step from the last, and the time spent
    in each.
    """
    ends = np.cumsum(lengths)
    slots, moments = np.divmod(ends - 1, WHOLE)
    events = np.argsort(moments, kind="stable")
    steps = np.zeros((len(lengths), electrons), np.int64)
    steps[0] = np.searchsorted(ends, np.arange(electrons) * WHOLE, side="right")
    steps[np.arange(1, len(lengths)), slots[events[:-1]]] = 1
    return np.cumsum(steps, axis=0), np.diff(moments[events], prepend=-1) / WHOLE


def comb(occupation: Array, electrons: int, order: Array) -> Plan:
    lengths = whole_lengths(occupation[order], electrons, 0)
    configurations, weights = sweep(lengths[lengths > 0], electrons)
    return Plan.of(order[lengths > 0][configurations[weights > 0]], weights[weights > 0])
