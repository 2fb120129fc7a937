"""The comb, which is a plan for any occupation.

The occupations are laid end to end on [0, N], and the electrons are put at t, t+1, ..., t+N-1 for a
random t in [0, 1). That is feasible for any order of the sites, and optimal on a line with a convex
cost.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.plans import Plan

WHOLE = 1 << 52
"""Lengths are whole multiples of one over this, so that ties are exact and no electron is lost."""


def whole_lengths(occupation: Array, electrons: int, least: int) -> Array:
    """Return the occupation in whole units of 1 / WHOLE, summing to exactly N.

    Each entry stays `least` units away from empty and from full.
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


def comb_walk(lengths: Array, electrons: int) -> tuple[Array, Array]:
    """Return the L configurations that t passes through, and the share of the time spent in each.

    The sites have these whole `lengths`. Each configuration is one electron's step from the last.
    """
    ends = np.cumsum(lengths)
    slots, moments = np.divmod(ends - 1, WHOLE)
    events = np.argsort(moments, kind="stable")
    steps = np.zeros((len(lengths), electrons), np.int64)
    steps[0] = np.searchsorted(ends, np.arange(electrons) * WHOLE, side="right")
    steps[np.arange(1, len(lengths)), slots[events[:-1]]] = 1
    return np.cumsum(steps, axis=0), np.diff(moments[events], prepend=-1) / WHOLE


def comb(occupation: Array, electrons: int, order: Array) -> Plan:
    """Return the comb's plan for an occupation, with the sites laid out in this `order`."""
    lengths = whole_lengths(occupation[order], electrons, 0)
    configurations, weights = comb_walk(lengths[lengths > 0], electrons)
    return Plan.of(order[lengths > 0][configurations[weights > 0]], weights[weights > 0])
