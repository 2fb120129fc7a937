"""How space moves when the atoms of a molecule go from one geometry to another.

A geometry is an array (A, 5), with a row for each atom: its number, its charge, and x, y and z.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from scelab.model.arrays import Array

CORE_POWER = 4
"""When two geometries are laid over each other, an atom weighs this power of its number."""
AXIS_WEIGHTS = 0.5e-9, 1e-9, 1.5e-9
"""Leaving x, y and z as they are has these weights, which settle the turn of a straight molecule.

They differ, so that they also settle which way it is turned end over end."""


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
