"""The Kohn-Sham levels and orbitals of a run that has kinetic energy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scelab.model.arrays import Array

OCCUPIED = 0.01
"""A level that holds fewer electrons than this counts as empty."""


@dataclass(frozen=True, eq=False)
class KohnSham:
    """The M Kohn-Sham levels in the potential u - `constant`, which vanishes at infinity."""

    eigenvalues: Array
    """These (M) are the levels in hartree, in rising order."""
    fillings: Array
    """These (M) are the numbers of electrons in the levels."""
    energy_terms: Mapping[str, float]
    """These are the terms of the upper bound's energy, in hartree and by name."""
    constant: float
    """This estimates the value of u at infinity, in hartree."""
    orbitals: Array
    """Each column is an orbital, on the sites or in a molecule's atomic orbitals."""

    @property
    def homo(self) -> float:
        """This is the highest level that holds electrons.

        Far from convergence the orbitals may lie in none of the lowest levels. Then it is NaN.
        """
        occupied = self.eigenvalues[self.fillings > OCCUPIED]
        return float(occupied.max()) if len(occupied) else math.nan

    @property
    def density_matrix(self) -> Array:
        """This is the density matrix of the filled orbitals, summed over spin."""
        return self.orbitals * self.fillings @ self.orbitals.T
