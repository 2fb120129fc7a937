"""The cores that a density leaves out, where its file lists the full nuclear charges.

xtb writes such files, and so do several programs for atoms with a core potential.
"""

from typing import Any

import numpy as np

from scelab.chemistry.gaussians import density_function
from scelab.model.arrays import Array

LEAST_CORE_DENSITY = 0.1
"""A nucleus has its 1s shell if the density there is above this share of 2 Z^3 / pi.

Even STO-2G reaches 0.3.
"""
CORE_SIZES = np.array([2, 10, 18, 28, 36, 46, 54, 60, 68, 78])
"""The numbers of electrons in closed inner shells, with and without the d and f shells."""
LANTHANIDES = range(58, 72)
"""The cores of these may hold any part of the 4f shell, so only two kinds are recognised."""
SMALL_LANTHANIDE_CORE = 28
LANTHANIDE_VALENCE = 3
"""The electrons that xtb leaves to a lanthanide, in a basis with no f functions."""
LARGEST_ATOMIC_CHARGE = 3.0
"""A core is accepted only if it leaves its atom a Mulliken charge smaller than this."""


def lacks_core(molecule: Any, matrix: Array, atoms: Array) -> Array:
    """Say for each of the `atoms` (A, 5) whether it is beyond helium and has no 1s shell."""
    numbers = atoms[:, 0]
    at_nuclei = density_function(molecule, matrix)(atoms[:, 2:])
    return (numbers > CORE_SIZES[0]) & (at_nuclei < LEAST_CORE_DENSITY * 2 * numbers**3 / np.pi)


def valence_charges(molecule: Any, matrix: Array, overlap: Array, atoms: Array) -> Array:
    """Return the charge (A) of each of the `atoms` (A, 5), less any core that the density lacks.

    A core is the one that brings the atom's Mulliken charge nearest to zero.
    """
    charges = atoms[:, 1].copy()
    populations = np.sum(matrix * overlap, axis=1)
    shells = range(molecule.nbas)
    places = np.array([molecule.bas_coord(shell) for shell in shells])
    orders = np.array([molecule.bas_angular(shell) for shell in shells])
    for atom in np.flatnonzero(lacks_core(molecule, matrix, atoms) & (charges == atoms[:, 0])):
        number = int(atoms[atom, 0])
        is_own = (places == atoms[atom, 2:]).all(axis=1)
        missing = number - populations[is_own.repeat(np.diff(molecule.ao_loc))].sum()
        sizes = CORE_SIZES[number > CORE_SIZES]
        if number in LANTHANIDES:
            has_f = (orders[is_own] >= 3).any()
            sizes = np.array([SMALL_LANTHANIDE_CORE if has_f else number - LANTHANIDE_VALENCE])
        core = sizes[np.argmin(np.abs(sizes - missing))]
        if abs(core - missing) < LARGEST_ATOMIC_CHARGE:
            charges[atom] -= core
    return charges
