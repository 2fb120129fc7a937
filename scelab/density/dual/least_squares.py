"""The normal equations for fitting a sum of the basis's functions, summed by neighbourhoods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles2D, Ints1D, Out
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel

NEIGHBOURHOOD = 1000
"""A neighbourhood has at most this many points. Only the functions that reach it are multiplied."""


class NormalEquations(NamedTuple):
    """The coefficients c of the best fit solve `matrix` c = `projections`."""

    matrix: Array
    projections: Array
    """These (K, F) have a column for each of F fits."""


@kernel()
def _add_block(matrix: Out[Doubles2D], columns: Ints1D, block: Doubles2D) -> None:
    """Add a block to these rows and columns of a matrix."""
    for i, row in enumerate(columns):
        for j, column in enumerate(columns):
            matrix[row, column] += block[i, j]


def normal_equations(
    tabulate: Callable[[Array], Array], size: int, points: Array, weights: Array, targets: Array
) -> NormalEquations:
    """Return the equations for F fits to `targets` (C, P, F), at points (P, 3) of these weights.

    `tabulate` takes the numbers of p points, and gives the C fitted quantities (C, p, K) of all
    `size` functions there. The products are formed in its precision.
    """

    def of_neighbourhood(rows: Array) -> tuple[Array, Array, Array]:
        """Return the functions that reach these points, and their part of the equations."""
        table = tabulate(rows)
        columns = np.flatnonzero(table.any(axis=(0, 1)))
        roots = np.sqrt(weights[rows])[:, None].astype(table.dtype)
        design = (table.take(columns, axis=2) * roots).reshape(-1, len(columns))
        wanted = (roots * targets[:, rows]).reshape(len(design), -1).astype(table.dtype)
        return columns, design.T @ design, design.T @ wanted

    matrix = np.zeros((size, size))
    projections = np.zeros((size, targets.shape[2]))
    order = KDTree(points).indices
    for turn in np.array_split(order, math.ceil(len(order) / (NEIGHBOURHOOD * threads()))):
        for columns, block, sums in in_parallel(of_neighbourhood, np.array_split(turn, threads())):
            _add_block(matrix, columns, block.astype(float, copy=False))
            projections[columns] += sums
    return NormalEquations(matrix.T, projections)
