"""Recheck a sphere's pair certificate, at each two of its radii and over all angles."""

import time

import numpy as np

from scelab.check.stored import Array, OutOfTime, Potential, Stored, require
from scelab.check.tools import threaded

SLOP = 1e-11
"""Each pair's inequality must hold with this share of the size of its terms to spare."""
MOST_DEGREE = 64
"""No certificate may have a higher degree."""
MOST_ANGLES = 100_000
"""No certificate may ask for more intervals of the angle."""
PAIRS_AT_ONCE = 64
"""This many pairs are tabulated at a time, which keeps their tables in the processor's cache."""


def _check_pairs(
    run: Stored, radii: Array, offsets: Array, vectors: Array, deadline: float
) -> None:
    """Fail unless the certificate lies below the softened cost, for each two radii at any angle."""
    degrees = run.array("space_degrees", vectors.shape[1]).astype(int)
    intervals = int(run.array("space_angles"))
    is_sane = 0 <= degrees.min() <= degrees.max() <= MOST_DEGREE and 0 < intervals <= MOST_ANGLES
    require(is_sane, "the certificate's degrees or angles are out of range")
    orders = np.arange(degrees.max() + 1)
    by_order = 2.0 * (degrees[:, None] == orders)
    cosines = np.cos(np.pi * np.arange(intervals + 1) / intervals)
    legendre = np.polynomial.legendre.legvander(cosines, orders[-1]).T
    middles = 2 - cosines[:-1] - cosines[1:]
    half_steps = (cosines[:-1] - cosines[1:]) / 2
    sag = (np.pi / intervals) ** 2 / 8
    steps = np.diff(radii)
    sides = np.maximum(np.append(steps, 0), np.append(0, steps))
    sizes = np.square(vectors).sum(axis=1) + np.abs(offsets)

    def holds_from(row: int) -> bool:
        """Say whether the inequality holds between one radius and each from there on."""
        if time.monotonic() > deadline:
            raise OutOfTime("not all pairs of radii were checked")
        for first in range(row, len(radii), PAIRS_AT_ONCE):
            others = slice(first, first + PAIRS_AT_ONCE)
            factors = (vectors[others] * vectors[row]) @ by_order
            polynomial = factors @ legendre
            products = radii[row] * radii[others, None]
            softening = (sides[row] ** 2 + sides[others] ** 2) / 2
            squared = ((radii[row] - radii[others]) ** 2 + softening)[:, None] + products * middles
            costs = 1 / np.sqrt(squared)
            slopes = products * costs / squared
            rises = slopes * half_steps
            at_ends = np.minimum(rises - polynomial[:, :-1], -rises - polynomial[:, 1:])
            rooms = (costs - sag * slopes + at_ends).min(axis=1) - sag * np.abs(factors) @ orders**2
            spare = rooms - offsets[row] - offsets[others]
            if not (spare >= SLOP * (sizes[row] + sizes[others])).all():
                return False
        return True

    require(all(threaded(holds_from, range(len(radii)))), "a pair of radii breaks the inequality")


def legendre_potential(run: Stored, deadline: float | None) -> Potential:
    """Return the stored potential. Its pairs are checked only with a `deadline`."""
    centre = run.array("space_centre", 3)
    radii = run.array("space_radii", -1)
    offsets = run.array("space_offsets", len(radii))
    vectors = run.array("space_vectors", len(radii), -1)
    is_rising = len(radii) > 1 and radii[0] == 0 and (np.diff(radii) > 0).all()
    require(is_rising, "the certificate's radii do not rise from zero")
    require(run.summary["cost"]["kind"] == "coulomb", "the certificate is for the Coulomb cost")
    if deadline is not None:
        _check_pairs(run, radii, offsets, vectors, deadline)
    at_radii = (run.electrons - 1) * offsets - np.square(vectors).sum(axis=1)
    outside = -(run.electrons - 1) * max(offsets.max(), 0)

    def potential(points: Array) -> Array:
        """Return u at points (K, 3)."""
        distances = np.linalg.norm(points - centre, axis=1)
        return np.where(distances <= radii[-1], np.interp(distances, radii, at_radii), outside)

    return potential
