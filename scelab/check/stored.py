"""A stored run as the verifier sees it, with the pair cost worked out afresh."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scelab.errors import InputError

Array = NDArray[Any]

# The rounding error allowed for, as a share of the size of the terms: over 2000 units in the last place.
SLOP = 5e-13


class Failure(Exception):
    """A claim is not supported by the stored arrays."""


class OutOfTime(Exception):
    """A claim could not be rechecked in time."""


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


class Stored:
    def __init__(self, folder: Path) -> None:
        if not (folder / "result.json").is_file():
            raise InputError(f"{folder} is not a run: it has no result.json. Give the folder that a solve wrote.")
        try:
            self.summary = json.loads((folder / "result.json").read_bytes())
            stored = self.summary["format"]
            with np.load(folder / "arrays.npz", allow_pickle=False) as arrays:
                self.arrays = dict(arrays)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise Failure(f"the files cannot be read: {error}") from None
        if stored != 1:
            raise InputError(f"{folder} has format {stored!r:.20}, and this scelab reads format 1. Upgrade scelab.")
        self.points = self.array("points", -1, -1)
        self.sites, self.electrons = len(self.points), self.summary["electrons"]
        require(isinstance(self.electrons, int) and 2 <= self.electrons <= self.sites, "`electrons` is out of range")
        self.is_transport = self.summary["problem"] == "transport"

    def array(self, name: str, *shape: int) -> Array:
        """A finite array in double precision. A length of -1 may be anything."""
        require(name in self.arrays, f"the array `{name}` is missing")
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True))
        require(fits and array.dtype.kind in "fiu" and np.isfinite(array).all(), f"the array `{name}` is malformed")
        return np.asarray(array, float)

    def configurations(self, name: str) -> Array:
        rows = np.sort(self.array(name, -1, self.electrons), axis=1)
        inside = len(rows) and (rows == np.round(rows)).all() and rows.min() >= 0 and rows.max() < self.sites
        require(inside and (np.diff(rows) > 0).all(), f"a row of `{name}` is not {self.electrons} distinct sites")
        return rows.astype(np.int64)

    def cost(self, first: Array, second: Array, precision: type = float) -> Array:
        """C between the sites `first` and `second`, which broadcast. Zero where they are the same."""
        cost = self.summary["cost"]
        if cost["kind"] == "matrix":
            matrix = self.arrays["cost_matrix"]
            return np.where(first == second, 0.0, matrix[first, second])
        squared = sum((axis[first] - axis[second]) ** 2 for axis in self.points.T.astype(precision))
        with np.errstate(all="ignore"):
            match cost["kind"]:
                case "coulomb":
                    values = 1 / np.sqrt(squared)
                case "soft-coulomb":
                    values = 1 / np.sqrt(squared + cost["softening"] ** 2)
                case "riesz":
                    values = np.sqrt(squared) ** -cost["exponent"]
                case "yukawa":
                    values = np.exp(-cost["screening"] * np.sqrt(squared)) / np.sqrt(squared)
                case _:
                    raise Failure("the cost is of an unknown kind")
        return np.where(first == second, 0.0, values)

    def cost_rows(self) -> Any:
        """The matrix C, some rows at a time, as (their numbers, the rows)."""
        everyone = np.arange(self.sites)
        for some in np.array_split(everyone, 1 + self.sites**2 // 500_000):
            yield some, self.cost(some[:, None], everyone)

    def energies(self, configurations: Array, precision: type = float) -> Array:
        """E(s) for each row."""
        slots = range(self.electrons - 1)
        parts = [self.cost(configurations[:, [k]], configurations[:, k + 1 :], precision).sum(axis=1) for k in slots]
        return np.sum(parts, axis=0)

    def kinetic_matrix(self) -> Any:
        """Minus half the three-point Laplacian, as a sparse matrix."""
        from scipy import sparse

        axes = [np.unique(column) for column in self.points.T]
        require(np.prod([len(axis) for axis in axes]) == self.sites, "kinetic energy needs a full grid")
        matrix = sparse.csr_array((1, 1))
        for axis in axes:
            line = sparse.csr_array((1, 1))
            if len(axis) > 1:
                step = (axis[-1] - axis[0]) / (len(axis) - 1)
                line = sparse.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(len(axis),) * 2) / step**2
            matrix = sparse.kronsum(line, matrix)
        place = np.argsort(np.lexsort(self.points.T[::-1]))
        return sparse.csr_array(matrix)[place][:, place]

    @property
    def capacity(self) -> int:
        """Electrons to an orbital, or 0 without kinetic energy."""
        return int({"none": 0, "kohn-sham": 2, "weizsacker": self.electrons}[self.summary["kinetic"]])
