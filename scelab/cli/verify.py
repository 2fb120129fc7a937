"""verify."""

from pathlib import Path

import click

from scelab.cli.common import PATH
from scelab.cli.progress import Ticker


@click.command()
@click.argument("run", type=PATH)
@click.option("--time-limit", type=float, default=600.0, show_default=True, help="Seconds for a search or a mesh.")
def verify(run: Path, time_limit: float) -> None:
    """Recheck a run's bounds from its stored arrays.

    The checks share no code with the solvers. Exits with 1 if one fails, and with 3 if the time ran out first.
    """
    from scelab.check.run import verify as recheck

    with Ticker(quiet=False, stage="rechecking"):
        verification = recheck(run, time_limit)
    for check in verification.checks:
        click.echo(f"{check.outcome:<10}{check.claim}{': ' if check.detail else ''}{check.detail}")
    if verification.failed:
        verdict, code = "Verification failed.", 1
    elif verification:
        verdict, code = "Verified, but for what was not rechecked." if verification.caveats else "Verified.", 0
    else:
        verdict, code = "A lower bound was not rechecked in time; the rest was. Raise --time-limit to finish.", 3
    click.echo(verdict)
    click.get_current_context().exit(code)
