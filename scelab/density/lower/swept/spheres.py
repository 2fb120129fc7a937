"""The best swept charge for an electron at x, among mixtures of off-centre spheres.

A sphere is a length L and a vector t: the uniform unit sphere about t, inverted about x. A Plummer sphere at c - x = z
inverts to the centre a = z / S and the width b = w / S, with S = |z|^2 + w^2. So its energy with the swept sphere is

    H = q / sqrt(S (1 + B + sqrt((B - 1)^2 + 4 L^2 b^2)) / 2),    B = |t - L a|^2 + L^2 b^2,

with no quadrature. The spheres are chosen on a cheap likeness of the charge, which cannot make the result invalid, and
then valued on all of it. Lengths are in units of the hole at x, and the sums over Plummer spheres in single precision.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper, kernel

GROUP = 16
"""So many Plummer spheres follow one another in a cell, and from afar count as one."""
NEAR = 1.3
"""A group is near within this many times the sum of its radius and the hole's."""
FIRST_LENGTH, WIDEST_STEP, MOST_SPHERES = 0.13, 0.3, 96
"""The least L, in holes, and the largest step in log L."""
NEWTON_STEPS, SETTLED, LONGEST_MOVE = 6, 1e-3, 0.3
"""For each t: at most so many steps, until one gains less than this, and each at most this long."""
SINGLE, ROUNDINGS, ROUNDINGS_PER_OFFSET = 2.0**-24, 24, 16
"""Each term's size is off by at most so many units of rounding, as many more for each unit of |t|, and one a sphere."""
ONE, HALF = np.float32(1), np.float32(0.5)


@helper
def _invert(plummers: Array, point: Array, hole: float, inverted: Array) -> None:
    """Fills the rows a (3), b, and 1 / sqrt(S)."""
    for j in range(plummers.shape[1]):
        x, y, z, width = plummers[0, j] - point[0], plummers[1, j] - point[1], plummers[2, j] - point[2], plummers[3, j]
        x, y, z, width = np.float32(x / hole), np.float32(y / hole), np.float32(z / hole), np.float32(width / hole)
        inverse = ONE / (x * x + y * y + z * z + width * width)
        inverted[0, j], inverted[1, j], inverted[2, j] = x * inverse, y * inverse, z * inverse
        inverted[3, j], inverted[4, j] = width * inverse, np.sqrt(inverse)


@helper
def _likeness(plummers: Array, groups: Array, inverted: Array, merged: Array, likeness: Array, hole: float) -> int:
    """The near groups' own terms, and one for each far group, with the charges in the last row. Returns how many."""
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
def _newton(terms: Array, count: int, length: float, tx: float, ty: float, tz: float) -> tuple[float, ...]:
    """H at t, a step towards its maximum, and what that should gain."""
    scale, px, py, pz = np.float32(length), np.float32(tx), np.float32(ty), np.float32(tz)
    value = slopes = gx = gy = gz = xx = yy = zz = xy = xz = yz = np.float32(0)
    for j in range(count):
        x, y, z, width = (
            px - scale * terms[0, j],
            py - scale * terms[1, j],
            pz - scale * terms[2, j],
            scale * terms[3, j],
        )
        outside, soft = (x * x + y * y + z * z + width * width - ONE) * HALF, width * width + np.float32(1e-12)
        inverse_root = ONE / np.sqrt(outside * outside + soft)
        rise = ONE + outside * inverse_root
        factor = ONE / np.sqrt(ONE + outside + (outside * outside + soft) * inverse_root)
        term = terms[4, j] * factor
        cubed = term * factor * factor
        slope = cubed * rise
        bend = cubed * (soft * inverse_root * inverse_root * inverse_root - np.float32(1.5) * (rise * factor) ** 2)
        value, slopes = value + term, slopes + slope
        gx, gy, gz = gx + slope * x, gy + slope * y, gz + slope * z
        xx, yy, zz = xx + bend * x * x, yy + bend * y * y, zz + bend * z * z
        xy, xz, yz = xy + bend * x * y, xz + bend * x * z, yz + bend * y * z
    # The gradient is -g / 2, and the Hessian -(slopes + the matrix) / 2. A shift makes that definite.
    steepness = np.sqrt(gx * gx + gy * gy + gz * gz)
    longest = LONGEST_MOVE * max(1.0, np.sqrt(tx * tx + ty * ty + tz * tz))
    shift = 0.1 * steepness / longest + 1e-5
    for _ in range(30):
        a, b, c = slopes + shift + xx, slopes + shift + yy, slopes + shift + zz
        first, second, third = b * c - yz * yz, xz * yz - xy * c, xy * yz - xz * b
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
    dx, dy, dz, sphere[4] = 0.0, 0.0, 0.0, -np.inf
    for _ in range(NEWTON_STEPS):
        x, y, z = sphere[1] + dx, sphere[2] + dy, sphere[3] + dz
        value, next_x, next_y, next_z, gain = _newton(terms, count, sphere[0], x, y, z)
        if not value > sphere[4]:
            dx, dy, dz = dx / 3, dy / 3, dz / 3
        elif gain < SETTLED and next_x**2 + next_y**2 + next_z**2 < 0.01:
            sphere[1], sphere[2], sphere[3], sphere[4] = x + next_x, y + next_y, z + next_z, value + gain
            return
        else:
            sphere[1], sphere[2], sphere[3], sphere[4], dx, dy, dz = x, y, z, value, next_x, next_y, next_z


@helper
def _slope(inner: Array, outer: Array) -> float:
    """Of H against 1 / L. It is the share that should lie within."""
    return (inner[4] - outer[4]) / (1 / inner[0] - 1 / outer[0])


@helper
def _march(terms: Array, count: int, step: float, spheres: Array) -> int:
    """Ever larger spheres, until they hold the whole share. Only those on the upper hull of H are kept."""
    kept, length, enclosed = 0, FIRST_LENGTH, 0.0
    last_length = x = y = z = dx = dy = dz = 0.0
    for _ in range(MOST_SPHERES):
        sphere, advance = spheres[kept], length - last_length
        sphere[0], sphere[1], sphere[2], sphere[3] = length, x + advance * dx, y + advance * dy, z + advance * dz
        _best_offset(terms, count, sphere)
        dx, dy, dz = (sphere[1] - x) / advance, (sphere[2] - y) / advance, (sphere[3] - z) / advance
        last_length, x, y, z = length, sphere[1], sphere[2], sphere[3]
        while kept > 1 and _slope(spheres[kept - 2], spheres[kept - 1]) >= _slope(spheres[kept - 1], spheres[kept]):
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
    scale, px, py, pz = np.float32(sphere[0]), np.float32(sphere[1]), np.float32(sphere[2]), np.float32(sphere[3])
    weight = np.float32(share)
    for j in range(len(energies)):
        x, y, z = px - scale * inverted[0, j], py - scale * inverted[1, j], pz - scale * inverted[2, j]
        soft = (scale * inverted[3, j]) ** 2
        outside = (x * x + y * y + z * z + soft - ONE) * HALF
        energies[j] += weight / np.sqrt(ONE + outside + np.sqrt(outside * outside + soft))


@kernel("f8:2 f8:1 f8:2 f8:2 f8 f8:1! f8:1!", fast=True, allocates=True)
def sweep(
    points: Array, weights: Array, plummers: Array, groups: Array, step: float, values: Array, pull: Array
) -> None:
    """D(mu, eta) - D(mu, mu) / 2 at each point. With `weights`, `pull` gains its weighted gradient in the charges.

    The rows of `plummers` are x, y, z, w and q. Those of `groups` go on with the radius of the hole.
    `step` is that of log L where the share is whole.
    """
    count, spheres = plummers.shape[1], np.empty((MOST_SPHERES, 5))
    inverted, merged = np.empty((5, count), np.float32), np.empty((5, groups.shape[1]), np.float32)
    likeness, energies = np.empty((5, count + 2 * GROUP), np.float32), np.empty(count, np.float32)
    for row in range(len(points)):
        point, hole = points[row], np.inf
        for g in range(groups.shape[1]):
            squared = (groups[0, g] - point[0]) ** 2 + (groups[1, g] - point[1]) ** 2 + (groups[2, g] - point[2]) ** 2
            hole = min(hole, np.sqrt(squared) + groups[5, g])
        _invert(plummers, point, hole, inverted)
        _invert(groups, point, hole, merged)
        kept = _march(likeness, _likeness(plummers, groups, inverted, merged, likeness, hole), step, spheres)
        inside, value, size, farthest = 0.0, 0.0, 0.0, 1.0
        for j in range(count):
            energies[j] = 0
        for k in range(kept):
            sphere = spheres[k]
            wanted = _slope(sphere, spheres[k + 1]) if k + 1 < kept else sphere[4] * sphere[0]
            enclosed = min(wanted, 1.0)
            if enclosed > inside:
                _add_sphere(inverted, sphere, enclosed - inside, energies)
                value -= (enclosed * enclosed - inside * inside) / (2 * sphere[0])
                inside, farthest = enclosed, max(farthest, np.sqrt(sphere[1] ** 2 + sphere[2] ** 2 + sphere[3] ** 2))
        for j in range(count):
            term = plummers[4, j] * inverted[4, j] * energies[j]
            value, size = value + term, size + abs(term)
        value -= SINGLE * (ROUNDINGS + ROUNDINGS_PER_OFFSET * farthest + kept) * size
        values[row] = max(value, 0.0) / hole  # Where the search finds only a loss, mu = 0 is feasible and better.
        for j in range(count if len(weights) and value > 0 else 0):
            pull[j] += weights[row] / hole * inverted[4, j] * energies[j]
