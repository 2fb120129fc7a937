"""From atoms and the names of bases to a PySCF molecule."""

import re
from dataclasses import dataclass
from typing import Any

from scelab.chemistry.bases import (
    CARTESIAN_BY_CONVENTION,
    KRYPTON,
    RELATIVISTIC,
    elements_by_basis,
    incomplete_copies,
    load_basis,
    plain_name,
    require_cores,
)
from scelab.chemistry.elements import GHOST, atomic_number
from scelab.chemistry.gaussians import kind_of_functions
from scelab.chemistry.molecules import without_core
from scelab.chemistry.threads import pyscf_threads
from scelab.errors import InputError, optional
from scelab.model.arrays import Array
from scelab.model.electrons import MOST_ELECTRONS, slots_for, tidied, vacancy_of


@dataclass(frozen=True, eq=False)
class MoleculeRecipe:
    """A molecule as a config describes it, before any basis has been loaded."""

    labels: list[str]
    """These are the atoms' elements. A ghost atom has `ghost-` before its element."""
    places: Array
    """These (A, 3) are the atoms' positions in bohr."""
    units: str
    """This is the unit in which the user gave the positions."""
    basis: str | dict[str, str]
    """This names one basis, or one for each element."""
    cartesian: bool | None
    """This says whether the functions are Cartesian. It is None if the config does not say."""
    charge: float
    """If this is not whole, the PySCF molecule has the next whole number of electrons."""
    spin: int
    """This is the number of unpaired electrons."""
    notes: tuple[str, ...] = ()
    """These tell the user how the geometry was read."""
    is_for_kohn_sham: bool = False
    """KS-SCE fills its levels in pairs, so it needs no `spin` for an odd electron."""


def assemble(recipe: MoleculeRecipe) -> tuple[Any, list[str]]:
    """Return the PySCF molecule, and notes on how it was read."""
    gto = optional("pyscf.gto", "A `molecule`")
    labels = recipe.labels
    notes = list(recipe.notes)
    bases = elements_by_basis(recipe.basis, {label.removeprefix(GHOST) for label in labels})
    shells = {}
    cores = {}
    for name, elements in bases.items():
        own_shells, own_cores = load_basis(name, elements)
        notes += incomplete_copies(name, own_shells)
        shells.update(own_shells)
        cores.update({element: core for element, core in own_cores.items() if element in labels})
    molecule = gto.M(
        atom=list(zip(labels, recipe.places, strict=True)),
        unit="bohr",
        basis={label: shells[label.removeprefix(GHOST)] for label in labels},
        ecp=cores,
        cart=bool(recipe.cartesian),
        spin=None,
        verbose=0,
    )
    notes += _notes_on_bases(molecule, bases, recipe)
    count = tidied(molecule.nelectron - recipe.charge)
    spin = recipe.spin
    if vacancy_of(count) or (recipe.is_for_kohn_sham and not spin):
        spin = _spin_near(spin, slots_for(count))
    _require_fillable(slots_for(count), spin, molecule.nao)
    molecule.charge = molecule.nelectron - slots_for(count)
    molecule.spin = spin
    named = " and ".join(
        name if len(bases) == 1 else f"{name} on {', '.join(sorted(elements))}"
        for name, elements in bases.items()
    )
    described = (
        f"Read {len(labels)} atoms in {recipe.units}: {count:.12g} electrons, {molecule.nao}"
        f" functions of {named} ({kind_of_functions(molecule)}), charge {recipe.charge}"
        + ("." if vacancy_of(count) else f", multiplicity {spin + 1}.")
    )
    if cores:
        replaced = sum(map(molecule.atom_nelec_core, range(molecule.natm)))
        with_cores = " and ".join(name for name, elements in bases.items() if elements & set(cores))
        notes.append(
            f"Warning: {with_cores} comes with a core potential for {', '.join(sorted(cores))}. It"
            f" stands in for {replaced} electrons, and the density is that of the {count} explicit"
            " ones."
        )
    return molecule, [described, *notes]


def _spin_near(spin: int, electrons: int) -> int:
    """Return the `spin` if so many electrons can have it, and otherwise the lowest beside it."""
    return spin if (electrons - spin) % 2 == 0 else abs(spin - 1)


def without_one_electron(molecule: Any, spin: int) -> Any:
    """Return a copy of a molecule that lacks an electron, with a spin at or beside this one."""
    ion = molecule.copy()
    ion.charge += 1
    ion.spin = _spin_near(spin, molecule.nelectron - 1)
    return ion


def _require_fillable(count: int, spin: int, functions: int) -> None:
    """Refuse a count of electrons that cannot have this spin in so many basis functions."""
    if count < 1 or spin > count or (count - spin) % 2 or count + spin > 2 * functions:
        raise InputError(
            f"The molecule has {count} electrons in {functions} basis functions, and `spin` is"
            f" {spin}. scelab needs more than zero electrons, and `spin` counts the unpaired"
            " ones, which is one less than the `multiplicity`. Correct `charge` or `spin`."
        )
    if count > MOST_ELECTRONS:
        raise InputError(
            f"The molecule has {count} electrons, and the limit is {MOST_ELECTRONS}. Take a part"
            " of it."
        )


def _notes_on_bases(molecule: Any, bases: dict[str, set[str]], recipe: MoleculeRecipe) -> list[str]:
    """Refuse a basis that cannot hold its electrons, and note where one is used against its
    convention.
    """
    with pyscf_threads():
        coreless = without_core(molecule)
    shells = range(molecule.nbas)
    with_d = {
        molecule.atom_pure_symbol(molecule.bas_atom(shell))
        for shell in shells
        if molecule.bas_angular(shell) > 1
    }
    notes = []
    for name, elements in bases.items():
        if not re.fullmatch(RELATIVISTIC, plain_name(name)):
            require_cores(name, [element for element in coreless if element in elements])
        elif max(map(atomic_number, elements)) > KRYPTON:
            notes.append(
                f"Warning: {name} is contracted for a relativistic Hamiltonian, and scelab's is not"
                " one."
            )
        if (
            recipe.cartesian is None
            and elements & with_d
            and re.fullmatch(CARTESIAN_BY_CONVENTION, plain_name(name))
        ):
            notes.append(
                f"The d functions of {name} are spherical here, and Cartesian in Gaussian and"
                " GAMESS. For their numbers, set `molecule.cartesian: true`."
            )
    return notes
