"""Saving a run: its record, and the potentials and figures that follow from it."""

import os
from pathlib import Path
from typing import Any

from scelab.errors import InputError
from scelab.files.folders import replacing
from scelab.files.inputs import Job
from scelab.files.runs import arrays_of, claim, read_summary, summary_of
from scelab.files.runs.ownership import ESSENTIAL, FINISHED, NAMES, Claim, own_files
from scelab.files.runs.records import config_text, digest, input_summary, write_arrays, write_summary
from scelab.report.potentials import derived_summary, write_site_table
from scelab.report.potentials import write_potentials as _write_potentials
from scelab.strategy.results import Result


def claim_for(job: Job, folder: Path, force: bool) -> Claim:
    return claim(folder, job.checksum, job.settings, force, job.inputs, config_text(job.config, job.folder, folder))


def save(
    result: Result,
    folder: str | os.PathLike[str],
    job: Job | None = None,
    *,
    figures: bool = True,
    force: bool = False,
) -> dict[str, Any]:
    """Write a run's folder, and return what is in its result.json.

    `job`, from `read_config`, adds config.yaml and the input's checksum. Another run is only replaced with `force`.
    """
    folder = Path(folder)
    config = config_text(job.config, job.folder, folder) if job else None
    claimed = claim(folder, job.checksum if job else None, result.settings, force, job.inputs if job else (), config)
    summary = summary_of(result) | input_summary(job) | derived_summary(result)
    if summary["density"]:  # This ties the density's description to the config that it came from.
        summary["density"]["input_checksum"] = summary["input_checksum"]
    summary["notes"] = list(dict.fromkeys([*(job.reading.notes if job else ()), *result.notes]))
    if claimed.finished and result.status not in FINISHED:
        summary["notes"].append("This run was not saved, since its folder holds a finished run of the same config.")
        return summary
    with replacing(folder, claimed.replaceable, NAMES) as staging:
        write_arrays(staging, arrays_of(result))
        if config:
            (staging / "config.yaml").write_text(config, encoding="utf-8")
        _write_potentials(staging, result, job, summary)
        if figures:
            _write_figures(staging, result)
        finish(staging, folder, claimed.replaceable, summary)
    return summary


def update(result: Result, folder: Path, figures: bool) -> dict[str, Any]:
    """Store a result that has been rounded again, keeping what only its first solve could know."""
    earlier = read_summary(folder)
    summary, own = earlier | summary_of(result), own_files(folder, earlier)
    # The first release drew a coarsened run's density from its input, which it did not store.
    skipped = ("density",) if result.continuum and not result.continuum.density and "density.png" in own else ()
    redrawn = {name for name in own if figures and name.endswith(".png") and name[:-4] not in skipped}
    replaceable = {*ESSENTIAL[:2], *redrawn}
    if solved_anew := earlier.get("bounds_for", summary["bounds_for"]) != summary["bounds_for"]:
        if (folder / "potential.csv").exists() and "potential.csv" not in own:
            raise InputError(f"{folder / 'potential.csv'} was changed, so it will not be replaced. Move it.")
        summary |= derived_summary(result)
        replaceable.add("potential.csv")
    with replacing(folder, replaceable, NAMES) as staging:
        write_arrays(staging, arrays_of(result))
        if solved_anew:
            write_site_table(staging, result, summary["potential_at_infinity"])
        if figures:
            _write_figures(staging, result, skipped)
        finish(staging, folder, replaceable, summary, {name: digest(folder / name) for name in own - replaceable})
    return summary


def finish(
    staging: Path,
    folder: Path,
    replaceable: frozenset[str] | set[str],
    summary: dict[str, Any],
    kept: dict[str, str] | None = None,
) -> None:
    """Give way to the files that must stay, and write result.json."""
    kept = dict(kept or {})
    for path in list(staging.iterdir()):
        other = folder / path.name
        if path.name not in replaceable and os.path.lexists(other):
            if other.is_file() and digest(other) == digest(path):
                kept[path.name] = digest(path)
            elif path.name != "config.yaml":
                summary["notes"].append(f"Warning: {path.name} is your own file or an input, so it was not replaced.")
            path.unlink()
    write_summary(staging, summary, kept)


def _write_figures(staging: Path, result: Result, skipped: tuple[str, ...] = ()) -> None:
    from scelab.report.figures import figures_of

    for name, figure in figures_of(result):
        if name not in skipped:
            figure.savefig(staging / f"{name}.png")
