"""result.json, arrays.npz and config.yaml: a result written out, and read back whole."""

import contextlib
import hashlib
import json
import math
import os
import platform
import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from scelab import __version__
from scelab.errors import InputError
from scelab.inputs.config import FILE_KEYS, Config
from scelab.inputs.jobs import Job
from scelab.inputs.text import read_arrays, read_text
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.progress import Progress, Status
from scelab.model.settings import Settings
from scelab.results import Result
from scelab.runs import densities, sites
from scelab.runtime.memory import memory_limit
from scelab.runtime.threads import threads

FORMAT = 1


def summary_of(result: Result) -> dict[str, Any]:
    problem = result.problem
    return {
        "format": FORMAT,
        "status": result.status.value,
        **densities.continuum_summary(result.continuum),
        "bounds_for": problem.bounds_for,
        "lower_bound": result.lower_bound,
        "upper_bound": result.upper_bound,
        "relative_gap": result.relative_gap,
        "seconds": result.seconds,
        "clock_decided": result.clock_decided,
        "electrons": problem.electrons,
        "cost": {"kind": problem.cost.kind, **problem.cost.parameters},
        **(
            densities.molecule_summary(result, result.kohn_sham)
            if result.kohn_sham
            else sites.site_summary(result)
        ),
        "notes": list(result.notes),
        "settings": asdict(result.settings),
        "threads": threads(),
        "versions": (
            {"scelab": __version__, "python": platform.python_version()}
            | versions_of(_packages_used(result))
        ),
    }


def _packages_used(result: Result) -> list[str]:
    packages = ["numpy", "scipy", "numba", "highspy", "cvxpy"]
    density = getattr(result.problem, "source", None)
    if result.kohn_sham or (
        density and density.description and density.description["kind"] == "gaussians"
    ):
        packages.append("pyscf")
    if any(step.method == "network" for step in result.history):
        packages.append("pot")
    return packages


def versions_of(packages: Iterable[str]) -> dict[str, str]:
    """Return the version of each package that is installed.

    A stored run can be opened without its extras.
    """
    versions = {}
    for name in packages:
        with contextlib.suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def input_summary(job: Job | None) -> dict[str, Any]:
    return {
        "input_checksum": job.checksum if job else None,
        "input_digests": job.digests if job else {},
        "input_integral": job.reading.integral if job else None,
    }


def arrays_of(result: Result) -> dict[str, Array]:
    levels = result.kohn_sham
    arrays = densities.continuum_arrays(result.continuum)
    arrays |= (
        {"orbitals": levels.orbitals, "fillings": levels.fillings}
        if levels
        else sites.site_arrays(result)
    )
    steps = [
        (s.seconds, s.lower_bound, s.upper_bound, s.continuum_lower, s.continuum_upper)
        for s in result.history
    ]
    arrays["history"], arrays["continuum_history"] = np.hsplit(
        np.array(steps, float).reshape(-1, 5), [3]
    )
    return arrays | {"history_methods": np.array([step.method for step in result.history], str)}


def write_arrays(folder: Path, arrays: dict[str, Array]) -> None:
    """Add arrays to arrays.npz as numpy.savez_compressed would, at a level that is five times
    quicker.
    """
    with zipfile.ZipFile(
        folder / "arrays.npz", "a", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_summary(
    folder: Path, summary: dict[str, Any], kept: dict[str, str] | None = None
) -> None:
    """Written last.

    `files` lists what else scelab wrote, so that it can later tell those files from anyone else's.
    """
    written = {
        path.name: digest(path) for path in sorted(folder.iterdir()) if path.name != "result.json"
    }
    summary["files"] = (kept or {}) | written
    (folder / "result.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def config_text(config: Config, base: Path, folder: Path) -> str:
    """config.yaml, with its paths starting from the run's `folder` instead of `base`, so that it
    can be run again.
    """
    values = config.filled()
    for section, name in config.files.items():
        path = (base / name).absolute()
        # A link keeps its own name, which may be what tells the format.
        path = path.parent.resolve() / path.name
        try:
            values[section][FILE_KEYS[section]] = Path(
                os.path.relpath(path, folder.resolve())
            ).as_posix()
        except ValueError:  # Another drive, on Windows.
            values[section][FILE_KEYS[section]] = str(path)
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / "result.json").is_file():
        raise InputError(
            f"{folder} is not a run: it has no result.json. Give the folder that a solve wrote."
        )
    try:
        summary = json.loads(read_text(folder / "result.json", 2**24))
        stored = summary["format"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{folder / 'result.json'} is damaged, or is not scelab's. Solve into another folder."
        ) from None
    if stored != FORMAT:
        raise InputError(
            f"{folder} has format {stored!r:.20}, and this scelab reads format {FORMAT}. Upgrade"
            " scelab."
        )
    return dict(summary)


def load(folder: str | os.PathLike[str]) -> Result:
    """A stored run. Its proofs are not rechecked: `verify` does that."""
    summary = read_summary(Path(folder))
    arrays = read_arrays(Path(folder, "arrays.npz"), int(memory_limit()))
    try:
        cost = Cost(**summary["cost"], matrix=arrays.get("cost_matrix"))
        steps = np.hstack(
            [arrays["history"], arrays.get("continuum_history", arrays["history"][:, :0])]
        ).tolist()
        continuum = densities.restored_continuum(summary, arrays, cost)
        if "molecule" in summary:
            own = densities.restored_molecule(summary, arrays)
        else:
            own = sites.restored_sites(
                summary, arrays, cost, continuum.density if continuum else None
            )
        return Result(
            **own,
            lower_bound=summary["lower_bound"],
            upper_bound=summary["upper_bound"],
            settings=Settings(**{"persist": False} | summary["settings"]),
            status=Status(summary["status"]),
            seconds=summary["seconds"],
            notes=tuple(summary["notes"]),
            continuum=continuum,
            clock_decided=summary.get("clock_decided"),
            history=tuple(
                Progress(
                    seconds,
                    str(method),
                    *(None if math.isnan(bound) else bound for bound in bounds),
                )
                for (seconds, *bounds), method in zip(steps, arrays["history_methods"], strict=True)
            ),
        )
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"The run in {folder} is damaged ({error!r:.120}). Solve again, with --force."
        ) from None
