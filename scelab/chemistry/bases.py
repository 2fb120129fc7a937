"""A basis by its name in PySCF, with the core potential that it is made for."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from scelab.chemistry.elements import element_of
from scelab.errors import InputError

CORE_POTENTIALS = {
    r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfd",
    r"(?:aug)?ccp(?:wc)?v(.)zpp": r"ccpv\1zpp",
    r"def2mtzvpp?": "def2svp",
    r"qavgvszps": "ecpqvszp",
}
"""PySCF keeps the potentials of these families under another name.

Names are as it spells them, without dashes.
"""
REFUSED = {
    r".*(fit|ri|etb)|weigend|demon|ahlrichs|sapgrasp.*": (
        "is an auxiliary set, which is not made for orbitals"
    ),
    r".*gth.*": "is made for GTH pseudopotentials, which depend on the functional",
}
"""These families of bases are refused, each for its reason."""
VALENCE_BEYOND_KRYPTON = r"(ma)?def2.*|pob.*"
"""These families need a core potential beyond krypton.

Their lanthanide sets are nearly tight enough to pass for all-electron ones.
"""
RELATIVISTIC = r"ano(rcc)?|.*dk[h3]?"
"""These families are contracted for a relativistic Hamiltonian."""
KRYPTON = 36
"""This is krypton's atomic number."""
AUGMENTED = r"(?:ma|aug|jun|jul|may|apr)(.+)"
"""Such a basis adds diffuse functions to the one that the rest of its name stands for."""
CARTESIAN_BY_CONVENTION = r"[346]\d1(?!1).*"
"""Gaussian and GAMESS take the d functions of these Pople sets as Cartesian."""


def plain_name(name: str) -> str:
    """Return a basis's name in lower case, without separators or the prefix for
    uncontracting it.
    """
    return re.sub(r"[-_ ]", "", name.lower()).removeprefix("unc")


def elements_by_basis(basis: str | dict[str, str], elements: set[str]) -> dict[str, set[str]]:
    """Return the elements that each named basis is for."""
    if isinstance(basis, str):
        return {basis: elements}
    names: dict[str, str] = {}
    for key, name in basis.items():
        element = key if key == "default" else element_of(key)
        if not element or not re.fullmatch(r"[A-Za-z]+|\d+", key) or element in names:
            raise InputError(
                f"`molecule.basis` has the key `{key:.20}`. Give each element once, by its symbol,"
                " or `default`."
            )
        names[element] = name
    if "default" not in names and (lacking := sorted(elements - set(names))):
        raise InputError(
            f"`molecule.basis` names no basis for {', '.join(lacking)}. Add one, or a `default`."
        )
    grouped: dict[str, set[str]] = {}
    for element in sorted(elements):
        grouped.setdefault(names.get(element) or names["default"], set()).add(element)
    return grouped


def incomplete_copies(name: str, shells: dict[str, Any]) -> list[str]:
    """Warn of elements for which PySCF's copy of an augmented basis lacks functions of
    its parent.
    """
    match = re.fullmatch(AUGMENTED, plain_name(name))
    warnings_found = []
    for element in sorted(shells) if match else ():
        parent = match and _looked_up(_shells, match[1], element)
        if parent and (
            missing := _functions_by_order(parent) - _functions_by_order(shells[element])
        ):
            letters = " and ".join("spdfghiklm"[order] for order in sorted(missing))
            warnings_found.append(
                f"Warning: PySCF's copy of {name} lacks {letters} functions on {element} that its"
                " parent basis has. Other programs will give other numbers."
            )
    return warnings_found


def _functions_by_order(shells: Any) -> Counter[int]:
    """Count the radial functions of each angular momentum, in PySCF's form of a basis."""
    counts: Counter[int] = Counter()
    for order, *primitives in shells:
        counts[order] += len(primitives[-1]) - 1
    return counts


def load_basis(name: str, elements: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return each element's shells in the named basis, and the core potential of each that has one.

    A basis that is unknown, incomplete or not made for orbitals is refused.
    """
    from pyscf import gto

    plain = potential = plain_name(name)
    for family, reason in REFUSED.items():
        if re.fullmatch(family, plain):
            raise InputError(
                f"The basis `{name:.60}` {reason}. Use one such as cc-pvdz or ccecp-cc-pvdz."
            )
    for family, known_as in CORE_POTENTIALS.items():
        if match := re.fullmatch(family, plain):
            potential = match.expand(known_as)
    shells = {element: _looked_up(_shells, name, element) for element in elements}
    if lacking := sorted(element for element in elements if not shells[element]):
        raise InputError(
            f"PySCF has no basis `{name:.60}` for {', '.join(lacking)}. Name one of its own, such"
            " as def2-svp."
        )
    found = {element: _looked_up(gto.basis.load_ecp, potential, element) for element in elements}
    cores = {element: core for element, core in found.items() if core}
    if re.fullmatch(VALENCE_BEYOND_KRYPTON, plain):
        require_cores(
            name, [element for element in elements - set(cores) if gto.charge(element) > KRYPTON]
        )
    return shells, cores


def require_cores(name: str, lacking: list[str]) -> None:
    """Refuse a basis if some elements are `lacking` the core potential that it is made for."""
    if lacking:
        raise InputError(
            f"The basis `{name:.60}` is made for a core potential on {', '.join(sorted(lacking))},"
            " and PySCF has none to go with it. Use an all-electron basis, or one with its own"
            " potential, such as def2-svp."
        )


def _shells(name: str, element: str) -> Any:
    """Return an element's shells in the named basis, in PySCF's form."""
    from pyscf import gto

    return gto.format_basis({element: name})[element]


def _looked_up(load: Any, name: str, element: str) -> Any:
    """Return what `load` finds in PySCF's library for a name and an element, or None.

    PySCF would rather read a file of that name. It ignores a trailing dash, so one is added to
    prevent that.
    """
    if not re.fullmatch(r"[\w+*(), -]{1,60}", name):
        return None
    while Path(name).exists() or Path(name.removeprefix("unc")).exists():
        name += "-"
    try:
        with warnings.catch_warnings(action="ignore"):
            return load(name, element)
    except (
        KeyError,
        RuntimeError,
        OSError,
        ValueError,
        AssertionError,
        TypeError,
        AttributeError,
        IndexError,
        ImportError,
    ):
        return None
