"""A molecule's standard orientation, which is the same wherever and however the molecule lies.

An SCF with several minima is sensitive to the axes, through its choice among degenerate orbitals
and through a functional's grid. In the standard orientation, every placement is one calculation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from scelab.model.arrays import Array

SAME_LENGTH = 1e-4
"""Lengths in bohr that differ by less than this are taken as equal by symmetry."""
DECIMALS = 9
"""Standard coordinates are rounded to these decimals of a bohr, to remove a rotation's rounding."""
FITTING_POINTS = 200
"""The rotation of a shell's functions is fitted to their values at this many points."""


class Placement(NamedTuple):
    """A copy of a molecule in its standard orientation, and the way back from it."""

    molecule: Any
    to_given: Array
    """Takes orbital coefficients in the copy's basis to those in the given molecule's, (n, n)."""


def standard_placement(molecule: Any) -> Placement:
    """Return a PySCF molecule centred, rotated or reflected, and with its atoms sorted."""
    symbols = [molecule.atom_symbol(atom) for atom in range(molecule.natm)]
    centred = molecule.atom_coords() - molecule.atom_coords().mean(axis=0)
    axes = _standard_axes(centred, kinds=np.unique(symbols, return_inverse=True)[1])
    # Adding zero turns -0.0 into 0.0.
    places = np.round(centred @ axes.T, DECIMALS) + 0.0
    ranks = np.round(places / SAME_LENGTH)
    order = sorted(range(molecule.natm), key=lambda atom: (symbols[atom], *ranks[atom]))
    standard = molecule.copy()
    standard.build(atom=[(symbols[atom], places[atom]) for atom in order], unit="bohr")
    ranges = molecule.aoslice_by_atom()[:, 2:]
    functions = np.concatenate([np.arange(*ranges[atom]) for atom in order])
    return Placement(standard, _basis_rotation(molecule, axes)[:, functions])


def _standard_axes(centred: Array, kinds: Array) -> Array:
    """Return the rows x, y and z of an orthonormal frame that moves with the atoms.

    z points to the atom that is farthest from the centre, x to the one farthest from that axis, and
    y to the one farthest from their plane. Ties go by the atom's kind, then by its surroundings.
    """
    surroundings = cdist(centred, centred) @ np.sqrt(2.0 + kinds)
    axes = np.empty((0, 3))
    for _ in range(3):
        complement = np.eye(3) - axes.T @ axes
        offsets = centred @ complement
        lengths = np.linalg.norm(offsets, axis=1)
        if lengths.max() > SAME_LENGTH:
            axis = offsets[_greatest([lengths, kinds, surroundings, *(axes @ centred.T)])]
        else:
            # The atoms leave this direction open, so it follows the given z, x or y.
            spare = complement[[2, 0, 1]]
            axis = spare[_greatest([np.linalg.norm(spare, axis=1)])]
        axes = np.vstack([axes, axis / np.linalg.norm(axis)])
    return axes[[1, 2, 0]]


def _greatest(keys: list[Array]) -> int:
    """Return the index at which the first key is greatest, with near ties left to the next keys."""
    tied = np.arange(len(keys[0]))
    for key in keys:
        tied = tied[key[tied] > key[tied].max() - SAME_LENGTH]
    return int(tied[0])


def _basis_rotation(molecule: Any, axes: Array) -> Array:
    """Return the matrix whose columns expand the basis functions along `axes` in the given ones."""
    orders = [
        molecule.bas_angular(shell)
        for shell in range(molecule.nbas)
        for _ in range(molecule.bas_nctr(shell))
    ]
    blocks = {order: _shell_rotation(order, molecule.cart, axes) for order in set(orders)}
    return block_diag(*(blocks[order] for order in orders))


def _shell_rotation(order: int, cartesian: bool, axes: Array) -> Array:
    """Return that matrix for one shell of this angular momentum.

    The fit is exact. PySCF's own rotation has no reflections, and loses digits in Euler's angles.
    """
    from pyscf import gto

    shell = gto.M(atom="He", basis=[[order, [0.1, 1.0]]], cart=cartesian, verbose=0)
    points = np.random.default_rng(0).standard_normal((FITTING_POINTS, 3))
    given = shell.eval_gto("GTOval", points)
    rotated = shell.eval_gto("GTOval", points @ axes.T)
    return np.linalg.lstsq(given, rotated, rcond=None)[0]
