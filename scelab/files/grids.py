"""CHGCAR, xsf and dx grids, through ASE and GridDataFormats."""

import contextlib
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scelab.errors import InputError, optional
from scelab.files.config import MarginalSection
from scelab.files.reading import BOHR_PER_ANGSTROM, Cube, Reading
from scelab.files.text import read_text
from scelab.files.voxels import reading_of, without_ripples
from scelab.model.arrays import Array


@contextlib.contextmanager
def plain_copy(path: Path, name: str, caught: list[str] | None = None) -> Iterator[str]:
    """A decoded copy for a library that opens files itself. Whatever it raises means that the file is not readable."""
    text = read_text(path)
    with tempfile.TemporaryDirectory(prefix="scelab-") as folder, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        copy = Path(folder, name)
        copy.write_text(text, encoding="ascii", errors="replace")
        try:
            yield str(copy)
        except InputError:
            raise
        except Exception as error:
            cause = str(error).replace(str(copy), path.name) or type(error).__name__
            raise InputError(f"{path} cannot be read: {cause:.200}. Check its format, or write it again.") from None
        if caught is not None:
            caught += [str(warning.message).replace(str(copy), path.name) for warning in warned]


def from_chgcar(path: Path, marginal: MarginalSection, electrons: int) -> Reading:
    vasp = optional("ase.calculators.vasp", "A CHGCAR file")
    with plain_copy(path, "CHGCAR") as name:
        found = vasp.VaspChargeDensity(name)
        atoms, values = found.atoms[-1], found.chg[-1]
        voxel = np.array(atoms.cell) / np.array(values.shape)[:, None]
    return _in_angstrom(path, np.zeros(3), voxel, atoms, values, marginal, electrons, True)


def from_xsf(path: Path, marginal: MarginalSection, electrons: int) -> Reading:
    """The format lists both ends of each axis, so a periodic grid repeats its first planes."""
    xsf = optional("ase.io.xsf", "An xsf file")
    with plain_copy(path, "grid.xsf") as name, open(name) as file:
        values, origin, span, atoms = xsf.read_xsf(file, read_data=True)
        voxel = np.array(span) / (np.array(values.shape)[:, None] - 1)
    repeats = all(np.allclose(values.take(0, axis), values.take(-1, axis), rtol=1e-5, atol=0) for axis in range(3))
    periodic = bool(atoms.pbc.any() and repeats)
    values = values[:-1, :-1, :-1] if periodic else values
    return _in_angstrom(path, np.array(origin), voxel, atoms, values, marginal, electrons, periodic or None)


def from_dx(path: Path, marginal: MarginalSection, electrons: int) -> Reading:
    dx = optional("gridData.OpenDX", "A dx file")
    with plain_copy(path, "grid.dx") as name:
        # GridDataFormats waits for ever on values that do not come.
        text = Path(name).read_text()
        announced = re.search(r"items\s+(\d+)\s+data\s+follows", text)
        if not announced or len(text[announced.end() :].split()) < int(announced[1]):
            raise ValueError("it is truncated, or has no values as text")
        field = dx.field("density")
        field.read(name)
        grid = field.components["positions"]
        values = np.reshape(field.components["data"].array, grid.shape)
        origin, voxel = np.array(grid.origin, float), np.array(grid.delta, float).reshape(3, 3)
    return _in_angstrom(path, origin, voxel, None, values, marginal, electrons, None)


def _in_angstrom(
    path: Path,
    origin: Array,
    voxel: Array,
    atoms: Any,
    values: Array,
    marginal: MarginalSection,
    electrons: int,
    periodic: bool | None,
) -> Reading:
    """These formats have lengths in angstrom. The density's unit only affects the integral that is reported."""
    values, units = np.array(values, float), marginal.units or "angstrom"
    if values.ndim != 3 or not np.isfinite(values).all() or not abs(np.linalg.det(voxel)) > 0:
        raise InputError(f"{path} does not hold finite values on a 3D grid. Write it again.")
    scale = BOHR_PER_ANGSTROM if units == "angstrom" else 1.0
    values, notes = without_ripples(path, values)
    count = values.sum() * abs(np.linalg.det(voxel))
    per = units if abs(count - electrons) <= abs(count * scale**3 - electrons) else "bohr"
    rows = (
        np.zeros((0, 5)) if atoms is None else np.column_stack([atoms.numbers, atoms.numbers, scale * atoms.positions])
    )
    cube = Cube(scale * origin, scale * voxel, rows, values / (scale**3 if per == units else 1))
    notes.insert(
        0, f"Read {path.name}: lengths in {units}, density per cubic {per}. `marginal.units` sets the lengths."
    )
    return reading_of(path, cube, notes, marginal.model_copy(update={"units": units}), electrons, periodic)
