"""Binary trees of uniform bricks, whose nodes know their moments.

Sums over pairs descend them only where they must.

A node is a row: its mass, mean, variances, covariances (yz, zx, xy), mean fourth power of the
distance from its mean, bounding box, and the row of its first child. The second child follows the
first. A single brick has none.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.compiled import helper, kernel

MASS = 0
MEAN = 1
VARIANCE = 4
COVARIANCE = 7
FOURTH = 10
LOW = 11
HIGH = 14
CHILD = 17
WIDTH = 18
STACK = 2048
"""Pairs of nodes that wait.

Each halving adds one or two, and a float can be halved only so often.
"""


@helper
def _summarise(pieces: Array, order: Array, start: int, end: int, node: Array) -> None:
    for column in range(WIDTH):
        node[column] = 0.0
    for axis in range(3):
        node[LOW + axis], node[HIGH + axis] = np.inf, -np.inf
    for k in range(start, end):
        piece = pieces[order[k]]
        node[MASS] += piece[6]
        for axis in range(3):
            node[MEAN + axis] += piece[6] * (piece[axis] + piece[3 + axis]) / 2
            node[LOW + axis], node[HIGH + axis] = (
                min(node[LOW + axis], piece[axis]),
                max(node[HIGH + axis], piece[3 + axis]),
            )
    for axis in range(3):
        node[MEAN + axis] = min(
            max(node[MEAN + axis] / node[MASS], node[LOW + axis]), node[HIGH + axis]
        )
    for k in range(start, end):
        piece = pieces[order[k]]
        share = piece[6] / node[MASS]
        squared = 0.0
        spread = 0.0
        for axis in range(3):
            i = (axis + 1) % 3
            j = (axis + 2) % 3
            offset = (piece[axis] + piece[3 + axis]) / 2 - node[MEAN + axis]
            own = (piece[3 + axis] - piece[axis]) ** 2 / 12
            node[VARIANCE + axis] += share * (offset * offset + own)
            node[COVARIANCE + axis] += (
                share
                * ((piece[i] + piece[3 + i]) / 2 - node[MEAN + i])
                * ((piece[j] + piece[3 + j]) / 2 - node[MEAN + j])
            )
            squared = squared + offset * offset + own
            spread = spread + own * (4 * offset * offset + 0.8 * own)
        node[FOURTH] += share * (squared * squared + spread)


@kernel("f8:2 i8:1 i8:1 f8:2!", allocates=True)
def _grow(pieces: Array, starts: Array, ends: Array, nodes: Array) -> None:
    """Each node is parted across the middle of its pieces' centres, along their longest extent."""
    order = np.empty(len(nodes), np.int64)
    spans = np.empty((len(nodes), 2), np.int64)
    count = 0
    for root in range(len(starts)):
        spans[root, 0] = count
        for piece in range(starts[root], ends[root]):
            order[count] = piece
            count += 1
        spans[root, 1] = count
    count = len(starts)
    for row in range(len(nodes)):
        start = spans[row, 0]
        end = spans[row, 1]
        _summarise(pieces, order, start, end, nodes[row])
        if end - start == 1:
            continue
        longest = -1.0
        axis = 0
        plane = 0.0
        for trial in range(3):
            low = np.inf
            high = -np.inf
            for k in range(start, end):
                doubled = pieces[order[k], trial] + pieces[order[k], 3 + trial]
                low = min(low, doubled)
                high = max(high, doubled)
            # Ties are common, and rounding should not decide them.
            if high - low > 1.001 * longest:
                longest = high - low
                axis = trial
                plane = low + 0.499 * (high - low)
        middle = start
        for k in range(start, end):
            if pieces[order[k], axis] + pieces[order[k], 3 + axis] < plane:
                order[k], order[middle] = order[middle], order[k]
                middle += 1
        middle = middle if start < middle < end else (start + end) // 2
        spans[count, 0], spans[count, 1], spans[count + 1, 0], spans[count + 1, 1] = (
            start,
            middle,
            middle,
            end,
        )
        nodes[row, CHILD] = count
        count += 2


def forest(pieces: Array, starts: Array, ends: Array) -> Array:
    """A tree for the rows of `pieces` from each start to its end.

    The roots come first, and children follow parents.
    """
    nodes = np.empty((int(2 * (ends - starts).sum()) - len(starts), WIDTH))
    _grow(pieces, starts, ends, nodes)
    return nodes


@helper
def assign(target: Array, source: Array) -> None:
    for column in range(WIDTH):
        target[column] = source[column]


@helper
def part(nodes: Array, first: Array, second: Array) -> None:
    """Puts the two children of `first`, or the halves of a single brick, in `first` and
    `second`.
    """
    child = int(first[CHILD])
    if child:
        assign(second, nodes[child + 1])
        assign(first, nodes[child])
        return
    axis = 0
    for trial in range(1, 3):
        if first[VARIANCE + trial] > 1.001 * first[VARIANCE + axis]:
            axis = trial
    first[MASS], first[VARIANCE + axis] = first[MASS] / 2, first[VARIANCE + axis] / 4
    x = first[VARIANCE]
    y = first[VARIANCE + 1]
    z = first[VARIANCE + 2]
    first[FOURTH] = (x + y + z) ** 2 + 0.8 * (x * x + y * y + z * z)
    assign(second, first)
    first[HIGH + axis] = second[LOW + axis] = first[MEAN + axis]
    first[MEAN + axis] = (first[LOW + axis] + first[HIGH + axis]) / 2
    second[MEAN + axis] = (second[LOW + axis] + second[HIGH + axis]) / 2


@helper
def diagonal(node: Array) -> float:
    """The square of its box's."""
    return (
        (node[HIGH] - node[LOW]) ** 2
        + (node[HIGH + 1] - node[LOW + 1]) ** 2
        + (node[HIGH + 2] - node[LOW + 2]) ** 2
    )


@helper
def spread(node: Array) -> float:
    return node[VARIANCE] + node[VARIANCE + 1] + node[VARIANCE + 2]


@helper
def separation(one: Array, two: Array) -> tuple[float, float, float]:
    """For the vector z between their means and the sum S of their covariances: z.z, tr(S) and z.S
    z.
    """
    x = one[MEAN] - two[MEAN]
    y = one[MEAN + 1] - two[MEAN + 1]
    z = one[MEAN + 2] - two[MEAN + 2]
    along = 0.0
    for column, product in enumerate((x * x, y * y, z * z, 2 * y * z, 2 * z * x, 2 * x * y)):
        along += product * (one[VARIANCE + column] + two[VARIANCE + column])
    return x * x + y * y + z * z, spread(one) + spread(two), along
