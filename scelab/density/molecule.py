"""Densities from PySCF."""

from typing import Any

import numpy as np

from scelab.density.quadrature import trimmed
from scelab.errors import InputError
from scelab.machine import row_blocks
from scelab.model.cloud import Cloud

POINTS_IN_ALL = 600_000


def molecular_cloud(source: Any, density_matrix: Any | None) -> tuple[Cloud, int]:
    """The density on a fine, unpruned Becke grid, and the number of electrons."""
    try:
        from pyscf import dft, gto
    except ImportError:
        raise InputError("PySCF is not installed. Install scelab's [pyscf] extra.") from None
    molecule = getattr(source, "mol", source)
    if not isinstance(molecule, gto.Mole) or hasattr(molecule, "lattice_vectors"):
        raise InputError(
            "Give a PySCF mean-field object, or a molecule with a density matrix. Periodic cells are not supported."
        )
    if density_matrix is None:
        if not getattr(source, "converged", False):
            raise InputError("There is no converged density. Run the mean-field calculation, or pass a density matrix.")
        density_matrix = source.make_rdm1()
    matrix = np.asarray(density_matrix).real
    matrix = matrix.sum(axis=0) if matrix.ndim == 3 else matrix
    if matrix.shape != (molecule.nao, molecule.nao):
        raise InputError(f"The density matrix has shape {matrix.shape}. Give it in the {molecule.nao} atomic orbitals.")
    count = float(np.sum(matrix * molecule.intor("int1e_ovlp")))
    if not abs(count - molecule.nelectron) < 0.01 * molecule.nelectron:
        raise InputError(
            f"The density matrix holds {count:.4g} electrons and the molecule {molecule.nelectron}. "
            "Give the total density matrix, in the atomic-orbital basis."
        )
    grids = dft.gen_grid.Grids(molecule)
    grids.prune, grids.atom_grid = None, (200, 1202) if molecule.natm * 240_000 < POINTS_IN_ALL else (100, 590)
    grids.build()
    density = np.concatenate(
        [
            dft.numint.eval_rho(molecule, dft.numint.eval_ao(molecule, grids.coords[rows]), matrix)
            for rows in row_blocks(len(grids.coords), molecule.nao)
        ]
    )
    return trimmed(Cloud(grids.coords, np.maximum(density * grids.weights, 0))), int(molecule.nelectron)
