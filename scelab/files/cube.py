"""Gaussian cube files.

Existing readers fail on Fortran's three-digit exponents or take a negative voxel count as they please, so this one
is ours.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scelab.errors import InputError
from scelab.files.tables import BOHR_PER_ANGSTROM
from scelab.files.text import read_text
from scelab.model.arrays import Array

MOST_NEGATIVE_SHARE = 0.01
NOT_A_DENSITY = "Write a cube of the total electron density."


@dataclass(frozen=True, eq=False)
class Cube:
    """In bohr: `origin` (3), the rows of `voxel` (3, 3), `atoms` as rows of number, charge, x, y, z, and `values`."""

    origin: Array
    voxel: Array
    atoms: Array
    values: Array

    @property
    def points(self) -> Array:
        return self.origin + np.indices(self.values.shape).reshape(3, -1).T @ self.voxel

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.voxel)))


def is_cube(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".cube", ".cub"))


def _numbers(text: str) -> Array:
    try:
        return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        # Fortran writes 1.0D-03, drops the E from 0.33004-101, and lets negative fields run together.
        text = re.sub(r"(?<=[0-9])([-+][0-9]{3})(?![0-9.])", r"e\1", text.translate(str.maketrans("dD", "ee")))
        return np.array(re.sub(r"(?<=[0-9])-", " -", text).split(), float)


def read_density_cube(path: Path, units: str | None) -> tuple[Cube, list[str]]:
    """The density, with slight negative values clipped, and notes on how the file was read."""
    lines = read_text(path).split("\n", 6)
    try:
        first, *axes = (np.array(line.split(), float) for line in lines[2:6])
        counts, voxel = [int(axis[0]) for axis in axes], np.array([axis[1:4] for axis in axes]).reshape(3, 3)
        atom_count, origin, per_voxel = int(first[0]), first[1:4].reshape(3), int(first[4]) if len(first) > 4 else 1
        *atom_lines, body = lines[6].split("\n", min(abs(atom_count), len(lines[6])))
    except (ValueError, IndexError, OverflowError):
        raise InputError(
            f"{path} does not start as a cube file does: two comment lines, the atom count and origin, then a count "
            "and a vector for each of three axes. Write it again."
        ) from None
    if atom_count < 0:
        raise InputError(f"{path} holds orbitals, not a density: its atom count is negative. {NOT_A_DENSITY}")
    if re.search(r"spin[ _-]?density", " ".join(lines[:2]).lower()) and "total" not in " ".join(lines[:2]).lower():
        raise InputError(f"The title of {path} calls it a spin density. {NOT_A_DENSITY}")
    atoms = _atoms(path, atom_lines, atom_count)
    shape, per_voxel = tuple(abs(count) for count in counts), max(per_voxel, 1)
    if not np.isfinite([*voxel.ravel(), *origin]).all() or not abs(np.linalg.det(voxel)) > 0 or not all(shape):
        raise InputError(f"The axes in {path} enclose no volume. Check lines 4 to 6.")
    try:
        values = _numbers(body)
    except ValueError as error:
        raise InputError(f"{path} has a value that is not a number ({str(error)[-60:]}). Write it again.") from None
    if len(values) != math.prod(shape) * per_voxel:
        raise InputError(
            f"{path} has {len(values):,} values, and its header announces {math.prod(shape) * per_voxel:,}. "
            "It is truncated or its header is wrong. Write it again."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{path} has values that are not finite. Write it again.")

    notes = [f"The cube has {per_voxel} values a voxel. The first was read as the density."] if per_voxel > 1 else []
    if min(counts) < 0:
        units = units or "angstrom"
        notes.append(f"The cube has a negative voxel count. Lengths were read in {units}; `marginal.units` decides.")
    density = values[::per_voxel]
    negative = -density[density < 0].sum() / max(np.abs(density).sum(), 1e-300)
    if negative > MOST_NEGATIVE_SHARE:
        raise InputError(
            f"{path} is {negative:.0%} negative, so it is an orbital, a spin density or a potential. {NOT_A_DENSITY}"
        )
    if negative > 0:
        notes.append(f"Warning: negative values, {negative:.1e} of the mass, were clipped to zero.")
    scale = BOHR_PER_ANGSTROM if units == "angstrom" else 1.0
    atoms[:, 2:] *= scale
    return Cube(scale * origin, scale * voxel, atoms, np.maximum(density, 0).reshape(shape)), notes


def _atoms(path: Path, lines: list[str], count: int) -> Array:
    rows = [line.split() for line in lines]
    listed = next(
        (k for k, row in enumerate(rows) if len(row) != 5 or not re.fullmatch(r"\d+(\.0*)?", row[0])), len(rows)
    )
    try:
        if listed == count:
            return np.array(rows, float).reshape(count, 5)
    except ValueError:
        pass
    raise InputError(
        f"{path} declares {count} atoms, but line {7 + listed} is not an atom (number, charge, x, y, z). "
        "Add the atom lines, or correct the count on line 3."
    )


def write_cube(path: Path, cube: Cube, title: str) -> None:
    def row(count: float, numbers: Array) -> str:
        return f"{int(count):5d}" + "".join(f" {number:15.9f}" for number in numbers) + "\n"

    with path.open("w") as file:
        file.write(f"{title}\nLengths in bohr, z fastest\n" + row(len(cube.atoms), cube.origin))
        file.writelines(row(count, axis) for count, axis in zip(cube.values.shape, cube.voxel, strict=True))
        file.writelines(row(atom[0], atom[1:]) for atom in cube.atoms)
        for line in cube.values.reshape(-1, cube.values.shape[2]).tolist():
            for start in range(0, len(line), 6):
                file.write("".join(f" {value:13.6E}" for value in line[start : start + 6]) + "\n")
