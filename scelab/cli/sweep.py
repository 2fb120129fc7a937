"""sweep."""

from collections import Counter
from pathlib import Path

import click

from scelab.cli.common import config_options, finish
from scelab.errors import InputError


@click.command()
@config_options
@click.option("--scheduler", metavar="ADDRESS", help="An existing Dask scheduler. [a local cluster]")
@click.option("--workers", type=click.IntRange(1, 1024), help="Processes in the local cluster. [one for each core]")
def sweep(
    config: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    force: bool,
    as_json: bool,
    no_figures: bool,
    quiet: bool,
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Solve every combination of a config's lists.

    Finished runs are skipped. Failed ones make the exit code 1, and are tried again next time.
    """
    from scelab.files.config import read_document
    from scelab.sweep.cases import cases_of
    from scelab.sweep.runner import run_sweep

    cases, folder = cases_of(read_document(config, overrides)), out or Path("results", config.stem)
    if (folder / "result.json").exists():
        raise InputError(f"{folder} holds a single run. Choose another folder with --out.")
    statuses = {}
    for name, status, detail in run_sweep(cases, config.parent, folder, force, not no_figures, scheduler, workers):
        statuses[name] = status
        if not quiet or status == "failed":
            click.echo(f"[{len(statuses)}/{len(cases)}] {name}: {status}{detail}", err=True)
    counts = Counter(statuses.values())
    text = f"{len(cases)} runs in {folder}: " + ", ".join(f"{count} {status}" for status, count in counts.items())
    finish(statuses, text, as_json, quiet, 1 if counts["failed"] else 3 if counts["time-limit"] else 0)
