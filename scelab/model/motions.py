"""How space moves when the atoms of a molecule go from one geometry to another.

A geometry is an array (A, 5), with a row for each atom: its number, its charge, and x, y and z.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from scelab.model.arrays import Array

CORE_POWER = 4
"""When two geometries are laid over each other, an atom weighs this power of its number."""
AXIS_WEIGHTS = 0.5e-9, 1e-9, 1.5e-9
"""Leaving x, y and z as they are has these weights, which settle the turn of a straight molecule.

They differ, so that they also settle which way it is turned end over end."""
NEAREST = 1e-4
"""No point counts as nearer to an atom than this many bohr."""


class RigidMotion(NamedTuple):
    """A motion that turns about `start`, and then carries that point to `end`."""

    turn: Array
    start: Array
    end: Array

    def reversed(self) -> "RigidMotion":
        """Return the motion that undoes this one."""
        return RigidMotion(self.turn.T, self.end, self.start)

    def of_points(self, points: Array) -> Array:
        """Return points (P, 3) after the motion."""
        return (points - self.start) @ self.turn.T + self.end

    def of_rows(self, rows: Array) -> Array:
        """Return rows of x, y, z and a size, after the motion."""
        return np.column_stack([self.of_points(rows[:, :3]), rows[:, 3]])


def overlay(first: Array, second: Array) -> RigidMotion:
    """Return the motion that best lays the `first` geometry of a molecule over the `second`."""
    weights = (first[:, 0] / first[:, 0].max()) ** CORE_POWER
    start = np.average(first[:, 2:], axis=0, weights=weights)
    end = np.average(second[:, 2:], axis=0, weights=weights)
    turn, _ = Rotation.align_vectors(
        np.vstack([second[:, 2:] - end, np.eye(3)]),
        np.vstack([first[:, 2:] - start, np.eye(3)]),
        np.append(weights, AXIS_WEIGHTS),
    )
    return RigidMotion(turn.as_matrix(), start, end)


def _shifts(first: Array, second: Array) -> Array:
    """Return how far (A, 3) each atom has still to go, once the geometries are overlaid."""
    return second[:, 2:] - overlay(first, second).of_points(first[:, 2:])


def strain(first: Array, second: Array) -> float:
    """Return the most that two atoms move against each other, as a share of their distance."""
    distances = np.minimum(pdist(first[:, 2:]), pdist(second[:, 2:]))
    return float(np.max(pdist(_shifts(first, second)) / np.maximum(distances, NEAREST)))


def carried(points: Array, first: Array, second: Array) -> Array:
    """Return where points (P, 3) go as the atoms move from the `first` geometry to the `second`.

    Each point turns with the whole molecule. It then follows the atoms, and most closely those that
    are near and heavy.
    """
    distances = np.maximum(cdist(points, first[:, 2:]), NEAREST)
    weights = (first[:, 0] / distances**2) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    return overlay(first, second).of_points(points) + weights @ _shifts(first, second)
