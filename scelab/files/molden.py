"""The dialects of the Molden format, rewritten in the one that IOData reads."""

import re
from collections import defaultdict
from pathlib import Path

from scelab.errors import InputError
from scelab.files.geometries import element_of
from scelab.files.text import with_plain_numbers

PERIODIC = "is periodic: it has a cell. scelab has no periodic cells, so give the wavefunction of a molecule."
SPHERICAL = {"5d": "df", "5d7f": "df", "5d10f": "d", "7f": "f", "9g": "gh"}
"""The shells that each flag makes spherical."""
SHELLS = "spdfgh"


def plain_molden(path: Path, text: str) -> str:
    sections: dict[str, str] = defaultdict(str)
    _, *pieces = re.split(r"(?m)^[ \t]*\[([^\]\n]*)\]", text)
    for name, body in zip(pieces[::2], pieces[1::2], strict=True):
        sections[name.strip().lower()] += body  # PySCF gives each spin an [MO] of its own.
    if "cell" in sections:
        raise InputError(f"{path} {PERIODIC}")
    if lacking := [name for name in ("atoms", "gto", "mo") if not sections[name].strip()]:
        raise InputError(f"{path} has no [{lacking[0].upper()}] section. Write it again, with Gaussian orbitals.")
    flags = [flag for flag in SPHERICAL if flag in sections]
    try:
        atoms = _atoms(path, sections["atoms"])
        basis, size = _basis(with_plain_numbers(sections["gto"]), "".join(SPHERICAL[flag] for flag in flags))
        orbitals = _orbitals(with_plain_numbers(sections["mo"]), size)
    except (ValueError, IndexError, KeyError, StopIteration):
        raise InputError(f"{path} has a truncated or damaged [Atoms], [GTO] or [MO] section. Write it again.") from None
    return "\n".join(
        ["[Molden Format]", *atoms, "[GTO]", *basis, "", *map("[{}]".format, flags), "[MO]", *orbitals, ""]
    )


def _atoms(path: Path, body: str) -> list[str]:
    unit, *rows = with_plain_numbers(body).split("\n")
    if not re.search(r"(?i)a\.?u|bohr|ang", unit):
        raise InputError(f"{path} does not give its unit of length. Write `[Atoms] AU` or `[Atoms] Angs`.")
    lines = [f"[Atoms] {'Angs' if 'ang' in unit.lower() else 'AU'}"]
    for label, index, charge, x, y, z in filter(None, map(str.split, rows)):
        element = element_of(label) or element_of(charge) or "ghost-H"
        lines.append(f"{element.removeprefix('ghost-')} {index} {0 if 'ghost' in element else charge} {x} {y} {z}")
    return lines


def _basis(body: str, spherical: str) -> tuple[list[str], int]:
    """The lines, with sp shells parted, and the number of functions. An atom without its number is the next one."""
    rows, lines, size, atom, opened = map(str.split, body.lower().split("\n")), list[str](), 0, 0, False
    for words in rows:
        if not words:
            opened = False
            continue
        if words[0].isdigit() or not opened:
            atom, opened = int(words[0]) if words[0].isdigit() else atom + 1, True
            lines += ["", f"{atom} 0"]
        if words[0].isalpha():
            scale = (float(words[2]) if len(words) > 2 else 1) or 1
            primitives = [[float(number.replace("d", "e")) for number in next(rows)] for _ in range(int(words[1]))]
            for column, letter in enumerate(words[0], 1):
                lines += [
                    f"{letter} {len(primitives)} 1",
                    *(f"{row[0] * scale**2} {row[column]}" for row in primitives),
                ]
                order = SHELLS.index(letter)
                size += 2 * order + 1 if letter in spherical else (order + 1) * (order + 2) // 2
    return lines[1:], size


def _orbitals(body: str, size: int) -> list[str]:
    """The lines, with the coefficients that were left out for being zero."""
    _, *pieces = re.split(r"(?m)((?:^.*=.*\n\s*?)+)^(?!.*=)", body.lower() + "\n")
    lines = []
    for heading, numbers in zip(pieces[::2], pieces[1::2], strict=True):
        keys, words = dict(re.findall(r"(\w+) *= *(\S*)", heading)), numbers.split()
        coefficients = {int(index): value for index, value in zip(words[::2], words[1::2], strict=True)}
        if not 1 <= min(coefficients) <= max(coefficients) <= size:
            raise ValueError
        lines += ["Ene= 0", f"Spin= {keys.get('spin', 'alpha')}", f"Occup= {float(keys['occup'])}"]
        lines += [f"{index} {coefficients.get(index, 0)}" for index in range(1, size + 1)]
    return lines
