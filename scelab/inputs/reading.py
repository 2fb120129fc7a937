"""What a reader hands on to the build stage."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.constants import physical_constants

from scelab.inputs.sources import InputSource
from scelab.model.arrays import Array
from scelab.model.density import Density, Samples

BOHR_PER_ANGSTROM = 1e-10 / physical_constants["Bohr radius"][0]
"""This converts a length from angstrom to bohr."""


@dataclass(frozen=True, eq=False)
class Cube:
    """Values on an even 3D grid, with the atoms that they belong to."""

    origin: Array
    """This (3) is the position of the first value, in bohr."""
    voxel: Array
    """These rows (3, 3) are the steps along the axes of `values`, in bohr."""
    atoms: Array
    """Each row holds an atomic number, a nuclear charge, and x, y, z in bohr."""
    values: Array

    @property
    def points(self) -> Array:
        """These are the positions (P, 3) of the values in bohr, in the order of
        `values.ravel()`.
        """
        return self.origin + np.indices(self.values.shape).reshape(3, -1).T @ self.voxel

    @property
    def voxel_volume(self) -> float:
        """This is the volume of one voxel, in cubic bohr."""
        return abs(float(np.linalg.det(self.voxel)))


@dataclass(frozen=True, eq=False)
class Reading:
    """What was found in an input. It has a `source`, or else `samples` that are to be the sites."""

    notes: tuple[str, ...] = ()
    """These sentences tell the user how the input was read."""
    integral: float | None = None
    """This is the density's integral before it is rescaled, where the input has a scale."""
    cube: Cube | None = None
    """This is the input's own grid, on which the potential is written back."""
    density: Density | None = field(default=None, repr=False)
    """This is the density that the build stage made from `source`. A reader leaves it empty."""
    samples: Samples | None = field(default=None, repr=False)
    """These are the input's own points, with their weights."""
    moved: tuple[int, ...] = (0, 0, 0)
    """Along each axis of a periodic `cube`, this many planes were moved to the far side."""
    packages: tuple[str, ...] = ()
    """These read the input, so their versions are stored with the run."""
    source: InputSource | None = field(default=None, repr=False)
    """This is what the input holds, before anything has been computed from it."""

    def noting(self, note: str) -> "Reading":
        """Return a copy with one more note."""
        return replace(self, notes=(*self.notes, note))
