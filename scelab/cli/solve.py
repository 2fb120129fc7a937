"""solve-ot, solve-energy and kantorovich."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from scelab.cli.common import (
    EXIT_CODES,
    config_options,
    default_folder,
    finish,
    uninterrupted,
    with_electrons,
)
from scelab.cli.progress import Ticker
from scelab.errors import InputError
from scelab.inputs.formats import KNOWN


@click.command("solve-ot", epilog=f"CONFIG may also be the density's own file: {KNOWN}.")
@config_options
def solve_ot(**options: Any) -> None:
    """Bracket V_ee^SCE for a given density."""
    _solve("solve-ot", **options)


@click.command("solve-energy")
@config_options
def solve_energy(**options: Any) -> None:
    """Bracket the lowest energy in an external potential, or of a molecule by KS-SCE."""
    _solve("solve-energy", **options)


@click.command()
@config_options
def kantorovich(**options: Any) -> None:
    """Find the Kantorovich potential of a marginal.

    It is written to potential.csv and drawn. On a line it is compared with that of the co-motion
    functions.
    """
    _solve("kantorovich", **options)


def _solve(
    command: str,
    config: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    electrons: int | None,
    force: bool,
    as_json: bool,
    no_figures: bool,
    quiet: bool,
) -> None:
    with Ticker(quiet) as ticker, contextlib.ExitStack() as held:
        from scelab.api import solve
        from scelab.inputs.config import read_document, validate
        from scelab.inputs.jobs import prepare
        from scelab.report.output import claim_early, claim_for, save
        from scelab.report.summary import describe_run
        from scelab.runs.folders import require_writable
        from scelab.runs.locks import locked

        document = read_document(config, with_electrons(overrides, electrons))
        folder = out or default_folder(config)
        if command != "solve-energy" and isinstance(molecule := document.get("molecule"), dict):
            molecule["method"] = molecule.get("method") or "hf"
        checked = validate(document)
        if checked.is_transport and command == "solve-energy":
            key = "molecule.method" if checked.molecule and not checked.marginal else "marginal"
            raise InputError(
                f"solve-energy finds the density itself. Remove `{key}`, or use solve-ot."
            )
        if not checked.is_transport and command != "solve-energy":
            raise InputError(f"{command} needs a `marginal`. Add one, or use solve-energy.")
        require_writable(folder)
        held.enter_context(locked(folder))
        # Its SCF may take long. Otherwise a fault in the input is the better one to name.
        if checked.molecule:
            claim_early(checked, config, folder, force)
        job = replace(prepare(checked, config.parent), path=config)
        claim_for(job, folder, force)
        for note in job.reading.notes:
            if not quiet or note.startswith("Warning"):
                ticker.say(note)
        ticker.quantity = "V_ee on the sites" if job.reading.density else "E"
        ticker.leads_with_w_inf = job.problem.cost.kind == "coulomb"
        ticker.stage = "starting (a first run compiles)"
        result = solve(job.problem, job.settings, ticker)
        ticker.stage = "saving"
        with uninterrupted():
            summary = save(result, folder, job, figures=not no_figures, force=force)
    later = [note for note in summary["notes"] if note not in job.reading.notes]
    for note in later if quiet or as_json else ():
        if note.startswith(("Warning", "This run was not saved")):
            click.echo(note, err=True)
    # A terminal has shown how the input was read already. A summary that goes to a file must say it
    # too.
    earlier = () if sys.stdout.isatty() else job.reading.notes
    lines = [*earlier, describe_run(summary, command == "kantorovich"), *later]
    lines.append(
        f"Potential: {folder / 'potential.csv'}" if command == "kantorovich" else f"Run: {folder}"
    )
    finish(
        summary,
        "\n".join(lines),
        as_json,
        quiet,
        EXIT_CODES[result.status] or int(result.upper_bound is None and result.lower_bound is None),
    )
