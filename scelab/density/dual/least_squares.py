"""The normal equations for fitting a sum of the basis's functions, summed by neighbourhoods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.spatial import KDTree

from scelab.density.dual.basis import SmoothBasis
from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint
from scelab.runtime.machine import threads
from scelab.runtime.threads import blas_threads

NEIGHBOURHOOD = 700
"""A neighbourhood has at most this many points. Only the functions that reach it are tabulated."""


class NormalEquations(NamedTuple):
    """The coefficients c of the best fit solve `matrix` c = `projections`."""

    matrix: Array
    """Only the upper triangle of this (K, K) is filled in."""
    projections: Array
    """These (K, F) have a column for each of F fits."""


def _neighbourhoods(points: Array) -> list[Array]:
    """Return the numbers of the points (P, 3), in groups that each lie together."""
    halvings = max(int(np.ceil(np.log2(len(points) / NEIGHBOURHOOD))), 0)
    return np.array_split(KDTree(points).indices, 2**halvings)


def normal_equations(
    basis: SmoothBasis,
    tabulate: Callable[[SmoothBasis, Array], Array],
    points: Array,
    weights: Array,
    targets: Array,
) -> NormalEquations:
    """Return the equations for F fits to `targets` (C, P, F), at points (P, 3) of these weights.

    `tabulate` gives the C fitted quantities (C, p, k) of some functions at some points.
    """
    matrix = np.zeros((len(basis), len(basis)), order="F")
    projections = np.zeros((len(basis), targets.shape[2]))
    with blas_threads(threads()):
        for rows in _neighbourhoods(points):
            part, columns = basis.near(points[rows])
            roots = np.sqrt(weights[rows])[:, None]
            table = tabulate(part, points[rows])
            table *= roots
            design = table.reshape(-1, len(part))
            wanted = (roots * targets[:, rows]).reshape(len(design), -1)
            matrix.T[np.ix_(columns, columns)] += blas.dsyrk(1.0, design.T).T
            projections[columns] += blas.dgemm(1.0, design.T, wanted)
            checkpoint()
    return NormalEquations(matrix, projections)
