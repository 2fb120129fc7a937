"""The wfn and wfx files of the atoms-in-molecules programs."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from scelab.errors import InputError
from scelab.inputs.config import MarginalSection
from scelab.inputs.reading import Reading
from scelab.inputs.sources import DensityMatrix
from scelab.inputs.text import read_text, with_plain_numbers
from scelab.inputs.wavefunctions.orbitals import (
    MOST_MISSING,
    PERIODIC,
    load_orbitals,
    note_on_unread,
    reading_of,
    require_plain_keys,
)

WFN_COUNTS = re.compile(r"(?im)^.*mol orbitals +\d+ primitives.*$")
"""This finds the line that opens a wfn block, with its counts of orbitals and primitives."""
WFX_TAG = re.compile(r"\s*<\s*(/?)([^<>]+)>\s*")
"""This matches a tag of a wfx file. Its groups are the slash of a closing tag, and the name."""


def from_wfn(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """Read a wfn file, or the wfn block of a GAMESS punch file."""
    require_plain_keys(marginal)
    text = read_text(path)
    starts = [match.start() for match in WFN_COUNTS.finditer(text)]
    if not starts:
        raise InputError(
            f"{path} has no wfn block. In GAMESS, AIMPAC=.TRUE. writes one to the punch file."
        )
    if len(starts) > 1:
        raise InputError(f"{path} holds {len(starts)} wavefunctions. Keep one in the file.")
    block = text[starts[0] :]
    orbitals = load_orbitals(path, f"title\n{block}", "wfn")
    unread = text[: starts[0]].split("\n")[:-2]
    unread += block.partition("END DATA")[2].partition("$MOSPIN")[0].split("\n")[2:]
    wavefunction = orbitals.wavefunction(note_on_unread(unread))
    # IOData passes over this column, which is lower than the atomic number under a core potential.
    charges = np.array(re.findall(r"CHARGE\s*=\s*(\d+\.?\d*)", block), float)
    if len(charges) == len(orbitals.atoms) and charges.any():
        atoms = orbitals.atoms.copy()
        atoms[:, 1] = charges
        wavefunction = replace(wavefunction, atoms=atoms[charges > 0])
    return reading_of(path, "wfn", wavefunction, electrons)


def from_wfx(path: Path, marginal: MarginalSection, electrons: int | None) -> Reading:
    """Read a wfx file.

    IOData takes no text between its sections, and not those of core functions.
    """
    require_plain_keys(marginal)
    sections, unread = _wfx_sections(path, with_plain_numbers(read_text(path)))
    for name, lines in sections.items():
        is_about_periods = re.fullmatch(r"(?i)(number of )?translation vectors", name)
        if is_about_periods and " ".join(lines).strip() not in ("", "0"):
            raise InputError(f"{path} {PERIODIC}")
    notes = note_on_unread(unread)
    kept = {name: lines for name, lines in sections.items() if "(EDF)" not in name}
    if len(kept) < len(sections):
        notes.append(
            "Warning: the file's core functions (EDF) were left out, so this is the density of its"
            " orbitals alone."
        )
    kept["Title"] = ["-"]
    text = "".join("\n".join([f"<{name}>", *lines, f"</{name}>\n"]) for name, lines in kept.items())
    wavefunction = load_orbitals(path, text, "wfx").wavefunction(notes)
    reading = reading_of(path, "wfx", wavefunction, electrons)
    assert isinstance(reading.source, DensityMatrix)
    nuclear_charge = float(wavefunction.atoms[:, 1].sum())
    _require_stated_counts(path, sections, reading.source.electrons, nuclear_charge)
    return reading


def _wfx_sections(path: Path, text: str) -> tuple[dict[str, list[str]], list[str]]:
    """Return the lines of each outermost section, and the lines that are in none."""
    sections: dict[str, list[str]] = {}
    unread = []
    name = None
    body: list[str] = []
    for line in filter(str.strip, text.split("\n")):
        tag = WFX_TAG.fullmatch(line) if "<" in line else None
        if name is None and tag and not tag[1]:
            name = " ".join(tag[2].split())
            body = []
        elif name is None:
            unread += [] if line.lstrip().startswith("#") else [line]
        elif tag and tag[1] and _squeezed(tag[2]) == _squeezed(name):
            if sections.setdefault(name, body) != body:
                raise InputError(
                    f"{path} has <{name:.50}> twice, with different contents. Keep one"
                    " wavefunction."
                )
            name = None
        else:
            body.append(line)
    if name is not None:
        raise InputError(
            f"<{name:.50}> in {path} is never closed, so the file is truncated or damaged. Write it"
            " again."
        )
    return sections, unread


def _squeezed(name: str) -> str:
    """Return a tag's name in lower case and without spaces, since programs spell them loosely."""
    return "".join(name.lower().split())


def _require_stated_counts(
    path: Path, sections: dict[str, list[str]], count: int, nuclear_charge: float
) -> None:
    """Refuse a file whose statements of its electrons disagree with its occupations."""

    def stated(name: str) -> float | None:
        """Return the number in a section, or None if it is missing or is no number."""
        try:
            return float(" ".join(sections[name]))
        except (KeyError, ValueError):
            return None

    counts = {"<Number of Electrons>": stated("Number of Electrons")}
    alpha = stated("Number of Alpha Electrons")
    beta = stated("Number of Beta Electrons")
    if alpha is not None and beta is not None:
        counts["<Number of Alpha Electrons> with <Number of Beta Electrons>"] = alpha + beta
    if (charge := stated("Net Charge")) is not None:
        counts["<Net Charge>"] = nuclear_charge - charge
    core = stated("Number of Core Electrons") or 0  # Programs differ on whether they count these.
    for source, value in counts.items():
        if value is not None and min(abs(value - count), abs(value - core - count)) > MOST_MISSING:
            raise InputError(
                f"In {path}, {source} makes {value:g} electrons, and the orbitals hold {count}."
                " Write it again, with all occupied orbitals."
            )
