"""Options, live progress and the closing lines that the commands share."""

import contextlib
import json
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

EXIT_CODES = {"optimal": 0, "converged": 0, "unconverged": 3, "time-limit": 3, "interrupted": 130}
"""A command exits with the code for its run's status. The shell gives 130 for Ctrl-C."""
PATH = click.Path(path_type=Path)
"""This is the type of an argument that names a file or a folder."""
Command = Callable[..., None]


def output_options(command: Command) -> Command:
    """Give a command the options that choose what it prints and draws."""
    quiet = click.option("--quiet", is_flag=True, help="No progress and no summary.")
    no_figures = click.option("--no-figures", is_flag=True, help="Draw no figures.")
    as_json = click.option(
        "--json", "as_json", is_flag=True, help="Print the result alone, as JSON."
    )
    return as_json(no_figures(quiet(command)))


def config_options(command: Command) -> Command:
    """Give a command the argument CONFIG, and the options that go with solving one."""
    force = click.option("--force", is_flag=True, help="Replace a run of a different config.")
    overrides = click.option(
        "--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Override a key."
    )
    electrons = click.option(
        "--electrons", type=float, help="As --set electrons=N, for a file without a config."
    )
    out = click.option(
        "--out", type=PATH, metavar="DIR", help="Where to write. [results/<config name>]"
    )
    config = click.argument("config", type=PATH)
    return config(out(electrons(overrides(force(output_options(command))))))


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Let saving finish, whatever is pressed meanwhile."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main_thread else ()
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def with_electrons(overrides: tuple[str, ...], electrons: float | None) -> tuple[str, ...]:
    """Return the `--set` overrides, with one more for `--electrons` if that was given."""
    return overrides if electrons is None else (*overrides, f"electrons={electrons:.16g}")


def default_folder(config: Path) -> Path:
    """Return the folder under `results` that is named after the config or input file."""
    return Path("results", Path(config.name.removesuffix(".gz").removesuffix(".input")).stem)


def print_and_exit(
    summary: dict[str, Any], text: str, as_json: bool, quiet: bool, code: int
) -> None:
    """Print the summary as JSON, or else the `text` unless `quiet` is set, and exit with `code`."""
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    elif not quiet:
        click.echo(text)
    click.get_current_context().exit(code)
