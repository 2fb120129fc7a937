"""The best swept charge for an electron at x, among mixtures of off-centre spheres.

A sphere is a length L and a vector t: the uniform unit sphere about t, inverted about x. A Plummer
sphere at c - x = z inverts to the centre a = z / S and the width b = w / S, with S = |z|^2 + w^2.
So its energy with the swept sphere is

    H = q / sqrt(S (1 + B + sqrt((B - 1)^2 + 4 L^2 b^2)) / 2),    B = |t - L a|^2 + L^2 b^2,

with no quadrature. The spheres are chosen on a cheap likeness of the charge, which cannot make the
result invalid, and then valued on all of it. Lengths are in units of the hole at x, and the sums
over Plummer spheres in single precision.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper, kernel

GROUP = 16
"""So many Plummer spheres follow one another in a cell, and from afar count as one."""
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
SINGLE = 2.0**-24
"""This is the unit of rounding in single precision."""
ROUNDINGS = 24
"""Each term is off by at most this many units of rounding, and by one more for each sphere."""
ROUNDINGS_PER_OFFSET = 16
"""Each unit of the length of t adds at most this many units of rounding."""
ONE = np.float32(1)
HALF = np.float32(0.5)


@helper
def _invert(plummers: Array, point: Array, hole: float, inverted: Array) -> None:
    """Fills the rows a (3), b, and 1 / sqrt(S)."""
    for j in range(plummers.shape[1]):
        x = plummers[0, j] - point[0]
        y = plummers[1, j] - point[1]
        z = plummers[2, j] - point[2]
        width = plummers[3, j]
        x = np.float32(x / hole)
        y = np.float32(y / hole)
        z = np.float32(z / hole)
        width = np.float32(width / hole)
        inverse = ONE / (x * x + y * y + z * z + width * width)
        inverted[0, j], inverted[1, j], inverted[2, j] = x * inverse, y * inverse, z * inverse
        inverted[3, j], inverted[4, j] = width * inverse, np.sqrt(inverse)


@helper
def _likeness(
    plummers: Array, groups: Array, inverted: Array, merged: Array, likeness: Array, hole: float
) -> int:
    """The near groups' own terms, and one for each far group, with the charges in the last row.

    Returns how many.
    """
    count = 0
    for group in range(groups.shape[1]):
        if merged[4, group] * NEAR * (1 + groups[3, group] / hole) > 1:
            for row in range(5):
                for k in range(GROUP):
                    likeness[row, count + k] = inverted[row, GROUP * group + k]
            for k in range(GROUP):
                likeness[4, count + k] *= plummers[4, GROUP * group + k]
            count += GROUP
        else:
            for row in range(5):
                likeness[row, count] = merged[row, group]
            likeness[4, count] *= groups[4, group]
            count += 1
    while count % (2 * GROUP):  # Whole vectors are filled up with no charge.
        for row in range(5):
            likeness[row, count] = likeness[row, 0] * (row < 4)
        count += 1
    return count


@helper
def _newton(
    terms: Array, count: int, length: float, tx: float, ty: float, tz: float
) -> tuple[float, ...]:
    """H at t, a step towards its maximum, and what that should gain."""
    scale = np.float32(length)
    px = np.float32(tx)
    py = np.float32(ty)
    pz = np.float32(tz)
    value = slopes = gx = gy = gz = xx = yy = zz = xy = xz = yz = np.float32(0)
    for j in range(count):
        x = px - scale * terms[0, j]
        y = py - scale * terms[1, j]
        z = pz - scale * terms[2, j]
        width = scale * terms[3, j]
        outside = (x * x + y * y + z * z + width * width - ONE) * HALF
        soft = width * width + np.float32(1e-12)
        inverse_root = ONE / np.sqrt(outside * outside + soft)
        rise = ONE + outside * inverse_root
        factor = ONE / np.sqrt(ONE + outside + (outside * outside + soft) * inverse_root)
        term = terms[4, j] * factor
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
def _best_offset(terms: Array, count: int, sphere: Array) -> None:
    """Moves the t of a `sphere`, a row of L, t and H, to where H is greatest."""
    dx = 0.0
    dy = 0.0
    dz = 0.0
    sphere[4] = -np.inf
    for _ in range(NEWTON_STEPS):
        x = sphere[1] + dx
        y = sphere[2] + dy
        z = sphere[3] + dz
        value, next_x, next_y, next_z, gain = _newton(terms, count, sphere[0], x, y, z)
        if not value > sphere[4]:
            dx = dx / 3
            dy = dy / 3
            dz = dz / 3
        elif gain < SETTLED and next_x**2 + next_y**2 + next_z**2 < 0.01:
            sphere[1], sphere[2], sphere[3], sphere[4] = (
                x + next_x,
                y + next_y,
                z + next_z,
                value + gain,
            )
            return
        else:
            sphere[1], sphere[2], sphere[3], sphere[4], dx, dy, dz = (
                x,
                y,
                z,
                value,
                next_x,
                next_y,
                next_z,
            )


@helper
def _slope(inner: Array, outer: Array) -> float:
    """Of H against 1 / L. It is the share that should lie within."""
    return (inner[4] - outer[4]) / (1 / inner[0] - 1 / outer[0])


@helper
def _march(terms: Array, count: int, step: float, spheres: Array) -> int:
    """Ever larger spheres, until they hold the whole share.

    Only those on the upper hull of H are kept.
    """
    kept = 0
    length = FIRST_LENGTH
    enclosed = 0.0
    last_length = x = y = z = dx = dy = dz = 0.0
    for _ in range(MOST_SPHERES):
        sphere = spheres[kept]
        advance = length - last_length
        sphere[0], sphere[1], sphere[2], sphere[3] = (
            length,
            x + advance * dx,
            y + advance * dy,
            z + advance * dz,
        )
        _best_offset(terms, count, sphere)
        dx = (sphere[1] - x) / advance
        dy = (sphere[2] - y) / advance
        dz = (sphere[3] - z) / advance
        last_length = length
        x = sphere[1]
        y = sphere[2]
        z = sphere[3]
        while kept > 1 and _slope(spheres[kept - 2], spheres[kept - 1]) >= _slope(
            spheres[kept - 1], spheres[kept]
        ):
            kept -= 1
            for column in range(5):
                spheres[kept, column] = spheres[kept + 1, column]
        enclosed = _slope(spheres[kept - 1], spheres[kept]) if kept else 0.0
        kept += 1
        if enclosed >= 1:
            break
        length *= 1 + min(WIDEST_STEP, step / max(enclosed, 1e-9) ** (2 / 3))
    return kept


@helper
def _add_sphere(inverted: Array, sphere: Array, share: float, energies: Array) -> None:
    scale = np.float32(sphere[0])
    px = np.float32(sphere[1])
    py = np.float32(sphere[2])
    pz = np.float32(sphere[3])
    weight = np.float32(share)
    for j in range(len(energies)):
        x = px - scale * inverted[0, j]
        y = py - scale * inverted[1, j]
        z = pz - scale * inverted[2, j]
        soft = (scale * inverted[3, j]) ** 2
        outside = (x * x + y * y + z * z + soft - ONE) * HALF
        energies[j] += weight / np.sqrt(ONE + outside + np.sqrt(outside * outside + soft))


@kernel("f8:2 f8:1 f8:2 f8:2 f8 f8:1! f8:1!", fast=True, allocates=True)
def sweep(
    points: Array,
    weights: Array,
    plummers: Array,
    groups: Array,
    step: float,
    values: Array,
    pull: Array,
) -> None:
    """D(mu, eta) - D(mu, mu) / 2 at each point.

    With `weights`, `pull` gains its weighted gradient in the charges.

    The rows of `plummers` are x, y, z, w and q. Those of `groups` go on with the radius of the
    hole. `step` is that of log L where the share is whole.
    """
    count = plummers.shape[1]
    spheres = np.empty((MOST_SPHERES, 5))
    inverted = np.empty((5, count), np.float32)
    merged = np.empty((5, groups.shape[1]), np.float32)
    likeness = np.empty((5, count + 2 * GROUP), np.float32)
    energies = np.empty(count, np.float32)
    for row in range(len(points)):
        point = points[row]
        hole = np.inf
        for g in range(groups.shape[1]):
            squared = (
                (groups[0, g] - point[0]) ** 2
                + (groups[1, g] - point[1]) ** 2
                + (groups[2, g] - point[2]) ** 2
            )
            hole = min(hole, np.sqrt(squared) + groups[5, g])
        _invert(plummers, point, hole, inverted)
        _invert(groups, point, hole, merged)
        kept = _march(
            likeness, _likeness(plummers, groups, inverted, merged, likeness, hole), step, spheres
        )
        inside = 0.0
        value = 0.0
        size = 0.0
        farthest = 1.0
        for j in range(count):
            energies[j] = 0
        for k in range(kept):
            sphere = spheres[k]
            wanted = _slope(sphere, spheres[k + 1]) if k + 1 < kept else sphere[4] * sphere[0]
            enclosed = min(wanted, 1.0)
            if enclosed > inside:
                _add_sphere(inverted, sphere, enclosed - inside, energies)
                value -= (enclosed * enclosed - inside * inside) / (2 * sphere[0])
                inside = enclosed
                farthest = max(farthest, np.sqrt(sphere[1] ** 2 + sphere[2] ** 2 + sphere[3] ** 2))
        for j in range(count):
            term = plummers[4, j] * inverted[4, j] * energies[j]
            value = value + term
            size = size + abs(term)
        value -= SINGLE * (ROUNDINGS + ROUNDINGS_PER_OFFSET * farthest + kept) * size
        # Where the search finds only a loss, mu = 0 is feasible and better.
        values[row] = max(value, 0.0) / hole
        for j in range(count if len(weights) and value > 0 else 0):
            pull[j] += weights[row] / hole * inverted[4, j] * energies[j]
