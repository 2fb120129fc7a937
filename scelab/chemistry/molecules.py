"""The KS-SCE problem of a molecule in a Gaussian basis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from scelab.chemistry.elements import nuclear_charge
from scelab.chemistry.gaussians import overlap_of
from scelab.chemistry.limits import KOHN_SHAM_LIMIT, require_basis_within
from scelab.chemistry.threads import pyscf_threads
from scelab.errors import InputError, optional
from scelab.model.costs import Cost
from scelab.model.electrons import checked_electrons, vacancy_of
from scelab.model.settings import Settings

LEAST_OVERLAP = 1e-8
"""With an eigenvalue of the overlap below this, rounding makes the levels meaningless."""
LEAST_CORE_BINDING = 0.8
"""A basis holds a core if it binds one electron to the bare nucleus by this share of Z^2 / 2.

PySCF's all-electron bases reach over 0.9, unless they are contracted for relativity. Its valence
bases reach at most 0.76, lanthanides aside.
"""


@dataclass(frozen=True, eq=False)
class Molecule:
    """The problem of finding a molecule's KS-SCE total energy in its basis."""

    description: Mapping[str, Any] = field(repr=False)
    """This has the atoms, the basis and the charge as plain values, which a run stores."""
    mole: Any = field(repr=False)
    """This PySCF molecule is built from `description` alone, as a stored run builds it again."""

    bounds_for: ClassVar[str] = "molecule"
    on_sites: ClassVar[None] = None
    cost: ClassVar[Cost] = Cost()
    dimension: ClassVar[int] = 3
    capacity: ClassVar[int] = 2
    """An orbital holds this many electrons."""

    @classmethod
    @pyscf_threads()
    def of(cls, given: Any, electrons: float | None = None) -> "Molecule":
        """Return the problem for a PySCF molecule, or refuse one that KS-SCE cannot treat.

        A number of `electrons`, which need not be whole, takes the place of the molecule's own.
        """
        require_basis_within(KOHN_SHAM_LIMIT, given)
        if given.has_ecp() or given.nucmod or without_core(given):
            raise InputError(
                "KS-SCE needs all the electrons and point nuclei, and cannot treat a core potential"
                " or a basis that is made for one. Use an all-electron basis, such as cc-pvdz."
            )
        count = checked_electrons(given.nelectron if electrons is None else electrons)
        if count > cls.capacity * given.nao:
            raise InputError(
                f"The molecule has {count} electrons in {given.nao} basis functions. Give fewer"
                " electrons, or a larger basis."
            )
        if abs(given.spin) > 1:
            raise InputError("KS-SCE fills its levels in pairs. Set `spin` to 0 or 1.")
        atoms = [
            [given.atom_symbol(atom), given.atom_coord(atom).tolist()] for atom in range(given.natm)
        ]
        basis = {name: _plain(shells) for name, shells in given._basis.items()}
        # `nelectron` and `nelec` can be set directly, and then `charge` no longer tells the truth.
        charge = round(float(given.atom_charges().sum())) - count
        described = {"atoms": atoms, "basis": basis, "charge": charge, "cart": bool(given.cart)}
        if vacancy_of(count):  # The charge would give it back only up to rounding.
            described["electrons"] = count
        problem = cls.described(described)
        _require_same_hamiltonian(given, problem.mole)
        if np.linalg.eigvalsh(problem.mole.intor("int1e_ovlp"))[0] < LEAST_OVERLAP:
            raise InputError(
                "The basis is linearly dependent. Use fewer diffuse functions, or remove the ghost"
                " atoms."
            )
        return problem

    @classmethod
    def described(cls, description: Mapping[str, Any]) -> "Molecule":
        """Return the problem that a stored `description` stands for."""
        gto = optional("pyscf.gto", "A molecule")
        atoms = [(str(name), [float(x) for x in place]) for name, place in description["atoms"]]
        basis = {name: _plain(list(shells)) for name, shells in description["basis"].items()}
        options = {
            "charge": math.floor(description["charge"]),
            "cart": bool(description["cart"]),
            "spin": None,
        }
        return cls(description, gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options))

    def as_asked(self, settings: Settings) -> "Molecule":
        """Return this problem, or refuse settings that name a method for sites."""
        settings.require_no_method("KS-SCE for a molecule")
        return self

    @property
    def electrons(self) -> float:
        """This is the number of electrons. If it is not whole, `mole` has the next that is."""
        nuclear_charge = int(self.mole.atom_charges().sum())
        return self.description.get("electrons", nuclear_charge - self.description["charge"])


def _require_same_hamiltonian(given: Any, rebuilt: Any) -> None:
    """Refuse a molecule with a setting that its stored description would lose."""

    def same(integral: str) -> bool:
        """Say whether both molecules have the same matrix of this one-electron integral."""
        theirs = given.intor(integral)
        ours = rebuilt.intor(integral)
        return bool(theirs.shape == ours.shape and np.allclose(theirs, ours, rtol=1e-9, atol=1e-10))

    if given.omega:
        lost = "a range-separated repulsion (`omega`)"
    elif not same("int1e_ovlp"):
        lost = "basis functions that were changed after it was built"
    elif not same("int1e_nuc"):
        lost = "fractional nuclear charges, or nuclei of finite size"
    elif not np.isclose(
        getattr(given, "enuc", given.energy_nuc()), rebuilt.energy_nuc(), rtol=1e-9
    ):
        lost = "a nuclear repulsion of its own (`enuc`)"
    else:
        return
    raise InputError(
        f"The molecule has {lost}, which KS-SCE cannot keep. Build it again without that."
    )


def without_core(molecule: Any) -> list[str]:
    """Return the elements that have all their electrons, in a basis that cannot hold a 1s shell."""
    one_of_each = {molecule.atom_symbol(atom): atom for atom in range(molecule.natm)}
    lacking = []
    for label, atom in one_of_each.items():
        element = molecule.atom_pure_symbol(atom)
        charge = molecule.atom_charge(atom)
        shells = molecule._basis.get(label) or molecule._basis.get(element)
        has_core = charge > 2 and charge == nuclear_charge(element)
        if has_core and shells and _binding(element, shells) < LEAST_CORE_BINDING * charge**2 / 2:
            lacking.append(element)
    return lacking


def _binding(element: str, shells: Any) -> float:
    """Return the energy, in hartree, with which the shells bind one electron to a bare nucleus."""
    gto = optional("pyscf.gto", "A molecule")
    ion = gto.M(atom=element, basis={element: shells}, spin=None, verbose=0)
    strengths, axes = np.linalg.eigh(overlap_of(ion))
    independent = strengths > LEAST_OVERLAP
    functions = axes[:, independent] / np.sqrt(strengths[independent])
    core = ion.intor("int1e_kin") + ion.intor("int1e_nuc")
    return -float(np.linalg.eigvalsh(functions.T @ core @ functions)[0])


def _plain(numbers: Any) -> Any:
    """Return nested lists that hold numbers alone.

    PySCF would take text for a file's name, or for Python.
    """
    if isinstance(numbers, list | tuple | np.ndarray):
        return [_plain(inner) for inner in numbers]
    return int(numbers) if isinstance(numbers, int | np.integer) else float(numbers)
