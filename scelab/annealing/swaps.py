"""One sweep of swaps between the cells of different configurations.

A swap's exact price is a sum over 2 N electrons. For a Coulomb cost, each configuration keeps an
expansion of the field at the electron that was last looked at, and that prices most swaps at once,
whatever N is.
"""

from typing import Any

import numpy as np

from scelab.model.arrays import Array
from scelab.model.compiled_cost import cost_at
from scelab.runtime.compiled import helper, kernel, lesser, prefetch

SLOT_BITS = 10
"""A cell's address is its configuration, followed by this many bits for its slot there."""
SLOT = 0
"""This column of an expansion holds the slot of the electron that it is for."""
CENTRE = 1
"""The three columns from here hold the point about which the field is expanded."""
GRADIENT = 4
"""The three columns from here hold the field's gradient."""
HESSIAN = 7
"""The six columns from here hold the field's Hessian, in the order xx, yy, zz, xy, xz, yz."""
NEARNESS = 13
"""This column holds one over the distance to the nearest other electron."""
EXPANSION = 16
"""An expansion has this many columns."""
TRUSTED = 0.04
"""An expansion decides a swap within this squared share of the least distance.

Further out it only rules swaps out.
"""
DOUBT = 0.5
"""It may be off by this times the fourth power of that share, times the nearness."""
AHEAD = 48
"""The configuration of the cell this many places ahead is fetched into the processor's cache."""
CACHE_LINE = 16
"""One line of the processor's cache holds this many numbers."""
NOWHERE = np.float32(1e15)
"""Whole vectors are filled up with electrons this far away."""


@helper
def _change_in_space(places: Array, law: Array, one: int, i: int, two: int, j: int) -> Any:
    """Of swapping slot i of configuration `one` with slot j of `two`.

    The Coulomb branch is kept apart to vectorise.
    """
    x = places[one, 0, i]
    y = places[one, 1, i]
    z = places[one, 2, i]
    p = places[two, 0, j]
    q = places[two, 1, j]
    r = places[two, 2, j]
    change = np.float32(0)
    soft = law[0]
    unit = np.float32(1)
    zero = np.float32(0)
    coulomb = law[1] == 1 and law[2] == 0
    for k in range(places.shape[2] if coulomb else 0):
        a = places[one, 0, k]
        b = places[one, 1, k]
        c = places[one, 2, k]
        d = places[two, 0, k]
        e = places[two, 1, k]
        f = places[two, 2, k]
        first = unit / np.sqrt((p - a) * (p - a) + (q - b) * (q - b) + (r - c) * (r - c) + soft)
        first -= unit / np.sqrt((x - a) * (x - a) + (y - b) * (y - b) + (z - c) * (z - c) + soft)
        second = unit / np.sqrt((x - d) * (x - d) + (y - e) * (y - e) + (z - f) * (z - f) + soft)
        second -= unit / np.sqrt((p - d) * (p - d) + (q - e) * (q - e) + (r - f) * (r - f) + soft)
        change += (first if k != i else zero) + (second if k != j else zero)
    for k in range(0 if coulomb else places.shape[2]):
        for row, slot, sign in ((one, i, unit), (two, j, -unit)):
            a = places[row, 0, k]
            b = places[row, 1, k]
            c = places[row, 2, k]
            if k != slot:
                new = cost_at(law, (p - a) ** 2 + (q - b) ** 2 + (r - c) ** 2)
                change += np.float32(
                    sign * (new - cost_at(law, (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2))
                )
    return change


@helper
def _change_on_sites(
    matrix: Array, sites: Array, mine: Array, i: int, theirs: Array, j: int
) -> float:
    """The same from a cost matrix, for the cells `mine` and `theirs`.

    No site may take two electrons.
    """
    here = sites[mine[i]]
    there = sites[theirs[j]]
    change = 0.0
    for k in range(len(mine)):
        a = sites[mine[k]]
        b = sites[theirs[k]]
        if k != i:
            change += matrix[there, a] - matrix[here, a] + 1e30 * (int(a == there) - int(a == here))
        if k != j:
            change += matrix[here, b] - matrix[there, b] + 1e30 * (int(b == here) - int(b == there))
    return change


@helper
def _expand(places: Array, soft: float, row: int, slot: int, expansions: Array) -> None:
    """To second order, the potential of a configuration's other electrons about the one
    in `slot`.
    """
    x = places[row, 0, slot]
    y = places[row, 1, slot]
    z = places[row, 2, slot]
    least = NOWHERE
    gx = gy = gz = xx = yy = zz = xy = xz = yz = cubes = np.float32(0)
    for k in range(places.shape[2]):
        a = places[row, 0, k] - x
        b = places[row, 1, k] - y
        c = places[row, 2, k] - z
        squared = lesser(a * a + b * b + c * c + soft, NOWHERE) if k != slot else NOWHERE
        inverse = np.float32(1) / np.sqrt(squared)
        cubed = inverse * inverse * inverse if squared < NOWHERE else np.float32(0)
        fifth = np.float32(3) * cubed * inverse * inverse
        least = lesser(least, squared)
        gx = gx + cubed * a
        gy = gy + cubed * b
        gz = gz + cubed * c
        cubes = cubes + cubed
        xx = xx + fifth * a * a
        yy = yy + fifth * b * b
        zz = zz + fifth * c * c
        xy = xy + fifth * a * b
        xz = xz + fifth * a * c
        yz = yz + fifth * b * c
    for column, entry in enumerate(
        (x, y, z, gx, gy, gz, xx - cubes, yy - cubes, zz - cubes, xy, xz, yz)
    ):
        expansions[row, CENTRE + column] = entry
    expansions[row, SLOT], expansions[row, NEARNESS] = slot, np.float32(1) / np.sqrt(least)


@helper
def _expanded_change(field: Array, old: Array, new: Array) -> tuple[float, float]:
    """Of moving an electron in the expansion `field`, and the square of how far out it ends, in
    least distances.
    """
    dx = new[0] - old[0]
    dy = new[1] - old[1]
    dz = new[2] - old[2]
    half = np.float32(0.5)
    x = new[0] - field[CENTRE]
    y = new[1] - field[CENTRE + 1]
    z = new[2] - field[CENTRE + 2]
    reach = (
        max(x * x + y * y + z * z, dx * dx + dy * dy + dz * dz) * field[NEARNESS] * field[NEARNESS]
    )
    x = x - half * dx
    y = y - half * dy
    z = z - half * dz
    change = dx * (
        field[GRADIENT] + field[HESSIAN] * x + field[HESSIAN + 3] * y + field[HESSIAN + 4] * z
    )
    change += dy * (
        field[GRADIENT + 1]
        + field[HESSIAN + 3] * x
        + field[HESSIAN + 1] * y
        + field[HESSIAN + 5] * z
    )
    change += dz * (
        field[GRADIENT + 2]
        + field[HESSIAN + 4] * x
        + field[HESSIAN + 5] * y
        + field[HESSIAN + 2] * z
    )
    return change, reach


@helper
def _seat(
    places: Array, cells: Array, addresses: Array, points: Array, cell: int, address: int
) -> None:
    row = address >> SLOT_BITS
    slot = address & ((1 << SLOT_BITS) - 1)
    addresses[cell] = address
    if len(cells):
        cells[row, slot] = cell
    for axis in range(3):
        places[row, axis, slot] = points[cell, axis]


@kernel("f4:3! i4:2! i4:1! f4:2! i4:1 f4:2 i4:2 f4:1 f4:1 f8:2 i8:1 f8:1 i8 i8 i8 i8 u8", fast=True)
def sweep(
    places: Array,
    cells: Array,
    addresses: Array,
    expansions: Array,
    latest: Array,
    points: Array,
    near: Array,
    scales: Array,
    law: Array,
    matrix: Array,
    sites: Array,
    noise: Array,
    tries: int,
    far_tries: int,
    first: int,
    length: int,
    bits: Any,
) -> None:
    """Among `length` cells from the `first`.

    The first four arrays are this thread's own view of the dealing.

    `places` (M, 3, padded N) holds the `points` of each configuration, and with a `matrix`, `cells`
    (M, N) lists them. Both are first brought up to the `latest` addresses.

    Each cell is offered `tries` cells that are `near`, and `far_tries` from anywhere. A row of
    `near`, and an entry of `scales` for the `noise`, is for a group of cells. `bits` seeds the
    choices.
    """
    count = len(addresses)
    slots = (1 << SLOT_BITS) - 1
    shift = 0
    while len(near) << shift < count:
        shift += 1
    for cell in range(count):
        if addresses[cell] != latest[cell]:
            _seat(places, cells, addresses, points, cell, latest[cell])
    for row in range(len(expansions)):
        expansions[row, SLOT] = -1
    for step in range(length):
        cell = first + step - count * (first + step >= count)
        coming = addresses[min(cell + AHEAD, count - 1)] >> SLOT_BITS
        entries = 3 * places.shape[2]
        for entry in range(0, entries, CACHE_LINE):
            prefetch(places, coming * entries + entry)
        prefetch(expansions, coming * EXPANSION)
        for attempt in range(tries + far_tries):
            bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            draw = np.int64(bits >> np.uint64(28))
            neighbour = near[cell >> shift, ((draw & 0xFFFF) * near.shape[1]) >> 16]
            other = (neighbour << shift) + ((draw >> 26) & ((1 << shift) - 1))
            if attempt >= tries:
                other = (first + (((draw & 0xFFFF) * length) >> 16)) % count
            mine = addresses[cell]
            theirs = addresses[other]
            one = mine >> SLOT_BITS
            two = theirs >> SLOT_BITS
            i = mine & slots
            j = theirs & slots
            if one == two or other - first + count * (other < first) >= length:
                continue
            allowed = scales[cell >> shift] * noise[(draw >> 16) & 1023]
            change = 0.0
            reach = np.inf
            if len(expansions) and attempt < tries:
                for row, slot in ((one, i), (two, j)):
                    if expansions[row, SLOT] != slot:
                        _expand(places, law[0], row, slot, expansions)
                there, my_reach = _expanded_change(expansions[one], points[cell], points[other])
                here, their_reach = _expanded_change(expansions[two], points[other], points[cell])
                change = there + here
                reach = max(my_reach, their_reach)
                if change > allowed + DOUBT * reach * reach * expansions[one, NEARNESS]:
                    continue
            if len(matrix):
                change = _change_on_sites(matrix, sites, cells[one], i, cells[two], j)
            elif reach > TRUSTED:
                change = _change_in_space(places, law, one, i, two, j)
            if change < allowed:
                _seat(places, cells, addresses, points, cell, theirs)
                _seat(places, cells, addresses, points, other, mine)
                if len(expansions) and reach > TRUSTED:
                    expansions[one, SLOT] = expansions[two, SLOT] = -1
