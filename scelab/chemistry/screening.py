"""Leave out the Gaussians that are negligible on a block of points that lie together."""

from typing import Any

import numpy as np

from scelab.model.arrays import Array, squared_norms


class Screen:
    """The shells of a PySCF molecule, each of which reaches until it is exp(-`exponent`)."""

    def __init__(self, molecule: Any, exponent: float) -> None:
        """Work out how far each shell reaches."""
        self.molecule = molecule
        shells = range(molecule.nbas)
        self._places = np.array([molecule.bas_coord(shell) for shell in shells])
        self._sizes = np.diff(molecule.ao_loc)
        self._reaches = exponent / np.array([molecule.bas_exp(shell).min() for shell in shells])

    def evaluated(self, name: str, points: Array) -> tuple[Array, Array]:
        """Return PySCF's `eval_gto` of the functions that reach the points, and their numbers."""
        nearest = self._places.clip(points.min(axis=0), points.max(axis=0))
        distances = squared_norms(self._places - nearest)
        near = distances < self._reaches
        near[np.argmin(distances / self._reaches)] = True  # PySCF needs at least one.
        some = self.molecule.copy(deep=False)
        some._bas = self.molecule._bas[near]
        return some.eval_gto(name, points), np.flatnonzero(near.repeat(self._sizes))
