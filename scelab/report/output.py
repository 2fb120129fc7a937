"""Saving a run: its record, and the potentials and figures that follow from it."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scelab.errors import InputError
from scelab.inputs.config import Config
from scelab.inputs.jobs import Job, digests_of, input_checksum
from scelab.inputs.molecules import with_stated_keys
from scelab.report.estimates import (
    derived_summary,
    unknown_constants,
    with_estimates,
    without_estimates,
)
from scelab.report.potentials import write_potentials as _write_potentials
from scelab.report.potentials import write_site_table
from scelab.results import Result
from scelab.runs import arrays_of, claim, read_summary, summary_of
from scelab.runs.densities import local_arrays
from scelab.runs.folders import replacing, require_writable
from scelab.runs.locks import locked
from scelab.runs.ownership import ESSENTIAL, FINISHED, NAMES, own_files
from scelab.runs.records import (
    config_text,
    digest,
    input_summary,
    versions_of,
    write_arrays,
    write_summary,
)
from scelab.runtime.turns import own_turn

UNFINISHED = (
    "Warning: saving was cut short. The bounds and their proofs are here, and the rest is not."
)


def claim_for(job: Job, folder: Path, force: bool) -> None:
    """Refuse a folder that this job's run could not be saved in."""
    claim(
        folder,
        job.checksum,
        job.settings,
        force,
        job.inputs,
        config_text(job.config, job.folder, folder),
    )


def claim_early(config: Config, path: Path, folder: Path, force: bool) -> None:
    """Do as `claim_for` does, for the config at `path`, before its density has been worked out."""
    base = path.parent
    config = with_stated_keys(config, base)
    checksum = input_checksum(config, digests_of(config, base))
    inputs = [path, *(base / name for name in config.files.values())]
    claim(folder, checksum, config.settings, force, inputs, config_text(config, base, folder))


def save(
    result: Result,
    folder: str | os.PathLike[str],
    job: Job | None = None,
    *,
    figures: bool = True,
    force: bool = False,
) -> dict[str, Any]:
    """Write a run's folder, and return what is in its result.json.

    `job`, from `read_config`, adds config.yaml and the input's checksum. Another run is only
    replaced with `force`. The bounds and their proofs are saved first, so that they outlast
    whatever happens to estimates and figures.
    """
    folder = Path(folder)
    config = config_text(job.config, job.folder, folder) if job else None
    require_writable(folder)
    with locked(folder):
        checksum = job.checksum if job else None
        claimed = claim(folder, checksum, result.settings, force, job.inputs if job else (), config)
        bare = without_estimates(result)
        summary = _summary(bare, job) | unknown_constants(bare)
        if claimed.finished and result.status not in FINISHED:
            summary["notes"].append(
                "This run was not saved, since its folder holds a finished run of the same config."
            )
            return summary
        summary["notes"].append(UNFINISHED)
        with replacing(folder, claimed.replaceable, NAMES) as staging:
            write_arrays(staging, arrays_of(bare))
            if config:
                (staging / "config.yaml").write_text(config, encoding="utf-8")
            write_site_table(staging, bare, None)
            finish(staging, folder, claimed.replaceable, summary)
        # A config.yaml that was already there, and says the same, stays the user's own.
        ours = {
            name
            for name in summary["files"]
            if name in claimed.replaceable or name not in claimed.present
        }
        try:
            return _save_the_rest(result, folder, job, figures, summary, {"result.json", *ours})
        except InputError as error:
            summary["notes"].append(f"Warning: {error}")
            return summary


def _summary(result: Result, job: Job | None) -> dict[str, Any]:
    summary = summary_of(result) | input_summary(job)
    summary["versions"] |= versions_of(job.reading.packages if job else ())
    if summary["density"]:  # This ties the density's description to the config that it came from.
        summary["density"]["input_checksum"] = summary["input_checksum"]
    summary["notes"] = list(dict.fromkeys([*(job.reading.notes if job else ()), *result.notes]))
    return summary


def _save_the_rest(
    result: Result,
    folder: Path,
    job: Job | None,
    figures: bool,
    saved: dict[str, Any],
    replaceable: set[str],
) -> dict[str, Any]:
    """Add the estimates, potentials and figures to a saved run.

    One that fails is left out, with a warning.
    """
    failures: list[str] = []
    result = with_estimates(result, failures)
    summary = _summary(result, job) | unknown_constants(result)
    with own_turn("the estimate of the potential's constant", failures):
        summary |= derived_summary(result)
    with replacing(folder, replaceable, NAMES) as staging:
        shutil.copyfile(folder / "arrays.npz", staging / "arrays.npz")
        write_arrays(staging, local_arrays(result.continuum))
        if "config.yaml" in replaceable:
            shutil.copyfile(folder / "config.yaml", staging / "config.yaml")
        write_site_table(staging, result, summary["potential_at_infinity"])
        with own_turn("writing the potentials", failures), _whole_files(staging):
            _write_potentials(staging, result, job, summary)
        if figures:
            with own_turn("drawing the figures", failures), _whole_files(staging):
                _write_figures(staging, result)
        summary["notes"] += failures
        kept = {name: known for name, known in saved["files"].items() if name not in replaceable}
        finish(staging, folder, replaceable, summary, kept)
    return summary


@contextlib.contextmanager
def _whole_files(staging: Path) -> Iterator[None]:
    """If this fails, remove the files that it wrote, since one of them may be incomplete."""
    before = set(staging.iterdir())
    try:
        yield
    except Exception:
        for path in set(staging.iterdir()) - before:
            path.unlink()
        raise


def update(result: Result, folder: Path, figures: bool) -> dict[str, Any]:
    """Store a result that has been rounded again, keeping what only its first solve could know."""
    earlier = read_summary(folder)
    summary = earlier | summary_of(result)
    summary["versions"] = earlier["versions"] | summary["versions"]
    own = own_files(folder, earlier)
    # The first release drew a coarsened run's density from its input, which it did not store.
    skipped = (
        ("density",)
        if result.continuum and not result.continuum.density and "density.png" in own
        else ()
    )
    redrawn = {
        name for name in own if figures and name.endswith(".png") and name[:-4] not in skipped
    }
    replaceable = {*ESSENTIAL[:2], *redrawn}
    if solved_anew := earlier.get("bounds_for", summary["bounds_for"]) != summary["bounds_for"]:
        if (folder / "potential.csv").exists() and "potential.csv" not in own:
            raise InputError(
                f"{folder / 'potential.csv'} was changed, so it will not be replaced. Move it."
            )
        summary |= derived_summary(result)
        replaceable.add("potential.csv")
    with replacing(folder, replaceable, NAMES) as staging:
        write_arrays(staging, arrays_of(result))
        if solved_anew:
            write_site_table(staging, result, summary["potential_at_infinity"])
        if figures:
            with own_turn("drawing the figures", summary["notes"]), _whole_files(staging):
                _write_figures(staging, result, skipped)
        finish(
            staging,
            folder,
            replaceable,
            summary,
            {name: digest(folder / name) for name in own - replaceable},
        )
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
                summary["notes"].append(
                    f"Warning: {path.name} is your own file or an input, so it was not replaced."
                )
            path.unlink()
    write_summary(staging, summary, kept)


def _write_figures(staging: Path, result: Result, skipped: tuple[str, ...] = ()) -> None:
    from scelab.report.figures import figures_of

    for name, figure in figures_of(result):
        if name not in skipped:
            figure.savefig(staging / f"{name}.png")
