"""Molden, fchk, wfn and wfx files. IOData reads them and mends each program's normalisation, and PySCF evaluates."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from scelab.density.molecule import gaussian_cloud
from scelab.errors import InputError, optional
from scelab.files.config import MarginalSection
from scelab.files.grids import plain_copy
from scelab.files.reading import Reading
from scelab.model.arrays import Array

MOST_MISSING = 1e-3
"""Electrons by which the integral may differ from the file's own count."""
ANGULAR = {0: 0.5 / math.sqrt(math.pi), 1: math.sqrt(0.75 / math.pi)}
"""What libcint multiplies Cartesian s and p functions by."""


def read(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    iodata, gto = (optional(name, "A wavefunction file") for name in ("iodata", "pyscf.gto"))
    if marginal.units or marginal.periodic is not None:
        raise InputError("A wavefunction file has its own units and no box. Remove `marginal.units` and `periodic`.")
    ending = path.name.lower().removesuffix(".gz").removesuffix(".input").rpartition(".")[2]
    remarks: list[str] = []
    with plain_copy(path, f"wavefunction.{ending}", remarks) as name:
        data = iodata.load_one(name)
        matrix, which = _density_matrix(path, data)
        molecule, functions = _in_pyscf(gto, data)
        matrix = functions.T @ matrix @ functions
    stated = float(data.mo.nelec if data.mo is not None else data.nelec)
    if abs(stated - round(stated)) > MOST_MISSING:
        raise InputError(f"The occupations in {path} sum to {stated:.5g}. Write a file with all occupied orbitals.")
    real = data.atnums > 0
    atoms = np.column_stack([data.atnums, data.atcorenums, data.atcoords])[real & (data.atcorenums > 0)]
    cloud = gaussian_cloud(molecule, matrix, atoms)
    integral = float(cloud.weights.sum())
    if not abs(integral - round(stated)) <= MOST_MISSING:
        raise InputError(
            f"The density of {path} integrates to {integral:.5g}, and the file has {round(stated)} electrons. Its "
            "orbitals are truncated or normalised in an unknown way. Write it again, or in another format."
        )
    notes = [f"Read {path.name}: {len(atoms)} atoms, {round(stated)} electrons, {which}."]
    notes += [f"IOData says: {remark}" for remark in remarks]
    if (lacking := atoms[:, 0].sum() - stated) > 1.5:
        notes.append(f"Warning: the atoms have {lacking:.0f} more protons than electrons. Is this a valence density?")
    return Reading(tuple(notes), integral, cloud=cloud, electrons=round(stated), coarsen=True)


def _density_matrix(path: Path, data: Any) -> tuple[Array, str]:
    if "post_scf_ao" in data.one_rdms:
        return data.one_rdms["post_scf_ao"], f"the correlated density ({data.lot or 'post-SCF'})"
    if data.mo is None or data.mo.kind == "generalized" or data.mo.occs is None or data.obasis is None:
        raise InputError(f"{path} has no occupied orbitals in a Gaussian basis. Write it again, with the orbitals.")
    fillings = data.mo.occs
    natural = np.abs(fillings - np.round(fillings)).max() > 1e-6
    which = "the density of its natural or fractionally filled orbitals" if natural else "the SCF density"
    return data.mo.coeffs * fillings @ data.mo.coeffs.T, which


def _in_pyscf(gto: Any, data: Any) -> tuple[Any, Array]:
    """A molecule of unnormalised Cartesian shells, and the file's basis functions as rows in terms of them."""
    from iodata.convert import HORTON2_CONVENTIONS, convert_conventions, iter_cart_alphabet
    from iodata.overlap_cartpure import tfs

    numbers, shells, blocks = [0.0] * gto.PTR_ENV_START + data.atcoords.ravel().tolist(), [], []
    for shell in data.obasis.shells:
        for order, kind, contraction in zip(shell.angmoms, shell.kinds, shell.coeffs.T, strict=True):
            exponents, size = shell.exponents, len(shell.exponents)
            norms = (2 * exponents / np.pi) ** 0.75 * (4 * exponents) ** (order / 2) / ANGULAR.get(int(order), 1)
            shells.append([shell.icenter, order, size, 1, 0, len(numbers), len(numbers) + size, 0])
            numbers += [*exponents, *(contraction * norms)]
            odd = [math.prod(math.prod(range(1, 2 * n, 2)) for n in powers) for powers in iter_cart_alphabet(order)]
            cartesian = np.diag(np.array(odd, float) ** -0.5)
            blocks.append(tfs[order] @ cartesian if kind == "p" else cartesian)
    if data.obasis.primitive_normalization != "L2":
        raise ValueError("its primitives are not normalised")
    order, signs = convert_conventions(data.obasis, HORTON2_CONVENTIONS)
    functions = np.empty_like(standard := scipy.linalg.block_diag(*blocks))
    functions[order] = signs[:, None] * standard
    molecule = gto.Mole(cart=True, verbose=0)
    molecule._atm = np.array([[0, gto.PTR_ENV_START + 3 * k, 1, 0, 0, 0] for k in range(data.natom)], np.int32)
    molecule._bas, molecule._env, molecule._built = np.array(shells, np.int32), np.array(numbers), True
    return molecule, functions
