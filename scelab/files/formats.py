"""The files that a density can come from. --help and the refusals follow from this table."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from scelab.errors import InputError


@dataclass(frozen=True)
class Format:
    """`reader` takes the path, the config's `marginal` and its `electrons`, and returns a `Reading`.

    It is named, not imported, so that --help stays quick and an extra is needed only for its own files.
    """

    endings: tuple[str, ...]
    reader: str
    beginnings: tuple[str, ...] = ()
    counts_electrons: bool = False

    def read(self, path: Path, marginal: Any, electrons: int | None) -> Any:
        module, _, function = self.reader.rpartition(".")
        return getattr(import_module(f"scelab.files.{module}"), function)(path, marginal, electrons)


FORMATS = {
    "table": Format((".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".npz"), "marginals.from_table"),
    "cube": Format((".cube", ".cub"), "cube.from_cube"),
    "wavefunction": Format(
        (".molden", ".molden.input", ".fchk", ".fch", ".wfn", ".wfx"), "wavefunctions.read", counts_electrons=True
    ),
    "VASP": Format((".chgcar",), "grids.from_chgcar", ("chgcar", "aeccar")),
    "XCrySDen": Format((".xsf",), "grids.from_xsf"),
    "OpenDX": Format((".dx",), "grids.from_dx"),
}
KNOWN = "; ".join(
    f"{name} ({', '.join([*map(str.upper, form.beginnings), *form.endings])})" for name, form in FORMATS.items()
)


def format_of(path: Path) -> Format | None:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith((".yaml", ".yml")):
        return None
    by_ending = (form for form in FORMATS.values() if name.endswith(form.endings))
    return next(by_ending, None) or next((form for form in FORMATS.values() if name.startswith(form.beginnings)), None)


def read_density(path: Path, marginal: Any, electrons: int | None) -> Any:
    """A file of any other name may still be a table."""
    if form := format_of(path):
        return form.read(path, marginal, electrons)
    try:
        return FORMATS["table"].read(path, marginal, electrons)
    except InputError as error:
        raise InputError(f"{error} It was tried as a table. The known formats are: {KNOWN}.") from None
