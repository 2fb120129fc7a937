"""What a reader hands on."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.constants import physical_constants

from scelab.model.arrays import Array
from scelab.model.density import Density, Samples

BOHR_PER_ANGSTROM = 1e-10 / physical_constants["Bohr radius"][0]


@dataclass(frozen=True, eq=False)
class Cube:
    """In bohr: `origin` (3), the rows of `voxel` (3, 3), `atoms` as rows of number, charge, x, y,
    z, and `values`.
    """

    origin: Array
    voxel: Array
    atoms: Array
    values: Array

    @property
    def points(self) -> Array:
        return self.origin + np.indices(self.values.shape).reshape(3, -1).T @ self.voxel

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.voxel)))


@dataclass(frozen=True, eq=False)
class Reading:
    """What was found in the input: `notes` for the user, and the density's `integral` before
    rescaling.

    `cube` is the input's own grid. Along each of its axes, the first `moved` planes were moved to
    the far side. There is a `density` unless the input's own points, its `samples`, are to be the
    sites.
    """

    notes: tuple[str, ...] = ()
    integral: float | None = None
    cube: Cube | None = None
    density: Density | None = field(default=None, repr=False)
    samples: Samples | None = field(default=None, repr=False)
    moved: tuple[int, ...] = (0, 0, 0)
    packages: tuple[str, ...] = ()
    """These read the input, so their versions are stored with the run."""

    def noting(self, note: str) -> "Reading":
        return replace(self, notes=(*self.notes, note))
