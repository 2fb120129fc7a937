"""Molden files. Their dialects are rewritten in the one that IOData reads."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scelab.chemistry.elements import GHOST, atomic_number, element_of
from scelab.errors import InputError, optional
from scelab.inputs.config import MarginalSection
from scelab.inputs.reading import Reading
from scelab.inputs.text import read_text, with_plain_numbers
from scelab.inputs.wavefunctions.orbitals import (
    PERIODIC,
    FileOrbitals,
    load_orbitals,
    note_on_unread,
    reading_of,
    require_plain_keys,
)
from scelab.model.arrays import Array

SPHERICAL = {"5d": "df", "5d7f": "df", "5d10f": "d", "7f": "f", "9g": "gh"}
"""These are the shells that each flag makes spherical."""
SHELLS = "spdfgh"
"""These are the shells' letters, by their angular momentum."""
FLAGS = {"6d", "10f", "15g", *SPHERICAL}
"""These headings say whether shells are spherical, and have no text of their own."""
READ_SECTIONS = {"molden format", "title", "atoms", "gto", "mo", "pseudo", "core", "nval", *FLAGS}
"""Any section but these gets a note that it was not read."""
OCCUPIED_NORM_ERROR = 1e-6
"""The occupied orbitals alone must be normalised to this.

They have small parts in d and f shells, so a wrong convention shows only faintly.
"""


@dataclass(frozen=True)
class Shell:
    """One contracted shell of the [GTO] section."""

    atom: int
    letter: str
    exponents: Array
    coefficients: Array

    def normalised(self) -> "Shell":
        """Return the shell scaled to unit norm, given that each of its primitives has unit norm."""
        exponents = self.exponents
        ratios = 2 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)
        overlap = ratios ** (SHELLS.index(self.letter) + 1.5)
        return replace(
            self,
            coefficients=self.coefficients
            / np.sqrt(self.coefficients @ overlap @ self.coefficients),
        )

    def without_primitive_norms(self) -> "Shell":
        """Return the shell in normalised primitives, given that its coefficients hold their norms.

        A factor that all primitives share is not known, so the shell is scaled to unit norm.
        """
        norms = self.exponents ** (SHELLS.index(self.letter) / 2 + 0.75)
        return replace(self, coefficients=self.coefficients / norms).normalised()


@dataclass(frozen=True)
class Orbital:
    """One orbital of the [MO] section, with its coefficients as they were written."""

    spin: str
    occupation: float
    coefficients: dict[int, str]


def from_molden(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """Read the density of a Molden file's orbitals."""
    optional("iodata", "A wavefunction file")
    require_plain_keys(marginal)
    sections, notes = _sections(path, read_text(path))
    flags = [flag for flag in SPHERICAL if flag in sections]
    try:
        atoms = _atoms(path, sections)
        shells = _shells(with_plain_numbers(sections["gto"]))
        size = _count_functions(shells, "".join(SPHERICAL[flag] for flag in flags))
        orbitals = _orbitals(with_plain_numbers(sections["mo"]))
        highest = max(max(orbital.coefficients) for orbital in orbitals)
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, StopIteration):
        raise InputError(
            f"{path} has a truncated or damaged [Atoms], [GTO] or [MO] section. Write it again."
        ) from None
    if highest > size:
        raise InputError(
            f"The orbitals in {path} have {highest} coefficients, and its [GTO] section, with its"
            f" flags such as [5D], makes {size} functions. Write it again."
        )
    heading = ["[Molden Format]", *atoms]
    flag_lines = [f"[{flag}]" for flag in flags]

    def load(shells: list[Shell], orbitals: list[Orbital], **options: float) -> FileOrbitals:
        """Return IOData's reading of a file that has these shells and orbitals."""
        lines = [
            *heading,
            *_basis_lines(shells),
            "",
            *flag_lines,
            *_orbital_lines(orbitals, size),
            "",
        ]
        return load_orbitals(path, "\n".join(lines), "molden", **options)

    # IOData finds each program's convention by the norms of the orbitals, and the empty ones show
    # it best.
    occupied = [orbital for orbital in orbitals if orbital.occupation]
    with np.errstate(all="ignore"):
        normalised = [shell.normalised() for shell in shells]
        rescaled = [shell.without_primitive_norms() for shell in shells]
    empty_ones = (
        "The empty orbitals are not normalised, as when h functions are dropped. The occupied ones"
        " are."
    )
    attempts = [
        (lambda: load(shells, orbitals), []),
        (
            lambda: load(normalised, orbitals),
            ["The contractions were not normalised, and now are."],
        ),
        (
            lambda: load(rescaled, orbitals),
            ["The contractions held their primitives' norms, as xtb and NWChem write them."],
        ),
        (lambda: load(shells, occupied, norm_threshold=OCCUPIED_NORM_ERROR), [empty_ones]),
    ]
    for attempt, remarks in attempts:
        try:
            loaded = attempt()
        except InputError:
            continue
        return reading_of(path, "molden", loaded.wavefunction([*remarks, *notes]), electrons)
    raise InputError(
        f"The orbitals in {path} are not normalised by any known program's convention. The file is"
        " truncated, lacks h functions that its orbitals use, or is in an unknown dialect. Write"
        " it again, or in another format."
    )


def _sections(path: Path, text: str) -> tuple[dict[str, str], list[str]]:
    """Return the text of each section by its name in lower case, and notes on what will not be
    read.
    """
    sections: dict[str, str] = {}
    banner, *pieces = re.split(r"(?m)^[ \t]*\[([^\]\n]*)\]", text)
    for heading, body in zip(pieces[::2], pieces[1::2], strict=True):
        name = heading.strip().lower()
        if name == "gto":
            body = re.sub(r"(?i)\A[ \t]*\(?a\.?u\.?\)?", "", body)  # Molcas names the unit.
        if name in FLAGS:
            sections[name] = ""
            name = "mo"  # PySCF writes beta orbitals straight after the flags, with no [MO].
            body = body if re.search(r"(?i)occup *=", body) else ""
        if name not in sections:
            sections[name] = body
        elif name == "mo":  # Each spin may have an [MO], or a whole file, of its own.
            sections[name] += body
        elif name in ("atoms", "gto", "pseudo", "core") and sections[name].split() != body.split():
            raise InputError(
                f"{path} has two different [{heading}] sections. Keep one calculation in the file."
            )
    if "cell" in sections:
        raise InputError(f"{path} {PERIODIC}")
    if lacking := [name for name in ("atoms", "gto", "mo") if not sections.get(name, "").strip()]:
        raise InputError(
            f"{path} has no [{lacking[0].upper()}] section. Write it again, with Gaussian orbitals."
        )
    notes = note_on_unread(banner.split("\n"))
    if unread := [f"[{name.upper()}]" for name in sections if name not in READ_SECTIONS]:
        notes.append(f"These sections were not read: {', '.join(unread):.200}.")
    return sections, notes


def _atoms(path: Path, sections: dict[str, str]) -> list[str]:
    """Return the lines of [Atoms], with each nuclear charge lowered by any core potential."""
    unit, *rows = with_plain_numbers(sections["atoms"]).split("\n")
    if not re.search(r"(?i)a\.?u|bohr|ang", unit):
        raise InputError(
            f"{path} does not give its unit of length. Write `[Atoms] AU` or `[Atoms] Angs`."
        )
    valence_charges = dict(re.findall(r"(?m)^ *\S+ +(\d+) +(\d+)", sections.get("pseudo", "")))
    core_electrons = dict(re.findall(r"(\d+) *: *(\d+)", sections.get("core", "")))
    valences = dict(re.findall(r"(?m)^ *([A-Z][A-Z]?)\s+(\d+)", sections.get("nval", "").upper()))
    lines = [f"[Atoms] {'Angs' if 'ang' in unit.lower() else 'AU'}"]
    for label, index, listed, x, y, z in filter(None, map(str.split, rows)):
        element = element_of(label) or element_of(listed) or f"{GHOST}H"
        number = atomic_number(element)
        charge = float(listed)
        stated = {float(valence_charges[index])} if index in valence_charges else set()
        stated |= {number - float(core_electrons[index])} if index in core_electrons else set()
        stated |= {float(valences[element.upper()])} if element.upper() in valences else set()
        stated |= {charge} if charge != number else set()
        if element.startswith(GHOST):
            stated = {0}
        elif len(stated) > 1 or charge > number:
            raise InputError(
                f"{path} labels atom {index} as {label:.10}, of atomic number {number}, and gives"
                f" its charge as {' and '.join(f'{value:g}' for value in sorted(stated))}. Write it"
                " again."
            )
        lines.append(
            f"{element.removeprefix(GHOST)} {index} {min(stated, default=number):g} {x} {y} {z}"
        )
    return lines


def _shells(body: str) -> list[Shell]:
    """Return the shells of a [GTO] section, with each sp shell as two.

    An atom without its number is the next one.
    """
    rows = map(str.split, body.lower().split("\n"))
    shells = []
    atom = 0
    in_atom = False
    for words in rows:
        if not words:
            in_atom = False
            continue
        if words[0].isdigit() or not in_atom:
            atom = int(words[0]) if words[0].isdigit() else atom + 1
            in_atom = True
        if words[0].isalpha():
            scale = (float(words[2]) if len(words) > 2 else 1) or 1
            table = np.array(
                [
                    [float(word.replace("d", "e")) for word in next(rows)]
                    for _ in range(int(words[1]))
                ]
            )
            for column, letter in enumerate(words[0], 1):
                shells.append(Shell(atom, letter, table[:, 0] * scale**2, table[:, column]))
        elif not words[0].isdigit():
            raise ValueError("a shell has more primitives than it announces")
    return shells


def _count_functions(shells: list[Shell], spherical: str) -> int:
    """Return the number of basis functions in the shells, of which the letters
    `spherical` are so.
    """
    size = 0
    for shell in shells:
        order = SHELLS.index(shell.letter)
        size += 2 * order + 1 if shell.letter in spherical else (order + 1) * (order + 2) // 2
    return size


def _orbitals(body: str) -> list[Orbital]:
    """Return the orbitals of an [MO] section."""
    _, *pieces = re.split(r"(?m)((?:^.*=.*\n\s*?)+)^(?!.*=)", body.lower() + "\n")
    orbitals = []
    for heading, numbers in zip(pieces[::2], pieces[1::2], strict=True):
        keys = dict(re.findall(r"(\w+) *= *(\S*)", heading))
        words = numbers.split()
        coefficients = {
            int(index): value for index, value in zip(words[::2], words[1::2], strict=True)
        }
        if min(coefficients) < 1 or 2 * len(coefficients) != len(words):
            raise ValueError("the coefficients are not numbered once each, from 1")
        orbitals.append(Orbital(keys.get("spin", "alpha"), float(keys["occup"]), coefficients))
    return orbitals


def _basis_lines(shells: list[Shell]) -> Iterator[str]:
    """Yield the lines of a [GTO] section with these shells."""
    yield "[GTO]"
    atom = None
    for shell in shells:
        if shell.atom != atom:
            yield from ([] if atom is None else [""])
            atom = shell.atom
            yield f"{atom} 0"
        yield f"{shell.letter} {len(shell.exponents)} 1"
        for exponent, coefficient in zip(shell.exponents, shell.coefficients, strict=True):
            yield f"{exponent} {coefficient}"


def _orbital_lines(orbitals: list[Orbital], size: int) -> Iterator[str]:
    """Yield the [MO] section, with the coefficients that were left out for being zero."""
    yield "[MO]"
    has_alpha = any(orbital.spin == "alpha" for orbital in orbitals)  # IOData cannot do without.
    for orbital in orbitals:
        yield from (
            "Ene= 0",
            f"Spin= {orbital.spin if has_alpha else 'alpha'}",
            f"Occup= {orbital.occupation}",
        )
        yield from (f"{index} {orbital.coefficients.get(index, 0)}" for index in range(1, size + 1))
