"""solve-ot, solve-energy and kantorovich."""

from pathlib import Path
from typing import Any

import click

from scelab.cli.common import EXIT_CODES, config_options, finish, live_bounds, uninterrupted
from scelab.errors import InputError


@click.command("solve-ot")
@config_options
def solve_ot(**options: Any) -> None:
    """Bracket V_ee^SCE for a given marginal."""
    _solve("solve-ot", **options)


@click.command("solve-energy")
@config_options
def solve_energy(**options: Any) -> None:
    """Bracket the lowest energy in an external potential."""
    _solve("solve-energy", **options)


@click.command()
@config_options
def kantorovich(**options: Any) -> None:
    """Find the Kantorovich potential of a marginal.

    It is written to potential.csv and drawn. On a line it is compared with that of the co-motion functions.
    """
    _solve("kantorovich", **options)


def _solve(
    command: str,
    config: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    force: bool,
    as_json: bool,
    no_figures: bool,
    quiet: bool,
) -> None:
    from scelab.files.config import read_document, validate

    checked = validate(read_document(config, overrides))
    if checked.marginal and command == "solve-energy":
        raise InputError("solve-energy finds the density itself. Remove `marginal`, or use solve-ot.")
    if not checked.marginal and command != "solve-energy":
        raise InputError(f"{command} needs a `marginal`. Add one, or use solve-energy.")

    from scelab.api import solve
    from scelab.files.inputs import prepare
    from scelab.report.output import claim, save
    from scelab.report.summary import describe_run

    job, folder = prepare(checked, config.parent), out or Path("results", config.stem)
    claim(folder, job.checksum, job.settings, force)
    for note in job.reading.notes:
        if not quiet or note.startswith("Warning"):
            click.echo(note, err=True)
    with live_bounds(quiet) as callback:
        result = solve(job.problem, job.settings, callback)
    with uninterrupted():
        summary = save(result, folder, job, figures=not no_figures, force=force)
    lines = [describe_run(summary, command == "kantorovich"), *summary["notes"][len(job.reading.notes) :]]
    lines.append(f"Potential: {folder / 'potential.csv'}" if command == "kantorovich" else f"Run: {folder}")
    finish(summary, "\n".join(lines), as_json, quiet, EXIT_CODES[result.status])
