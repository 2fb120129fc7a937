"""Coulomb potentials with their gradients, as rows (v, dv/dx, dv/dy, dv/dz).

These serve estimates, and no proof.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.model.rules import Rule
from scelab.quadrature.clusters import (
    CHILD,
    COVARIANCE,
    FOURTH,
    MASS,
    MEAN,
    STACK,
    VARIANCE,
    forest,
    spread,
)
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.threads import in_parallel, row_blocks

BATCH = 32
"""So many neighbouring points descend the tree together."""
DISTANT = 5.0
"""Times its size. From there a cluster acts by its charge and quadrupole."""
LIGHTEST = 1 / 500
"""Electrons. A lighter cluster is never opened, and from within acts as a uniform ball."""


@helper
def _add_cluster(node: Array, batch: Array, sums: Array) -> None:
    mass = node[MASS]
    trace = spread(node)
    cx = node[MEAN]
    cy = node[MEAN + 1]
    cz = node[MEAN + 2]
    xx = node[VARIANCE] - trace / 3
    yy = node[VARIANCE + 1] - trace / 3
    zz = node[VARIANCE + 2] - trace / 3
    yz = node[COVARIANCE]
    zx = node[COVARIANCE + 1]
    xy = node[COVARIANCE + 2]
    ball = 5 / 3 * trace
    for k in range(BATCH):
        x = batch[0, k] - cx
        y = batch[1, k] - cy
        z = batch[2, k] - cz
        squared = x * x + y * y + z * z
        inverse = 1 / np.sqrt(max(squared, ball))
        second = inverse * inverse
        monopole = mass * inverse
        qx = xx * x + xy * y + zx * z
        qy = xy * x + yy * y + yz * z
        qz = zx * x + yz * y + zz * z
        along = x * qx + y * qy + z * qz
        fifth = 3 * monopole * second * second
        radial = -second * (monopole + 2.5 * fifth * along * (squared > ball))
        sums[0, k] += monopole * (1.5 - 0.5 * squared * second) + 0.5 * fifth * along
        sums[1, k] += radial * x + fifth * qx
        sums[2, k] += radial * y + fifth * qy
        sums[3, k] += radial * z + fifth * qz


@kernel("f8:2 f8:2 f8 f8:2!", fast=True, allocates=True)
def _of_tree(nodes: Array, points: Array, lightest: float, out: Array) -> None:
    batch = np.empty((3, BATCH))
    sums = np.empty((4, BATCH))
    waiting = np.empty(STACK, np.int64)
    box = np.empty((2, 3))
    for first in range(0, len(points), BATCH):
        for axis in range(3):
            box[0, axis], box[1, axis] = np.inf, -np.inf
            for k in range(BATCH):
                batch[axis, k] = place = points[min(first + k, len(points) - 1), axis]
                box[0, axis], box[1, axis] = min(box[0, axis], place), max(box[1, axis], place)
        sums[:], waiting[0], depth = 0.0, 0, 1
        while depth:
            depth -= 1
            node = nodes[waiting[depth]]
            gap = 0.0
            for axis in range(3):
                gap += (
                    max(box[0, axis] - node[MEAN + axis], node[MEAN + axis] - box[1, axis], 0.0)
                    ** 2
                )
            if (
                node[CHILD]
                and node[MASS] > lightest
                and gap * gap < DISTANT**4 * node[FOURTH]
                and depth + 2 < STACK
            ):
                waiting[depth], waiting[depth + 1] = int(node[CHILD]), int(node[CHILD]) + 1
                depth += 2
            else:
                _add_cluster(node, batch, sums)
        for k in range(min(BATCH, len(points) - first)):
            for column in range(4):
                out[first + k, column] = sums[column, k]


def hartree_field(rule: Rule, electrons: int, points: Array) -> Array:
    """Of the whole density, by Barnes and Hut's descent.

    Points that follow one another should lie together.
    """
    nodes = forest(rule.pieces, np.zeros(1, int), np.array([len(rule.masses)]))
    out = np.empty((len(points), 4))
    blocks = row_blocks(len(points), 256)
    in_parallel(lambda rows: _of_tree(nodes, points[rows], LIGHTEST / electrons, out[rows]), blocks)
    return electrons * out


@kernel("f8:2 i4:2 f8:2!", fast=True, allocates=True)
def _of_others(points: Array, configurations: Array, out: Array) -> None:
    places = np.empty((3, configurations.shape[1]))
    for row in configurations:
        for i, cell in enumerate(row):
            places[0, i], places[1, i], places[2, i] = (
                points[cell, 0],
                points[cell, 1],
                points[cell, 2],
            )
        for i, cell in enumerate(row):
            value = along_x = along_y = along_z = 0.0
            for j in range(len(row)):
                x = places[0, j] - places[0, i]
                y = places[1, j] - places[1, i]
                z = places[2, j] - places[2, i]
                inverse = (j != i) / np.sqrt(x * x + y * y + z * z + 1e-200)
                cubed = inverse * inverse * inverse
                value = value + inverse
                along_x = along_x + cubed * x
                along_y = along_y + cubed * y
                along_z = along_z + cubed * z
            out[cell, 0], out[cell, 1], out[cell, 2], out[cell, 3] = (
                value,
                along_x,
                along_y,
                along_z,
            )


def field_of_others(points: Array, configurations: Array) -> Array:
    """At each of the `points`, from the other electrons of the one configuration that holds it."""
    out = np.empty((len(points), 4))
    blocks = row_blocks(len(configurations), configurations.shape[1] ** 2)
    in_parallel(
        lambda rows: _of_others(points, np.ascontiguousarray(configurations[rows], np.int32), out),
        blocks,
    )
    return out


@kernel("f8:2 f8:2 f8:2!", fast=True)
def _of_spheres(spheres: Array, points: Array, out: Array) -> None:
    for i in range(len(points)):
        first = second = along_x = along_y = along_z = 0.0
        for k in range(spheres.shape[1]):
            x = spheres[0, k] - points[i, 0]
            y = spheres[1, k] - points[i, 1]
            z = spheres[2, k] - points[i, 2]
            inverse = 1 / np.sqrt(x * x + y * y + z * z + spheres[3, k] ** 2)
            cubed = spheres[4, k] * inverse * inverse * inverse
            first = first + spheres[4, k] * inverse
            second = second + spheres[5, k] * inverse
            along_x = along_x + cubed * x
            along_y = along_y + cubed * y
            along_z = along_z + cubed * z
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4] = (
            first,
            along_x,
            along_y,
            along_z,
            second,
        )


def plummer_fields(spheres: Array, points: Array) -> Array:
    """`spheres` has the rows x, y, z, width and two charges.

    The second's potential comes as a fifth column.
    """
    spheres = np.ascontiguousarray(spheres, float)
    points = np.ascontiguousarray(points, float)
    out = np.empty((len(points), 5))
    in_parallel(
        lambda rows: _of_spheres(spheres, points[rows], out[rows]), row_blocks(len(points), 64)
    )
    return out
