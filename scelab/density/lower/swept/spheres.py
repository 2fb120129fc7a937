"""The best swept charge for an electron at x, among mixtures of off-centre spheres.

A sphere is a length L and a vector t: the uniform unit sphere about t, inverted about x. A Plummer
sphere at c - x = z inverts to the centre a = z / S and the width b = w / S, with S = |z|^2 + w^2.
So its energy with the swept sphere is

    H = q / sqrt(S (1 + B + sqrt((B - 1)^2 + 4 L^2 b^2)) / 2),    B = |t - L a|^2 + L^2 b^2,

with no quadrature. The spheres are chosen on a cheap likeness of the charge, which cannot make the
result invalid, and then valued on all of it. Lengths are in units of the hole at x, and the sums
over Plummer spheres in single precision.
"""

from typing import NamedTuple

import numpy as np

from scelab.model.arrays import SINGLE_ROUNDING, Array
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Out

GROUP = 16
"""This many Plummer spheres follow one another in a cell, and from afar count as one."""
NEAR = 1.3
"""A group is near within this many times the sum of its radius and the hole's."""
FIRST_LENGTH = 0.13
"""The first sphere has a length L of this share of the hole's radius."""
WIDEST_STEP = 0.3
"""From one sphere to the next, L grows by at most this share."""
MOST_SPHERES = 96
"""A swept charge is a mixture of at most this many spheres."""
NEWTON_STEPS = 6
"""The offset t of each sphere gets at most this many of Newton's steps."""
SETTLED = 1e-3
"""The search for t ends once a step gains less than this."""
LONGEST_MOVE = 0.3
"""A step moves t by at most this much, or by this share of t's length if that exceeds one."""
ROUNDINGS = 24
"""Each term is off by at most this many units of rounding, and by one more for each sphere."""
ROUNDINGS_PER_OFFSET = 16
"""Each unit of the length of t adds at most this many units of rounding."""
SHORT_MOVE = 0.01
"""The search for t ends only if the squared length of its next step is below this."""

WIDTH_ROW = 3
"""An array of Plummer spheres has a column for each. Its rows are x, y, z, and then the width."""
CHARGE_ROW = 4
"""This row holds the charges. Once the spheres are inverted, it holds 1 / sqrt(S) instead."""
PLUMMER_ROWS = 5
"""An array of Plummer spheres has this many rows."""
HOLE_ROW = 5
"""An array of groups has this further row, for the radius that holds one electron."""

LENGTH = 0
"""A swept sphere is a row, and this entry is its length L."""
OFFSET = 1
"""The three entries from here are its offset t."""
ENERGY = 4
"""This entry is its energy H with the likeness."""
SPHERE_ENTRIES = 5
"""A swept sphere has this many entries."""
ONE = np.float32(1)
"""This constant keeps the arithmetic in single precision."""
HALF = np.float32(0.5)
"""This constant does the same."""


class SmoothCharge(NamedTuple):
    """The charge eta, as the kernel takes it."""

    plummers: Doubles2D
    """These (5, K) are its Plummer spheres."""
    groups: Doubles2D
    """These (6, K / GROUP) stand for each group as one Plummer sphere, with its hole's radius."""


@helper
def _invert(plummers: Array, point: Array, hole: float, inverted: Array) -> None:
    """Invert Plummer spheres about a point, in units of the `hole`.

    The rows of `inverted` receive the three parts of a, then b, then 1 / sqrt(S).
    """
    for j in range(plummers.shape[1]):
        x = np.float32((plummers[0, j] - point[0]) / hole)
        y = np.float32((plummers[1, j] - point[1]) / hole)
        z = np.float32((plummers[2, j] - point[2]) / hole)
        width = np.float32(plummers[WIDTH_ROW, j] / hole)
        inverse = ONE / (x * x + y * y + z * z + width * width)
        inverted[0, j] = x * inverse
        inverted[1, j] = y * inverse
        inverted[2, j] = z * inverse
        inverted[WIDTH_ROW, j] = width * inverse
        inverted[CHARGE_ROW, j] = np.sqrt(inverse)


@helper
def _likeness(
    charge: SmoothCharge, inverted: Array, merged: Array, likeness: Array, hole: float
) -> int:
    """Fill `likeness` with a cheap stand-in for the inverted charge, and return its columns.

    A near group keeps its own spheres, from `inverted`. A far group has one, from `merged`. The
    last row is multiplied by the charges.
    """
    groups = charge.groups
    count = 0
    for group in range(groups.shape[1]):
        if merged[CHARGE_ROW, group] * NEAR * (1 + groups[WIDTH_ROW, group] / hole) > 1:
            for row in range(PLUMMER_ROWS):
                for k in range(GROUP):
                    likeness[row, count + k] = inverted[row, GROUP * group + k]
            for k in range(GROUP):
                likeness[CHARGE_ROW, count + k] *= charge.plummers[CHARGE_ROW, GROUP * group + k]
            count += GROUP
        else:
            for row in range(PLUMMER_ROWS):
                likeness[row, count] = merged[row, group]
            likeness[CHARGE_ROW, count] *= groups[CHARGE_ROW, group]
            count += 1
    while count % (2 * GROUP):  # Whole vectors are filled up with no charge.
        for row in range(PLUMMER_ROWS):
            likeness[row, count] = likeness[row, 0] * (row != CHARGE_ROW)
        count += 1
    return count


@helper
def _newton(
    terms: Array, count: int, length: float, tx: float, ty: float, tz: float
) -> tuple[float, ...]:
    """Return H at the offset t, the three parts of a step towards its maximum, and the expected
    gain.

    For a sphere mu, H is its repulsion with the smooth charge less half of that with itself. The
    sphere has this `length` L, and the charge is the first `count` columns of the likeness `terms`.
    """
    scale = np.float32(length)
    px = np.float32(tx)
    py = np.float32(ty)
    pz = np.float32(tz)
    value = slopes = gx = gy = gz = xx = yy = zz = xy = xz = yz = np.float32(0)
    for j in range(count):
        x = px - scale * terms[0, j]
        y = py - scale * terms[1, j]
        z = pz - scale * terms[2, j]
        width = scale * terms[WIDTH_ROW, j]
        outside = (x * x + y * y + z * z + width * width - ONE) * HALF
        soft = width * width + np.float32(1e-12)
        inverse_root = ONE / np.sqrt(outside * outside + soft)
        rise = ONE + outside * inverse_root
        factor = ONE / np.sqrt(ONE + outside + (outside * outside + soft) * inverse_root)
        term = terms[CHARGE_ROW, j] * factor
        cubed = term * factor * factor
        slope = cubed * rise
        bend = cubed * (
            soft * inverse_root * inverse_root * inverse_root
            - np.float32(1.5) * (rise * factor) ** 2
        )
        value = value + term
        slopes = slopes + slope
        gx = gx + slope * x
        gy = gy + slope * y
        gz = gz + slope * z
        xx = xx + bend * x * x
        yy = yy + bend * y * y
        zz = zz + bend * z * z
        xy = xy + bend * x * y
        xz = xz + bend * x * z
        yz = yz + bend * y * z
    # The gradient is -g / 2, and the Hessian -(slopes + the matrix) / 2. A shift makes that
    # definite.
    steepness = np.sqrt(gx * gx + gy * gy + gz * gz)
    longest = LONGEST_MOVE * max(1.0, np.sqrt(tx * tx + ty * ty + tz * tz))
    shift = 0.1 * steepness / longest + 1e-5
    for _ in range(30):
        a = slopes + shift + xx
        b = slopes + shift + yy
        c = slopes + shift + zz
        first = b * c - yz * yz
        second = xz * yz - xy * c
        third = xy * yz - xz * b
        determinant = a * first + xy * second + xz * third
        if c > 0 and first > 0 and determinant > 0:
            dx = -(first * gx + second * gy + third * gz) / determinant
            dy = -(second * gx + (a * c - xz * xz) * gy + (xy * xz - a * yz) * gz) / determinant
            dz = -(third * gx + (xy * xz - a * yz) * gy + (a * b - xy * xy) * gz) / determinant
            if dx * dx + dy * dy + dz * dz <= longest * longest:
                return np.float64(value), dx, dy, dz, -(gx * dx + gy * dy + gz * dz) / 4
        shift *= 3
    return np.float64(value), 0.0, 0.0, 0.0, 0.0


@helper
def _move(sphere: Array, x: float, y: float, z: float) -> None:
    """Set the offset t of a swept sphere."""
    sphere[OFFSET] = x
    sphere[OFFSET + 1] = y
    sphere[OFFSET + 2] = z


@helper
def _best_offset(terms: Array, count: int, sphere: Array) -> None:
    """Move a swept sphere's offset t to where its energy H is greatest, and store that H.

    For a sphere mu, H is its repulsion with the smooth charge less half of that with itself. The
    charge is the first `count` columns of the likeness `terms`.
    """
    dx = dy = dz = 0.0
    sphere[ENERGY] = -np.inf
    for _ in range(NEWTON_STEPS):
        x = sphere[OFFSET] + dx
        y = sphere[OFFSET + 1] + dy
        z = sphere[OFFSET + 2] + dz
        value, next_x, next_y, next_z, gain = _newton(terms, count, sphere[LENGTH], x, y, z)
        if not value > sphere[ENERGY]:
            dx /= 3
            dy /= 3
            dz /= 3
        elif gain < SETTLED and next_x**2 + next_y**2 + next_z**2 < SHORT_MOVE:
            _move(sphere, x + next_x, y + next_y, z + next_z)
            sphere[ENERGY] = value + gain
            return
        else:
            _move(sphere, x, y, z)
            sphere[ENERGY] = value
            dx = next_x
            dy = next_y
            dz = next_z


@helper
def _slope(inner: Array, outer: Array) -> float:
    """Return the slope of H against 1 / L between two swept spheres.

    For a sphere mu, H is its repulsion with the smooth charge less half of that with itself. That
    is the share of the swept charge that should lie on the inner one or within it.
    """
    return (inner[ENERGY] - outer[ENERGY]) / (1 / inner[LENGTH] - 1 / outer[LENGTH])


@helper
def _march(terms: Array, count: int, step: float, spheres: Array) -> int:
    """Fill `spheres` with ever larger swept spheres until they hold the whole unit charge.

    For a sphere mu, H is its repulsion with the smooth charge less half of that with itself. Only
    those on the upper hull of H are kept, and their number is returned. The charge eta is the first
    `count` columns of the likeness `terms`. `step` is that of log L for the last sphere.
    """
    kept = 0
    length = FIRST_LENGTH
    enclosed = 0.0
    last_length = x = y = z = dx = dy = dz = 0.0
    for _ in range(MOST_SPHERES):
        sphere = spheres[kept]
        advance = length - last_length
        sphere[LENGTH] = length
        _move(sphere, x + advance * dx, y + advance * dy, z + advance * dz)
        _best_offset(terms, count, sphere)
        dx = (sphere[OFFSET] - x) / advance
        dy = (sphere[OFFSET + 1] - y) / advance
        dz = (sphere[OFFSET + 2] - z) / advance
        last_length = length
        x = sphere[OFFSET]
        y = sphere[OFFSET + 1]
        z = sphere[OFFSET + 2]
        while kept > 1 and _slope(spheres[kept - 2], spheres[kept - 1]) >= _slope(
            spheres[kept - 1], spheres[kept]
        ):
            kept -= 1
            for column in range(SPHERE_ENTRIES):
                spheres[kept, column] = spheres[kept + 1, column]
        enclosed = _slope(spheres[kept - 1], spheres[kept]) if kept else 0.0
        kept += 1
        if enclosed >= 1:
            break
        length *= 1 + min(WIDEST_STEP, step / max(enclosed, 1e-9) ** (2 / 3))
    return kept


@helper
def _add_sphere(inverted: Array, sphere: Array, share: float, energies: Array) -> None:
    """Add `share` times a swept sphere's energy with each Plummer sphere to `energies`.

    The charge and the factor 1 / sqrt(S) are left out.
    """
    scale = np.float32(sphere[LENGTH])
    px = np.float32(sphere[OFFSET])
    py = np.float32(sphere[OFFSET + 1])
    pz = np.float32(sphere[OFFSET + 2])
    weight = np.float32(share)
    for j in range(len(energies)):
        x = px - scale * inverted[0, j]
        y = py - scale * inverted[1, j]
        z = pz - scale * inverted[2, j]
        soft = (scale * inverted[WIDTH_ROW, j]) ** 2
        outside = (x * x + y * y + z * z + soft - ONE) * HALF
        energies[j] += weight / np.sqrt(ONE + outside + np.sqrt(outside * outside + soft))


@helper
def _hole_at(point: Array, groups: Array) -> float:
    """Return a radius about the point that surely holds one electron."""
    hole = np.inf
    for g in range(groups.shape[1]):
        squared = (
            (groups[0, g] - point[0]) ** 2
            + (groups[1, g] - point[1]) ** 2
            + (groups[2, g] - point[2]) ** 2
        )
        hole = min(hole, np.sqrt(squared) + groups[HOLE_ROW, g])
    return hole


@kernel(fast=True, allocates=True)
def swept_energies(
    points: Doubles2D,
    weights: Doubles1D,
    charge: SmoothCharge,
    step: float,
    values: Out[Doubles1D],
    gradient: Out[Doubles1D],
) -> None:
    """Write to `values` D(mu, eta) - D(mu, mu) / 2, for the best swept charge mu from each point.

    D(a, b) is the Coulomb repulsion between the charges a and b. The charge eta is the smooth
    stand-in for the density, from which the potential is built. Unless `weights` is empty, the
    gradient of the values' weighted sum in eta's charges is added to `gradient`. `step` is that of
    log L between the outermost spheres of mu.
    """
    plummers = charge.plummers
    groups = charge.groups
    count = plummers.shape[1]
    spheres = np.empty((MOST_SPHERES, SPHERE_ENTRIES))
    inverted = np.empty((PLUMMER_ROWS, count), np.float32)
    merged = np.empty((PLUMMER_ROWS, groups.shape[1]), np.float32)
    likeness = np.empty((PLUMMER_ROWS, count + 2 * GROUP), np.float32)
    energies = np.empty(count, np.float32)
    for row in range(len(points)):
        point = points[row]
        hole = _hole_at(point, groups)
        _invert(plummers, point, hole, inverted)
        _invert(groups, point, hole, merged)
        terms = _likeness(charge, inverted, merged, likeness, hole)
        kept = _march(likeness, terms, step, spheres)

        inside = 0.0
        value = 0.0
        farthest = 1.0
        for j in range(count):
            energies[j] = 0
        for k in range(kept):
            sphere = spheres[k]
            is_last = k + 1 == kept
            wanted = sphere[ENERGY] * sphere[LENGTH] if is_last else _slope(sphere, spheres[k + 1])
            enclosed = min(wanted, 1.0)
            if enclosed > inside:
                _add_sphere(inverted, sphere, enclosed - inside, energies)
                value -= (enclosed * enclosed - inside * inside) / (2 * sphere[LENGTH])
                inside = enclosed
                squared = sphere[OFFSET] ** 2 + sphere[OFFSET + 1] ** 2 + sphere[OFFSET + 2] ** 2
                farthest = max(farthest, np.sqrt(squared))

        size = 0.0
        for j in range(count):
            term = plummers[CHARGE_ROW, j] * inverted[CHARGE_ROW, j] * energies[j]
            value += term
            size += abs(term)
        value -= SINGLE_ROUNDING * (ROUNDINGS + ROUNDINGS_PER_OFFSET * farthest + kept) * size
        # Where the search finds only a loss, mu = 0 is feasible and better.
        values[row] = max(value, 0.0) / hole
        for j in range(count if len(weights) and value > 0 else 0):
            gradient[j] += weights[row] / hole * inverted[CHARGE_ROW, j] * energies[j]
