"""Options, live progress and the closing lines that the commands share."""

import contextlib
import json
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from scelab.model.results import Progress

EXIT_CODES = {"optimal": 0, "converged": 0, "time-limit": 3, "interrupted": 130}
SECONDS_BETWEEN_LOG_LINES = 5.0
PATH = click.Path(path_type=Path)
Command = Callable[..., None]


def output_options(command: Command) -> Command:
    command = click.option("--quiet", is_flag=True, help="No progress and no summary.")(command)
    command = click.option("--no-figures", is_flag=True, help="Draw no figures.")(command)
    return click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON.")(command)


def config_options(command: Command) -> Command:
    command = click.option("--force", is_flag=True, help="Replace a run of a different config.")(
        output_options(command)
    )
    command = click.option("--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Override a key.")(
        command
    )
    command = click.option("--out", type=PATH, metavar="DIR", help="Where to write. [results/<config name>]")(command)
    return click.argument("config", type=PATH)(command)


def _line(progress: "Progress") -> str:
    lower, upper = ("?" if bound is None else f"{bound:.9g}" for bound in (progress.lower_bound, progress.upper_bound))
    return f"{progress.seconds:6.1f} s  {lower} <= E <= {upper}  {progress.method}"


@contextlib.contextmanager
def live_bounds(quiet: bool) -> Iterator[Callable[["Progress"], None] | None]:
    """A callback that shows the bounds on standard error: in place on a terminal, and otherwise now and then."""
    if quiet:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True).status("Starting. The first run compiles for up to half a minute.") as status:
            yield lambda progress: status.update(_line(progress))
    else:
        due = 0.0

        def log(progress: "Progress") -> None:
            nonlocal due
            if time.monotonic() >= due and progress.lower_bound is not None:
                click.echo(_line(progress), err=True)
                due = time.monotonic() + SECONDS_BETWEEN_LOG_LINES

        yield log


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Let saving finish, whatever is pressed meanwhile."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def finish(summary: dict[str, Any], text: str, as_json: bool, quiet: bool, code: int) -> None:
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    elif not quiet:
        click.echo(text)
    click.get_current_context().exit(code)
