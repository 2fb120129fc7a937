"""scelab deletes or replaces only files that it can show it wrote, and never an input."""

import contextlib
import struct
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from scelab.errors import InputError
from scelab.inputs.text import read_arrays
from scelab.model.settings import Settings
from scelab.runs.folders import require_writable
from scelab.runs.records import digest, read_summary

FIGURES = (
    "w_inf",
    "along_bond",
    "in_plane",
    "density",
    "potential",
    "kohn_sham_potential",
    "levels",
    "pair_density",
    "configurations",
    "convergence",
)
"""These are the names of the figures that a run may have, in the order of its report."""
ESSENTIAL = ("result.json", "arrays.npz", "config.yaml", "potential.csv")
"""`verify` reads these, so another file under one of their names cannot stay beside a run."""
NAMES = frozenset(
    (
        *ESSENTIAL,
        "potential.cube",
        "density.cube",
        "xc_potential.cube",
        "energy_density.cube",
        "orbitals.molden",
        "trap.csv",
        "potential_input.csv",
        *(f"{name}.png" for name in FIGURES),
    )
)
"""These are all the files that a save may write."""
FINISHED = ("optimal", "converged")
"""A run with one of these statuses has its answer, so another config may not replace it."""
ELSEWHERE = "Choose another folder with --out."
"""This is the fix that a refusal of a folder offers."""


@dataclass(frozen=True)
class FolderClaim:
    """What a run may do with its folder."""

    replaceable: frozenset[str]
    """These are the files that may be replaced."""
    rival: dict[str, Any] | None = None
    """The summary of the stored run of this problem, which a worse run must not replace."""
    present: frozenset[str] = frozenset()
    """These are the names of all that the folder holds."""


def is_same_run(summary: dict[str, Any], checksum: str | None, settings: Settings) -> bool:
    """Say whether a stored run's summary has this checksum of its input, and these settings.

    Earlier releases did not store the settings that they lacked.
    """
    stored = summary.get("settings")
    implied = {
        "w_inf_gap": None,
        "persist": settings.persist,
        "prove": True,
        "w_inf_error": None,
        "symmetry": True,
    }
    same = isinstance(stored, dict) and implied | stored == asdict(settings)
    return same and checksum is not None and summary.get("input_checksum") == checksum


def claim(
    folder: Path,
    checksum: str | None,
    settings: Settings,
    force: bool,
    inputs: Sequence[Path] = (),
    config: str | None = None,
) -> FolderClaim:
    """Return what a run may replace in a folder, or refuse a folder that must not be written to.

    `inputs` are the run's own input files, and `config` is the text of the config.yaml to come.
    """
    require_writable(folder)
    if not folder.exists() or not any(folder.iterdir()):
        return FolderClaim(frozenset())
    if not (folder / "result.json").exists():
        raise InputError(
            f"{folder} holds other files and is not a run. Choose an empty folder with --out."
        )
    earlier = read_summary(folder)
    if not isinstance(earlier.get("versions"), dict) or "scelab" not in earlier["versions"]:
        raise InputError(
            f"{folder / 'result.json'} was not written by scelab, so it will not be replaced."
            f" {ELSEWHERE}"
        )
    same = is_same_run(earlier, checksum, settings)
    finished = earlier.get("status") in FINISHED
    unfinished_try = not finished and checksum and earlier.get("input_checksum") == checksum
    if not (force or same or unfinished_try):
        raise InputError(
            f"{folder} holds a run of a different config. Choose another folder with --out, or add"
            " --force."
        )
    needed = {name for name in NAMES for path in inputs if _same_file(folder / name, path)}
    replaceable = frozenset(own_files(folder, earlier) - needed)
    for name in ESSENTIAL:
        path = folder / name
        if (
            (path.exists() or path.is_symlink())
            and name not in replaceable
            and not _says(path, config)
        ):
            why = (
                "is an input of this run"
                if name in needed
                else "was changed, or was not written by scelab"
            )
            raise InputError(
                f"{path} {why}, so it will not be replaced. Move it, or choose another folder with"
                " --out."
            )
    present = frozenset(path.name for path in folder.iterdir())
    return FolderClaim(replaceable, rival=None if force else earlier, present=present)


def _same_file(one: Path, other: Path) -> bool:
    """Say whether two paths exist and are one file."""
    return one.exists() and other.exists() and one.samefile(other)


def _says(path: Path, config: str | None) -> bool:
    """Say whether this is a config.yaml that can stay, since it means what the new
    `config` would.
    """
    with contextlib.suppress(OSError, ValueError, yaml.YAMLError, RecursionError):
        return (
            path.name == "config.yaml"
            and config is not None
            and yaml.safe_load(path.read_bytes()) == yaml.safe_load(config)
        )
    return False


def own_files(folder: Path, summary: dict[str, Any]) -> set[str]:
    """Return the names of the files in a run's folder that scelab wrote and nobody has changed.

    They are known by the digests in result.json. The first release kept none, so its files are
    known by their content.
    """
    listed = summary.get("files")

    def is_own(path: Path) -> bool:
        """Say whether scelab wrote this file."""
        if not path.is_file() or path.is_symlink():
            return False
        if path.name in ("result.json", "arrays.npz"):
            return True
        if isinstance(listed, dict):
            return bool(listed.get(path.name) == digest(path))
        return _as_first_released(path, summary)

    return {name for name in NAMES if is_own(folder / name)}


def _as_first_released(path: Path, summary: dict[str, Any]) -> bool:
    """Say whether a file's content shows that the first release wrote it, for the run of this
    summary.
    """
    with contextlib.suppress(
        OSError, ValueError, KeyError, TypeError, struct.error, yaml.YAMLError
    ):
        with path.open("rb") as file:
            head = file.read(200)
        if path.suffix == ".png":
            at_120_dpi = b"pHYs" + struct.pack(">II", 4724, 4724)
            return (
                b"Matplotlib" in head
                and at_120_dpi in head
                and struct.unpack(">I", head[20:24])[0] in (420, 480, 804, 1188)
            )
        if path.name == "config.yaml":
            text = path.read_text(encoding="utf-8")
            values = yaml.safe_load(text)
            rewritten = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
            return bool(
                summary["input_checksum"]
                and text == rewritten
                and values["electrons"] == summary["electrons"]
            )
        if path.name == "potential.csv":
            columns = np.genfromtxt(path, delimiter=",", names=True)
            stored = read_arrays(path.with_name("arrays.npz"))["potential"]
            known = set(columns.dtype.names or ()) <= {
                *"xyz",
                "occupation",
                "potential",
                "comotion",
            }
            return known and np.array_equal(columns["potential"], stored)
        first_line = head.partition(b"\n")[0].strip().decode()
        if path.name == "potential_input.csv":
            return summary["continuum_estimate"] is not None and first_line == ",".join(
                [*"xyz"[: summary["dimension"]], "potential"]
            )
        return (
            path.name == "potential.cube" and first_line == "SCE potential from scelab, in hartree"
        )
    return False
