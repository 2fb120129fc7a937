"""Cells of equal mass, as the leaves of a tree of cuts.

The tree is a list of `axes`. Entry k is the axis of the cut between cells k-1 and k, and the cut
lies wherever it gives both sides their share of the mass. So a tree defines cells for any density,
and each rule only locates them. The first cuts part `groups` equal groups as evenly as possible.
All later ones halve.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from scelab.model.arrays import Array
from scelab.model.rules import Rule
from scelab.runtime.compiled import helper, kernel

FREE = -1
"""An axis that is yet to be chosen: the cell's longest."""


@helper
def _quantile(pieces: Array, start: int, end: int, axis: int, wanted: float, open_: Array) -> float:
    """The plane with the mass `wanted` below it.

    Pieces with no face inside the bracket drop out as it narrows.
    """
    low = np.inf
    high = -np.inf
    count = end - start
    for k in range(count):
        open_[k] = start + k
        low = min(low, pieces[start + k, axis])
        high = max(high, pieces[start + k, 3 + axis])
    at_low = 0.0
    at_high = 0.0
    while True:
        kept = 0
        for k in range(count):
            first = pieces[open_[k], axis]
            last = pieces[open_[k], 3 + axis]
            mass = pieces[open_[k], 6]
            if low < first < high or low < last < high:
                open_[kept] = open_[k]
                kept += 1
            elif last <= low:
                at_low = at_low + mass
                at_high = at_high + mass
            elif first < high:
                at_low += mass * (low - first) / (last - first)
                at_high += mass * (high - first) / (last - first)
        count = kept
        if count == 0:
            return low + (high - low) * min(
                max((wanted - at_low) / max(at_high - at_low, 1e-300), 0.0), 1.0
            )
        chosen = open_[(count * 618) // 1000]
        pivot = pieces[chosen, axis] if pieces[chosen, axis] > low else pieces[chosen, 3 + axis]
        settled = below = at_low + (at_high - at_low) * (pivot - low) / (high - low)
        for k in range(count):
            first = pieces[open_[k], axis]
            last = pieces[open_[k], 3 + axis]
            below += pieces[open_[k], 6] * min(
                max((pivot - first) / max(last - first, 1e-300), 0.0), 1.0
            )
        if below < wanted:
            low = pivot
            at_low = settled
        else:
            high = pivot
            at_high = settled


@kernel("f8:2! i8 i8 i1:1! f8:2! f8:3! f8:1! f8:2!", allocates=True)
def _cut(
    pieces: Array,
    count: int,
    group: int,
    axes: Array,
    means: Array,
    spreads: Array,
    planes: Array,
    parts: Array,
) -> bool:
    """Depth first.

    `pieces` is a stack of rows (low corner, high corner, mass). False if it was too short.

    `parts`, if it has room, receives a row (low corner, high corner, mass, cell) for each piece of
    each cell, in order.
    """
    open_ = np.empty(len(pieces), np.int64)
    stack = np.zeros((128, 4), np.int64)
    stack[0, 1], stack[0, 3], depth, listed = count, len(axes), 1, 0
    while depth:
        depth -= 1
        start = stack[depth, 0]
        end = stack[depth, 1]
        first = stack[depth, 2]
        last = stack[depth, 3]
        middle = first + (
            (last - first) // group // 2 * group if last - first > group else (last - first) // 2
        )
        mass = 0.0
        for k in range(start, end):
            mass += pieces[k, 6]
        if last - first == 1 or axes[middle] == FREE:
            for i in range(3):
                total = 0.0
                for k in range(start, end):
                    total += pieces[k, 6] * (pieces[k, i] + pieces[k, 3 + i])
                means[first, i] = total / (2 * mass)
                for j in range(0 if last - first == 1 else i, i + 1):
                    total = 0.0
                    for k in range(start, end):
                        along = pieces[k, i] + pieces[k, 3 + i] - 2 * means[first, i]
                        across = pieces[k, j] + pieces[k, 3 + j] - 2 * means[first, j]
                        total += pieces[k, 6] * (
                            along * across + (i == j) * (pieces[k, 3 + i] - pieces[k, i]) ** 2 / 3
                        )
                    spreads[first, i, j] = spreads[first, j, i] = total / (4 * mass)
            if last - first == 1:
                for k in range(start, end if len(parts) else start):
                    if pieces[k, 6] == 0:
                        continue
                    if listed == len(parts):
                        return False
                    for i in range(7):
                        parts[listed, i] = pieces[k, i]
                    parts[listed, 7] = first
                    listed += 1
                continue
            axes[middle] = 0
            for i in range(1, 3):
                if spreads[first, i, i] > spreads[first, axes[middle], axes[middle]]:
                    axes[middle] = i
        if 2 * end - start > len(pieces):
            return False
        axis = axes[middle]
        plane = planes[middle] = _quantile(
            pieces, start, end, axis, mass * (middle - first) / (last - first), open_
        )
        above = start
        below = end
        for k in range(start, end):
            low = pieces[k, axis]
            high = pieces[k, 3 + axis]
            weight = pieces[k, 6]
            share = (
                min(max((plane - low) / (high - low), 0.0), 1.0)
                if high > low
                else 0.5 + np.sign(plane - low) / 2
            )
            if share > 0:
                for i in range(6):
                    pieces[below, i] = pieces[k, i]
                pieces[below, 3 + axis], pieces[below, 6] = min(plane, high), weight * share
                below += 1
            if share < 1:
                for i in range(6):
                    pieces[above, i] = pieces[k, i]
                pieces[above, axis], pieces[above, 6] = max(plane, low), weight * (1 - share)
                above += 1
        for k in range(below - end):
            for i in range(7):
                pieces[above + k, i] = pieces[end + k, i]
        stack[depth, 1], stack[depth, 2] = above, middle
        depth += 1
        stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = (
            above,
            above + below - end,
            first,
            middle,
        )
        depth += 1
    return True


@dataclass(frozen=True, eq=False)
class Cells:
    """The tree's `axes` (C) and its `planes` (C) on one rule, with the cells' `means` (C, 3) and
    covariances.
    """

    axes: Array
    planes: Array
    means: Array
    spreads: Array
    parts: Array = field(default_factory=lambda: np.zeros((0, 8)))
    """If asked for, a row (low corner, high corner, mass, cell) for each piece of each cell, in
    order.
    """

    def merged(self, times: int = 1) -> "Cells":
        """The cells before the last halvings."""
        step = 2**times
        parts = self.means.reshape(-1, step, 3)
        means = parts.mean(axis=1)
        offsets = parts - means[:, None]
        spreads = (
            self.spreads.reshape(-1, step, 3, 3).mean(axis=1)
            + offsets.transpose(0, 2, 1) @ offsets / step
        )
        return Cells(self.axes[::step].copy(), self.planes[::step], means, spreads)

    def nodes(self) -> Array:
        """Six points for each cell, (6 C, 3), with its mean and covariance."""
        strengths, directions = np.linalg.eigh(self.spreads)
        arms = (directions * np.sqrt(3 * np.maximum(strengths, 0))[:, None, :]).transpose(0, 2, 1)
        return (self.means[:, None] + np.concatenate([arms, -arms], axis=1)).reshape(-1, 3)


def cut(
    rule: Rule, groups: int, halvings: int, axes: Array | None = None, listed: bool = False
) -> Cells:
    """`groups` x 2^`halvings` cells.

    `axes` may fix the tree, or the top of it. `listed` asks for their `parts`.
    """
    count = groups << halvings
    tree = np.full(count, FREE, np.int8)
    if axes is not None:
        tree[:: count // len(axes)] = axes
    tree[0] = 0
    bricks = rule.pieces
    cells = Cells(tree, np.zeros(count), np.empty((count, 3)), np.empty((count, 3, 3)))
    for room in 3 * 2 ** np.arange(12):
        pieces = np.empty((room * len(bricks), 7))
        parts = np.zeros((listed * room * (len(bricks) + count) * 2, 8))
        pieces[: len(bricks)] = bricks
        if _cut(
            pieces,
            len(bricks),
            1 << halvings,
            tree,
            cells.means,
            cells.spreads,
            cells.planes,
            parts,
        ):
            return replace(cells, parts=parts[: np.count_nonzero(parts[:, 6])]) if listed else cells
    raise RuntimeError("the cuts made too many pieces")


def cell_of(points: Array, cells: Cells, groups: int) -> Array:
    """The number of the cell that holds each point."""
    first = np.zeros(len(points), np.int64)
    last = np.full(len(points), len(cells.axes))
    group = len(cells.axes) // groups
    rows = np.arange(len(points))
    while ((sizes := last - first) > 1).any():
        middle = first + np.where(sizes > group, sizes // group // 2 * group, sizes // 2)
        above = (sizes == 1) | (points[rows, cells.axes[middle]] > cells.planes[middle])
        first = np.where(above, middle, first)
        last = np.where(above, last, middle)
    return first
