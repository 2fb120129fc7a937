"""KS-SCE for a molecule in a Gaussian basis: the problem, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from scelab.errors import InputError, optional
from scelab.model.arrays import Array
from scelab.model.continuum import Continuum
from scelab.model.costs import Cost
from scelab.model.results import KohnSham, Progress, Status, relative_gap
from scelab.model.settings import Settings

LEAST_OVERLAP = 1e-8
"""The smallest eigenvalue of the overlap at which rounding still leaves the levels meaningful."""


@dataclass(frozen=True, eq=False)
class Molecule:
    """`mole` is a PySCF molecule, built from `description` alone so that a stored run can build it again."""

    description: Mapping[str, Any] = field(repr=False)
    mole: Any = field(repr=False)

    kind: ClassVar[str] = "molecule"
    cost: ClassVar[Cost] = Cost()

    @classmethod
    def of(cls, given: Any) -> "Molecule":
        if given.has_ecp() or given.nucmod:
            raise InputError("KS-SCE needs all the electrons and point nuclei. Use an all-electron basis.")
        if given.nelectron < 2 or given.spin > 1:
            raise InputError("KS-SCE needs two electrons or more, and fills its levels in pairs. Set `spin` to 0 or 1.")
        atoms = [[given.atom_symbol(atom), given.atom_coord(atom).tolist()] for atom in range(given.natm)]
        basis = {name: _plain(shells) for name, shells in given._basis.items()}
        problem = cls.described({"atoms": atoms, "basis": basis, "charge": int(given.charge), "cart": bool(given.cart)})
        if np.linalg.eigvalsh(problem.mole.intor("int1e_ovlp"))[0] < LEAST_OVERLAP:
            raise InputError("The basis is linearly dependent. Use fewer diffuse functions, or remove the ghost atoms.")
        return problem

    @classmethod
    def described(cls, description: Mapping[str, Any]) -> "Molecule":
        gto = optional("pyscf.gto", "A molecule")
        atoms = [(str(name), [float(x) for x in place]) for name, place in description["atoms"]]
        basis = {name: _plain(list(shells)) for name, shells in description["basis"].items()}
        options = {"charge": int(description["charge"]), "cart": bool(description["cart"]), "spin": None}
        return cls(description, gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options))

    @property
    def electrons(self) -> int:
        return int(self.mole.nelectron)


def _plain(numbers: Any) -> Any:
    """Nested lists of numbers alone. PySCF would take text for a file's name, or for Python."""
    if isinstance(numbers, list | tuple | np.ndarray):
        return [_plain(inner) for inner in numbers]
    return int(numbers) if isinstance(numbers, int | np.integer) else float(numbers)


@dataclass(frozen=True, eq=False, repr=False)
class MoleculeResult:
    """Bounds on the total energy in the basis, nuclear repulsion included.

    `orbitals` (functions, K) hold `kohn_sham.fillings`. `continuum` brackets V_ee for their density, and its potential
    also proves `lower_bound`.
    """

    problem: Molecule
    settings: Settings
    status: Status
    lower_bound: float
    upper_bound: float
    seconds: float
    orbitals: Array
    kohn_sham: KohnSham
    continuum: Continuum
    history: tuple[Progress, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def relative_gap(self) -> float | None:
        return relative_gap(self.lower_bound, self.upper_bound)

    @property
    def density_matrix(self) -> Array:
        return self.orbitals * self.kohn_sham.fillings @ self.orbitals.T

    @property
    def homo(self) -> float:
        return self.kohn_sham.homo

    @property
    def eigenvalues(self) -> Array:
        return self.kohn_sham.eigenvalues

    @property
    def fillings(self) -> Array:
        return self.kohn_sham.fillings

    @property
    def energy_terms(self) -> Mapping[str, float]:
        return self.kohn_sham.energy_terms

    def __repr__(self) -> str:
        return f"MoleculeResult(status={self.status}, lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"
