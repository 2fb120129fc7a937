"""Molden, fchk, wfn and wfx files. IOData reads them and mends each program's normalisation, and PySCF evaluates."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from scelab.core.arrays import Array
from scelab.density.gaussians import dipole_of, gaussian_density, natural_occupations
from scelab.errors import InputError, optional
from scelab.files.config import MarginalSection
from scelab.files.grids import plain_copy
from scelab.files.molden import PERIODIC, plain_molden
from scelab.files.reading import Reading
from scelab.files.text import read_text, with_plain_numbers
from scelab.runtime.threads import pyscf_threads

MOST_MISSING = 1e-3
"""Electrons, in each hundred, by which tr(PS) may differ from the file's own count. Its digits are rounded."""
ANGULAR = {0: 0.5 / math.sqrt(math.pi), 1: math.sqrt(0.75 / math.pi)}
"""What libcint multiplies Cartesian s and p functions by."""


def from_molden(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    optional("iodata", "A wavefunction file")
    return _read(path, plain_molden(path, read_text(path)), "molden", marginal, electrons)


def from_wfn(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    return _read(path, read_text(path), "wfn", marginal, electrons)


def from_wfx(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """IOData takes no text between the sections, and no section inside another."""
    sections = [match[0] for match in re.finditer(r"(?ms)^ *<([^/>\n][^>\n]*)>.*?^ *</\1>", read_text(path))]
    if any(re.match(r"(?i) *<(number of )?translation vectors>\s*(?!0\s*<)\S", section) for section in sections):
        raise InputError(f"{path} {PERIODIC}")
    kept = [section for section in sections if "(EDF)>" not in section]
    text = re.sub(r"\n\s*\n", "\n", with_plain_numbers("\n".join(kept)))
    reading = _read(path, re.sub(r"(?s)<Title>.*?</Title>", "<Title>\n-\n</Title>", text), "wfx", marginal, electrons)
    left_out = "Warning: the file's core functions (EDF) were left out, so this is the density of its orbitals alone."
    return reading.noting(left_out) if len(kept) < len(sections) else reading


def from_fchk(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """IOData knows the densities of only four methods, so the chosen one is given to it under one of their names."""
    text = with_plain_numbers(read_text(path))
    if re.search(r"(?im)^Translation vectors", text):
        raise InputError(f"{path} {PERIODIC}")
    heading = r"(?m)^Total (.+?) Density +(?=R +N=)"
    methods = [method for method in re.findall(heading, text) if method != "SCF"]
    # A later method is a better one, but a first-order density only stands in for the full one.
    chosen = max(reversed(methods), key=lambda method: not re.search(r"Rho\(1\)|Order", method), default=None)
    text = re.sub(heading, lambda found: ("Total CC Density" if found[1] == chosen else "Unused").ljust(43), text)
    return _read(path, text, "fchk", marginal, electrons, chosen)


def _read(
    path: Path, text: str, kind: str, marginal: MarginalSection, electrons: int | None, correlated: str | None = None
) -> Reading:
    iodata, gto = (optional(name, "A wavefunction file") for name in ("iodata", "pyscf.gto"))
    if marginal.units or marginal.periodic is not None:
        raise InputError("A wavefunction file has its own units and no box. Remove `marginal.units` and `periodic`.")
    remarks: list[str] = []
    with plain_copy(path, text, kind, remarks) as name:
        data = iodata.load_one(name)
        matrix, which = _density_matrix(path, data, correlated)
        molecule, functions = _in_pyscf(gto, data)
        matrix, stated = functions.T @ matrix @ functions, float(data.mo.nelec)
    atoms = np.column_stack([data.atnums, data.atcorenums, data.atcoords])[(data.atnums > 0) & (data.atcorenums > 0)]
    if not (len(atoms) and np.isfinite([*matrix.ravel(), *molecule._env, stated]).all()):
        raise InputError(f"{path} has no nuclei, or numbers that are not finite. Write it again.")
    if not abs(stated - round(stated)) < MOST_MISSING < stated:
        raise InputError(f"The occupations in {path} sum to {stated:.5g}. Write a file with all occupied orbitals.")
    with pyscf_threads():
        count, protons, overlap = round(stated), round(atoms[:, 1].sum()), molecule.intor("int1e_ovlp")
        if not abs((integral := float(np.sum(matrix * overlap))) - count) <= MOST_MISSING * max(1, count / 100):
            raise InputError(
                f"The density of {path} integrates to {integral:.6g}, and the file has {count} electrons. Its "
                "orbitals are truncated or normalised in an unknown way. Write it again, or in another format."
            )
        notes = [f"IOData says: {remark}" for remark in remarks]
        fullest = natural_occupations(matrix, overlap, f"Write {path} again, by a method that suits the molecule.")[-1]
        if fullest < 1 + MOST_MISSING and count != protons and kind != "fchk":
            spins = _spins_meant(path, count, protons, electrons)
            matrix, count, integral = spins * matrix, spins * count, spins * integral
            meant = "was doubled, as for a closed shell" if spins == 2 else "was taken as the whole density"
            notes.append(f"Warning: the file holds the orbitals of one spin only. Their density {meant}.")
        if (lacking := round(atoms[:, 0].sum()) - count) > 1:
            notes.append(f"Warning: the atoms have {lacking} more protons than electrons. Is this a valence density?")
        state = f"charge {protons - count}, dipole {dipole_of(molecule, matrix, atoms):.3f} debye"
        notes.insert(0, f"Read {path.name} as {kind}: {len(atoms)} atoms, {count} electrons, {state}; {which}.")
        return Reading(tuple(notes), integral, density=gaussian_density(molecule, matrix, atoms))


def _spins_meant(path: Path, count: int, protons: int, electrons: int | None) -> int:
    """For orbitals that hold one electron each, only the config can say whether the other spin is the same."""
    if electrons not in (count, 2 * count):
        raise InputError(
            f"{path} holds the orbitals of one spin only: {count} electrons with occupations of 1, for {protons} "
            f"protons. If it is a closed shell, as Q-Chem writes them, set `electrons` to {2 * count}. To take "
            f"this spin alone, set it to {count}. Otherwise write the file again, with both spins."
        )
    return 1 if electrons == count else 2


def _density_matrix(path: Path, data: Any, correlated: str | None) -> tuple[Array, str]:
    if correlated:
        excited = ", which after CIS or TD-DFT is an excited state's" if correlated.startswith("CI") else ""
        return data.one_rdms["post_scf_ao"], f"the correlated density, `Total {correlated} Density`{excited}"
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
