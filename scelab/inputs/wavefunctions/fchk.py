"""Formatted checkpoint files, which may store several densities beside their orbitals."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from scelab.chemistry.gaussians import DEBYE_PER_ATOMIC_UNIT, overlap_of, position_matrices
from scelab.chemistry.threads import pyscf_threads
from scelab.errors import InputError
from scelab.inputs.config import MarginalSection
from scelab.inputs.reading import Reading
from scelab.inputs.text import read_text, with_plain_numbers
from scelab.inputs.wavefunctions.orbitals import (
    MOST_MISSING,
    PERIODIC,
    FileOrbitals,
    Wavefunction,
    load_orbitals,
    reading_of,
    require_plain_keys,
)
from scelab.model.arrays import Array

LABEL_WIDTH = 43
"""The format pads each section's label to this many columns."""
HEADING = re.compile(r"(?m)^([A-Za-z].*?) +([IR]) +(N= *\d+|[-+.\dE]+) *$")
"""This pattern is a section's first line: its label, its type, and its value or its length."""
DENSITY_LABEL = re.compile(r"Total (.+) Density")
"""This pattern is the label of a stored density, with its method."""
NAMED_TWICE = (
    "Atomic numbers",
    "Current cartesian coordinates",
    "Alpha MO coefficients",
    "Beta MO coefficients",
)
"""A file is ambiguous if it repeats one of these sections, or a density, with other numbers."""
GROUND_STATE_CI = r"(?i)CIS?D\b|CISD|CAS|FCI"
"""After these methods a CI density is the ground state's.

After any other, such as TD-DFT, CIS or EOM-CC, it is an excited state's.
"""
FROM_ORBITALS = "orbitals"
"""This is the name of the density that the file's orbitals give."""
SAME_DENSITY = 1e-3
"""Two density matrices are the same if the norm of their difference is below so many electrons."""
CONFLICTING_DENSITY = 1e-2
"""Natural orbitals contradict a stored density if the two differ by more electrons than this."""
SAME_DIPOLE = 5e-3
"""Two dipoles are the same within this many atomic units, which allows for a loosely
converged SCF.
"""


def from_fchk(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """Read the best ground-state density that the file stores, or the one that `marginal.density`
    names.
    """
    require_plain_keys(marginal)
    text = with_plain_numbers(read_text(path))
    if re.search(r"(?im)^Translation vectors", text):
        raise InputError(f"{path} {PERIODIC}")
    first_section = HEADING.search(text)
    start = first_section.start() if first_section else 0
    job = text[:start].strip("\n").rpartition("\n")[2]
    sections = _sections(path, text[start:])
    # IOData takes only three words for the job, and knows the densities of only some methods.
    plain = re.sub(
        r"(?m)^(?:Total|Spin) .+? Density +(?=R +N=)", "Unused".ljust(LABEL_WIDTH), text[start:]
    )
    orbitals = load_orbitals(path, f"title\nSP method basis\n{plain}", "fchk")
    count = _electron_count(path, sections, orbitals)
    with pyscf_threads():
        overlap = overlap_of(orbitals.molecule)
        densities, notes = _densities(path, sections, orbitals, overlap, count)
        chosen = _choose(path, list(densities), marginal.density, job)
        notes += _notes_on_choice(path, densities, chosen, marginal, job)
        notes += _compare_with_orbitals(path, densities, chosen, marginal, sections, overlap)
        notes += _compare_dipoles(path, densities, chosen, marginal, sections, orbitals)
    wavefunction = Wavefunction(
        molecule=orbitals.molecule,
        matrix=densities[chosen],
        atoms=orbitals.atoms,
        electrons=count,
        basis=orbitals.basis,
        origin=_origin(chosen, sections),
        notes=(*orbitals.notes, *notes),
        has_both_spins=True,
    )
    return reading_of(path, "fchk", wavefunction, electrons)


def _sections(path: Path, text: str) -> dict[str, Array]:
    """Return the numbers of the sections that are checked here, by their labels."""
    sections: dict[str, Array] = {}
    headings = list(HEADING.finditer(text))
    for heading, following in zip(headings, [*headings[1:], None], strict=False):
        label, _, value = heading.groups()
        is_array = value.startswith("N=")
        must_agree = label in NAMED_TWICE or DENSITY_LABEL.fullmatch(label)
        if is_array and not (must_agree or label.endswith(("Orbital Energies", "Dipole Moment"))):
            continue
        words = [value]
        size = 1
        if is_array:
            size = int(value.removeprefix("N="))
            body = text[heading.end() : following.start() if following else None]
            words = re.split(r"\n[A-Za-z]", body, maxsplit=1)[0].split()
        try:
            numbers = np.array(words, float)
        except ValueError:
            raise InputError(
                f"`{label:.50}` in {path} holds text where numbers belong. Write it again."
            ) from None
        if len(numbers) != size:
            raise InputError(
                f"`{label:.50}` in {path} announces {size} numbers and has {len(numbers)}. "
                "The file is truncated or damaged. Write it again."
            )
        if must_agree and label in sections and not np.array_equal(numbers, sections[label]):
            raise InputError(
                f"{path} has `{label:.50}` twice, with different numbers. Keep one calculation"
                " in it."
            )
        sections[label] = numbers
    return sections


def _electron_count(path: Path, sections: dict[str, Array], orbitals: FileOrbitals) -> int:
    """Return the number of electrons, once the file's several statements of it agree."""
    alpha = int(sections["Number of alpha electrons"][0])
    beta = int(sections["Number of beta electrons"][0])
    implied = {"Number of electrons": alpha + beta, "Multiplicity": alpha - beta + 1}
    nuclear_charge = orbitals.atoms[:, 1].sum()
    # Point charges and fractional nuclei enter `Charge` in one program and not in another.
    if len(orbitals.atoms) == orbitals.molecule.natm and nuclear_charge % 1 == 0:
        implied["Charge"] = int(nuclear_charge) - alpha - beta
    for label, value in implied.items():
        if label in sections and sections[label][0] != value:
            raise InputError(
                f"{path} gives `{label}` as {sections[label][0]:g}, but its {alpha} alpha and"
                f" {beta} beta electrons, with nuclear charges of {nuclear_charge:g}, make it"
                f" {value}. Write it again."
            )
    return alpha + beta


def _occupations(sections: dict[str, Array]) -> Array | None:
    """Return the occupations of natural orbitals, which some programs store in place of
    energies.
    """
    labels = ("Alpha Orbital Energies", "Beta Orbital Energies")
    values = np.concatenate([sections[label] for label in labels if label in sections])
    count = sections["Number of alpha electrons"][0] + sections["Number of beta electrons"][0]
    in_range = values.min() > -0.1 and values.max() < 2.1
    return values if in_range and abs(values.sum() - count) < MOST_MISSING else None


def _densities(
    path: Path, sections: dict[str, Array], orbitals: FileOrbitals, overlap: Array, count: int
) -> tuple[dict[str, Array], list[str]]:
    """Return each density matrix by its method, starting with that of the orbitals, and notes."""
    occupations = _occupations(sections)
    densities = {
        FROM_ORBITALS: orbitals.filled(orbitals.occupations if occupations is None else occupations)
    }
    size = len(orbitals.coefficients)
    for label, triangle in sections.items():
        match = DENSITY_LABEL.fullmatch(label)
        if not match:
            continue
        if len(triangle) != size * (size + 1) // 2:
            raise InputError(
                f"`{label:.50}` in {path} has {len(triangle)} numbers, which do not fit its {size}"
                " basis functions. Write it again."
            )
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = triangle
        densities[match[1]] = orbitals.in_cartesian_shells(lower + np.tril(lower, -1).T)
    notes = []
    stored_count = float(np.sum(densities.get("SCF", densities[FROM_ORBITALS]) * overlap))
    is_open_shell = (
        sections["Number of alpha electrons"][0] != sections["Number of beta electrons"][0]
    )
    is_restricted = "Beta MO coefficients" not in sections
    if "SCF" in densities and is_open_shell and is_restricted and abs(stored_count - count) > 0.5:
        del densities["SCF"]
        notes.append(
            f"Warning: `Total SCF Density` holds {stored_count:.4g} electrons and the orbitals"
            f" {count}. Gaussian is known to write it wrongly for a restricted open shell, so it"
            " was left out."
        )
    return densities, notes


def _key_of(method: str) -> str:
    """Return the value of `marginal.density` that stands for a method's density."""
    return re.sub(r"[^a-z0-9]+", "-", method.lower()).strip("-")


def _is_excited(method: str, job: str) -> bool:
    """Say whether a method's density is an excited state's, given the file's `job` line."""
    return method.startswith("CI") and not re.search(GROUND_STATE_CI, job)


def _choose(path: Path, methods: list[str], asked: str | None, job: str) -> str:
    """Return the method whose density is `asked` for, or else the best for the ground state."""
    keys = {_key_of(method): method for method in methods}
    if asked is not None:
        if _key_of(asked) not in keys:
            raise InputError(
                f"{path} has no density `{asked:.40}`. Set `marginal.density` to one of"
                f" {', '.join(keys)}."
            )
        return keys[_key_of(asked)]

    def rank(method: str) -> tuple[bool, bool, int]:
        """Return a key by which a better density sorts later.

        A later method is a better one, but a density to some order only stands in for the full one.
        """
        is_correlated = method not in (FROM_ORBITALS, "SCF")
        is_full = not re.search(r"Rho\(1\)|Order", method)
        return is_correlated, is_full, methods.index(method)

    return max((method for method in methods if not _is_excited(method, job)), key=rank)


def _origin(method: str, sections: dict[str, Array]) -> str:
    """Return the words that tell the user where the density of a method came from."""
    if method == "SCF":
        return "the SCF density as stored, `Total SCF Density`"
    if method != FROM_ORBITALS:
        return f"the correlated density, `Total {method} Density`"
    if _occupations(sections) is None:
        return "the SCF density of its orbitals"
    return "the density of its natural orbitals, whose occupations stand in place of their energies"


def _notes_on_choice(
    path: Path, densities: dict[str, Array], chosen: str, marginal: MarginalSection, job: str
) -> list[str]:
    """Return the notes that name the file's other densities, and say if the `chosen` one is
    excited.
    """
    excited = [method for method in densities if _is_excited(method, job)]
    others = [_key_of(method) for method in densities if method not in (chosen, FROM_ORBITALS)]
    if chosen in excited:
        return ["After CIS or TD-DFT, this is the density of an excited state."]
    if excited and marginal.density is None:
        key = _key_of(min(excited, key=len))
        return [
            f"Warning: {path.name} also holds a CI density, which after CIS or TD-DFT is an excited"
            f" state's. The ground state's was taken. For the other, set `marginal.density: {key}`."
        ]
    if not others:
        return []
    return [f"`marginal.density` can choose another of the file's densities: {', '.join(others)}."]


def _compare_with_orbitals(
    path: Path,
    densities: dict[str, Array],
    chosen: str,
    marginal: MarginalSection,
    sections: dict[str, Array],
    overlap: Array,
) -> list[str]:
    """Refuse natural orbitals that contradict every stored density, and note where others do."""
    distances = {}
    for method, matrix in densities.items():
        difference = (matrix - densities[FROM_ORBITALS]) @ overlap
        distances[method] = float(np.sqrt(abs(np.sum(difference * difference.T))))
    del distances[FROM_ORBITALS]
    if not distances or min(distances.values()) < SAME_DENSITY or marginal.density:
        return []
    if _occupations(sections) is not None and min(distances.values()) > CONFLICTING_DENSITY:
        raise InputError(
            f"In {path}, `Total {chosen} Density` differs by {distances[chosen]:.3g} electrons from"
            f" the density of the natural orbitals. Set `marginal.density` to {_key_of(chosen)} or"
            f" to {FROM_ORBITALS}."
        )
    if chosen != "SCF":
        return []
    return [
        f"The stored density differs by {distances[chosen]:.3g} electrons from that of the file's"
        " lowest orbitals, as it does if those are natural orbitals."
    ]


def _in_debye(dipole: Array) -> str:
    """Return a dipole in atomic units as text for a message."""
    parts = [f"{DEBYE_PER_ATOMIC_UNIT * part:z.3f}" for part in dipole]
    return f"({', '.join(parts)}) debye"


def _compare_dipoles(
    path: Path,
    densities: dict[str, Array],
    chosen: str,
    marginal: MarginalSection,
    sections: dict[str, Array],
    orbitals: FileOrbitals,
) -> list[str]:
    """Refuse a file whose stated dipole is that of none of its densities, and return notes on it.

    A dipole of zeros was never computed.
    """
    stated: Any = sections.get("Dipole Moment", np.zeros(3))
    if stated.shape != (3,) or not stated.any():
        return []
    positions = position_matrices(orbitals.molecule)
    dipoles = {
        method: orbitals.nuclear_dipole - np.einsum("xij,ij->x", positions, matrix)
        for method, matrix in densities.items()
    }
    matching = [
        method
        for method, dipole in dipoles.items()
        if np.linalg.norm(dipole - stated) < SAME_DIPOLE
    ]
    if chosen in matching:
        return []

    if stored := [method for method in matching if method != FROM_ORBITALS]:
        return [
            "The file's `Dipole Moment` is that of another of its densities,"
            f" {_key_of(stored[-1])}."
        ]
    conflict = (
        f"{path.name} gives `Dipole Moment` as {_in_debye(stated)}, "
        f"and its density `{_key_of(chosen)}` has {_in_debye(dipoles[chosen])}."
    )
    if marginal.density:
        return [f"Warning: {conflict}"]
    raise InputError(
        f"{conflict} The density of the final method may be missing: in Gaussian, add"
        " `density=current`. To take one as it is, set `marginal.density` to one of"
        f" {', '.join(map(_key_of, densities))}."
    )
