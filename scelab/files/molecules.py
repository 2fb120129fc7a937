"""A config's `molecule`, through PySCF. Its text is parsed here, since PySCF would evaluate it as Python."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from scelab.density.molecule import molecular_cloud
from scelab.errors import InputError, optional
from scelab.files.config import MoleculeSection
from scelab.files.reading import BOHR_PER_ANGSTROM, Reading
from scelab.files.text import read_text
from scelab.machine import patiently, require_memory

Atom = tuple[str, list[float]]


def _atoms(section: MoleculeSection, folder: Path) -> list[Atom]:
    """In bohr."""
    lines = [line for line in re.split(r"[;\n]", section.atoms) if line.strip()]
    if section.file:
        count, _, *lines = [*read_text(folder / section.file, 2**22).strip().split("\n"), ""]
        lines = [" ".join(line.split()[:4]) for line in lines if line.strip()]
        if count.strip() != str(len(lines)):
            raise InputError(
                f"{section.file} starts with {count.strip()!r:.20} and has {len(lines)} lines of atoms. "
                "Give one geometry: the number of atoms, a comment line, then a line for each atom."
            )
    from pyscf.data.elements import ELEMENTS

    atoms, scale = [], BOHR_PER_ANGSTROM if section.units == "angstrom" else 1.0
    for line in lines:
        name, *numbers = line.replace(",", " ").split() or [""]
        label = re.fullmatch(r"(ghost[-_:]?|x-)?(?:([a-z]{1,2})\d*|(\d{1,2}))", name.lower())
        try:
            element = label and (label[2].title() if label[2] else ELEMENTS[int(label[3])])
            place = [scale * float(number) for number in numbers]
        except ValueError:
            element, place = None, []
        if (
            not label
            or element not in ELEMENTS[1:]
            or len(place) != 3
            or not max(map(abs, place)) < 1e4
            or any(map(math.isnan, place))
        ):
            raise InputError(f"`{line.strip():.60}` is not an atom. Write an element and x, y, z, as in `H 0 0 0.74`.")
        atoms.append((f"ghost-{element}" if label[1] else str(element), place))
    real = np.array([place for name, place in atoms if not name.startswith("ghost")])
    if not len(real):
        raise InputError("The molecule has no atoms. Give `molecule.atoms`, as in `H 0 0 0; H 0 0 0.74`.")
    if (np.linalg.norm(real[:, None] - real, axis=2) + np.eye(len(real))).min() < 0.1:
        raise InputError("Two atoms are less than 0.1 bohr apart. Check the geometry and `molecule.units`.")
    return atoms


def build(section: MoleculeSection, folder: Path) -> tuple[Any, list[str]]:
    """The PySCF molecule, and notes on how it was read."""
    gto = optional("pyscf.gto", "A `molecule`")
    atoms, name = _atoms(section, folder), section.basis
    elements = {symbol.removeprefix("ghost-") for symbol, _ in atoms}
    try:
        if not re.fullmatch(r"[\w+*(), -]{1,60}", name) or Path(name).exists():
            raise KeyError(name)
        with warnings.catch_warnings(action="ignore"):
            cores = {
                element: name for element in elements if gto.charge(element) > 36 and gto.basis.load_ecp(name, element)
            }
            molecule = gto.M(
                atom=atoms, unit="bohr", basis=name, ecp=cores, charge=section.charge, spin=None, verbose=0
            )
    except (KeyError, RuntimeError, OSError, ValueError, AssertionError):
        raise InputError(
            f"PySCF has no basis `{name:.60}` for {', '.join(sorted(elements))}. Name one of its own, such as cc-pvdz."
        ) from None
    count = molecule.nelectron
    if count < 2 or section.spin > count or (count - section.spin) % 2 or count + section.spin > 2 * molecule.nao:
        raise InputError(
            f"The molecule has {count} electrons in {molecule.nao} basis functions, and `spin` is {section.spin}. "
            "scelab needs two electrons or more, and `spin` counts the unpaired ones. Correct `charge` or `spin`."
        )
    molecule.spin = section.spin
    notes = [f"Read {len(atoms)} atoms in {section.units}: {count} electrons, {molecule.nao} functions of {name}."]
    if cores:
        notes.append(f"Warning: {name} replaces the core of {', '.join(cores)}, so this is a valence density.")
    return molecule, notes


def from_molecule(section: MoleculeSection, folder: Path) -> Reading:
    molecule, notes = build(section, folder)
    method = section.method or "hf"
    cloud, electrons = molecular_cloud(patiently(lambda: _calculated(molecule, method)), None)
    unrelaxed = ", unrelaxed" if method in ("mp2", "ccsd") else ""
    notes.append(f"The density is that of {'un' * (molecule.spin > 0)}restricted {method}{unrelaxed}.")
    return Reading(tuple(notes), cloud=cloud, electrons=electrons, coarsen=True)


def _calculated(molecule: Any, method: str) -> Any:
    from pyscf import cc, dft, fci, mp, scf

    correlated = {"mp2": mp.MP2, "ccsd": cc.CCSD, "fci": fci.FCI}
    if method == "fci":
        size = math.prod(math.comb(molecule.nao, count) for count in molecule.nelec)
        require_memory(200.0 * min(size, 10**100), "Full CI", "Use a smaller basis, or `method: ccsd`.")
    try:
        if method != "hf" and method not in correlated and not any(map(np.any, dft.libxc.parse_xc(method)[:1])):
            _ = dft.libxc.parse_xc(method)[1][0]
        field = scf.HF(molecule) if method == "hf" or method in correlated else dft.KS(molecule, xc=method)
        field.run(conv_tol=1e-10)
    except (KeyError, ValueError, IndexError, NotImplementedError, RuntimeError):
        raise InputError(f"PySCF cannot run `{method:.40}`. Give hf, mp2, ccsd, fci or a functional's name.") from None
    field = field if field.converged else field.newton().run()
    solved = correlated[method](field).run() if method in correlated and field.converged else field
    if not np.all(getattr(solved, "converged", True)):
        raise InputError(f"{method} did not converge. Check the geometry, `units`, `charge` and `spin`.")
    return solved
