"""Everything that goes in a run's folder."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from scelab.errors import InputError
from scelab.files.cube import write_cube
from scelab.files.folders import replacing, require_writable
from scelab.files.inputs import Job
from scelab.files.runs import arrays_of, read_summary, summary_of, write_run
from scelab.files.tables import write_table
from scelab.model.arrays import Array
from scelab.model.problems import Transport
from scelab.model.results import Result
from scelab.model.settings import Settings

FINISHED = ("optimal", "converged")


def is_same_run(summary: dict[str, Any], checksum: str | None, settings: Settings) -> bool:
    return (
        checksum is not None
        and summary.get("input_checksum") == checksum
        and summary.get("settings") == asdict(settings)
    )


def claim(folder: Path, checksum: str | None, settings: Settings, force: bool) -> bool:
    """Refuse a folder that must not be overwritten. Returns whether it holds a finished run of this very config."""
    require_writable(folder)
    if force or not (folder / "result.json").exists():
        return False
    earlier = read_summary(folder)
    finished = earlier.get("status") in FINISHED
    if is_same_run(earlier, checksum, settings) or (
        not finished and checksum and earlier.get("input_checksum") == checksum
    ):
        return finished
    raise InputError(f"{folder} holds a run of a different config. Choose another folder with --out, or add --force.")


def save(
    result: Result, folder: str | os.PathLike[str], job: Job | None = None, *, figures: bool = True, force: bool = False
) -> dict[str, Any]:
    """Write a run's folder in one step, and return what is in its result.json.

    `job`, from `read_config`, adds config.yaml and the input's checksum. Another run is only replaced with `force`.
    """
    folder, summary = Path(folder), summary_of(result)
    summary["input_checksum"] = job.checksum if job else None
    summary["input_integral"] = job.reading.integral if job else None
    summary["notes"] = [*(job.reading.notes if job else ()), *result.notes]
    reference, summary["potential_error"] = _comotion(result)
    if claim(folder, summary["input_checksum"], result.settings, force) and result.status not in FINISHED:
        summary["notes"].append("This run was not saved, since its folder holds a finished run of the same config.")
        return summary
    with replacing(folder) as staging:
        write_run(staging, summary, arrays_of(result))
        if job:
            write_config(staging, job.config.filled(), job.config.files, job.folder, folder)
        _write_potentials(staging, result, job, reference)
        if figures:
            _write_figures(staging, result, reference)
    return summary


def update(result: Result, folder: Path, figures: bool) -> dict[str, Any]:
    """Store a result that has been rounded again, keeping what only its first solve could know."""
    require_writable(folder)
    summary = read_summary(folder) | summary_of(result)
    with replacing(folder, keep_own=True) as staging:
        write_run(staging, summary, arrays_of(result))
        if figures:
            # A coarsened run's density was drawn from its input, which is not stored.
            kept = ("density",) if result.continuum and (folder / "density.png").exists() else ()
            _write_figures(staging, result, _comotion(result)[0], kept)
    return summary


def write_config(staging: Path, values: dict[str, Any], files: dict[str, str], base: Path, folder: Path) -> None:
    """config.yaml, with its paths starting from the run's `folder` instead of `base`, so that it can be run again."""
    for section, name in files.items():
        values[section]["file"] = os.path.relpath((base / name).resolve(), folder.resolve())
    (staging / "config.yaml").write_text(yaml.safe_dump(values, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _comotion(result: Result) -> tuple[Array | None, float | None]:
    problem = result.problem
    if not (isinstance(problem, Transport) and problem.is_convex_line) or result.potential is None:
        return None, None
    from scelab.exact.comotion import comotion_potential, potential_error

    reference = comotion_potential(problem)
    return reference, potential_error(result.potential, reference)


def _write_potentials(staging: Path, result: Result, job: Job | None, reference: Array | None) -> None:
    problem, potential, occupation = result.problem, result.potential, result.occupation
    if potential is None or occupation is None:
        return
    columns = {"occupation": occupation, "potential": potential} | (
        {} if reference is None else {"comotion": reference}
    )
    write_table(staging / "potential.csv", problem.points, columns)
    if not (job and job.config.marginal and isinstance(problem, Transport)):
        return
    on_input = potential
    if problem.source is not None:
        if not result.plan or not (job.config.marginal.file or job.config.grid):
            return
        from scelab.density.extend import extend_potential

        on_input = extend_potential(problem, potential, result.plan, problem.source.points)
    if cube := job.reading.cube:
        values = on_input.reshape(cube.values.shape)
        write_cube(staging / "potential.cube", replace(cube, values=values), "SCE potential from scelab, in hartree")
    elif problem.source is not None:
        write_table(staging / "potential_input.csv", problem.source.points, {"potential": on_input})


def _write_figures(staging: Path, result: Result, reference: Array | None, skipped: tuple[str, ...] = ()) -> None:
    from scelab.report.figures import figures_of

    for name, figure in figures_of(result, reference):
        if name not in skipped:
            figure.savefig(staging / f"{name}.png")
