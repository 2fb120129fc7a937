"""Run the cases that are not done yet."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from scelab.errors import InputError
from scelab.inputs.config import Config
from scelab.inputs.molecules import with_stated_keys
from scelab.inputs.requests import digests_of, input_checksum
from scelab.runs import claim, is_same_run, read_summary
from scelab.runs.locks import locked
from scelab.runs.ownership import FolderClaim
from scelab.runs.records import config_text
from scelab.sweep.cluster import run_all
from scelab.sweep.parcels import pack, solve_parcel, unpack


class CaseOutcome(NamedTuple):
    """How one case of a sweep ended."""

    name: str
    status: str
    """This is the run's status, or `failed`."""
    remark: str
    """This follows the status on the user's screen."""


class _Destination(NamedTuple):
    """The text of a case's `config`, and the function that will `claim` its folder."""

    claim: Callable[[], FolderClaim]
    config: str


def run_sweep(
    cases: dict[str, Config],
    path: Path,
    folder: Path,
    force: bool,
    figures: bool,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[CaseOutcome]:
    """Solve the cases of the config at `path` into `folder`, and yield how each ends.

    Those that are done already are skipped. A failure is never stored, so it is tried again.
    """
    base = path.parent
    pending = {}
    destinations = {}
    read = dict[Path, bytes]()
    inputs = [path, *{base / name for config in cases.values() for name in config.files.values()}]
    for name, case in cases.items():
        try:
            config = with_stated_keys(case, base)
            checksum = input_checksum(config, digests_of(config, base))
        except InputError as error:
            yield CaseOutcome(name, "failed", f": {error}")
            continue
        try:
            earlier = read_summary(folder / name)
        except InputError:
            earlier = {}
        if is_same_run(earlier, checksum, config.settings) and earlier["status"] != "interrupted":
            yield CaseOutcome(name, earlier["status"], " (skipped: already done)")
            continue
        text = config_text(config, base, folder / name)
        claim_folder = partial(claim, folder / name, checksum, config.settings, force, inputs, text)
        claim_folder()  # A folder that must not be written to is refused before any work.
        destinations[name] = _Destination(claim_folder, text)
        pending[name] = (*pack(config, base, read), figures)
    if not pending:
        return

    for name, files, failure in run_all(solve_parcel, pending, scheduler, workers):
        if failure:
            reason = str(failure) if isinstance(failure, InputError) else repr(failure)
            yield CaseOutcome(name, "failed", f": {reason}")
            continue
        destination = destinations[name]
        with locked(folder / name):
            summary = unpack(files, folder / name, destination.claim(), destination.config)
        warnings = [note for note in summary["notes"] if note.startswith("Warning")]
        yield CaseOutcome(name, summary["status"], "".join(f"\n  {note}" for note in warnings))
