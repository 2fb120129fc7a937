"""Options, live progress and the closing lines that the commands share."""

import contextlib
import json
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

EXIT_CODES = {"optimal": 0, "converged": 0, "time-limit": 3, "interrupted": 130}
PATH = click.Path(path_type=Path)
Command = Callable[..., None]


def output_options(command: Command) -> Command:
    command = click.option("--quiet", is_flag=True, help="No progress and no summary.")(command)
    command = click.option("--no-figures", is_flag=True, help="Draw no figures.")(command)
    return click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON.")(
        command
    )


def config_options(command: Command) -> Command:
    command = click.option("--force", is_flag=True, help="Replace a run of a different config.")(
        output_options(command)
    )
    command = click.option(
        "--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Override a key."
    )(command)
    command = click.option(
        "--electrons", type=int, help="As --set electrons=N, for a file without a config."
    )(command)
    command = click.option(
        "--out", type=PATH, metavar="DIR", help="Where to write. [results/<config name>]"
    )(command)
    return click.argument("config", type=PATH)(command)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Let saving finish, whatever is pressed meanwhile."""
    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def with_electrons(overrides: tuple[str, ...], electrons: int | None) -> tuple[str, ...]:
    return overrides if electrons is None else (*overrides, f"electrons={electrons}")


def default_folder(config: Path) -> Path:
    return Path("results", Path(config.name.removesuffix(".gz").removesuffix(".input")).stem)


def finish(summary: dict[str, Any], text: str, as_json: bool, quiet: bool, code: int) -> None:
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    elif not quiet:
        click.echo(text)
    click.get_current_context().exit(code)
