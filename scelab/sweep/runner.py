"""Run the cases that are not done yet."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from scelab.errors import InputError
from scelab.inputs.config import Config
from scelab.inputs.molecules import with_stated_keys
from scelab.inputs.requests import digests_of, input_checksum
from scelab.runs import claim, is_same_run, read_summary
from scelab.runs.locks import locked
from scelab.runs.records import config_text
from scelab.sweep.cluster import run_all
from scelab.sweep.parcels import pack, solve_parcel, unpack


def run_sweep(
    cases: dict[str, Config],
    path: Path,
    folder: Path,
    force: bool,
    figures: bool,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[tuple[str, str, str]]:
    """Each case's name, its status or `failed`, and a remark.

    A failure is never stored, so it is retried.
    """
    base = path.parent
    pending = {}
    claims = {}
    read = dict[Path, bytes]()
    inputs = [path, *{base / name for config in cases.values() for name in config.files.values()}]
    for name, case in cases.items():
        try:
            config = with_stated_keys(case, base)
            checksum = input_checksum(config, digests_of(config, base))
        except InputError as error:
            yield name, "failed", f": {error}"
            continue
        text = config_text(config, base, folder / name)
        claims[name] = (
            partial(claim, folder / name, checksum, config.settings, force, inputs, text),
            text,
        )
        try:
            earlier = read_summary(folder / name)
        except InputError:
            earlier = {}
        if is_same_run(earlier, checksum, config.settings) and earlier["status"] != "interrupted":
            yield name, earlier["status"], " (skipped: already done)"
        else:
            claims[name][0]()
            pending[name] = (*pack(config, base, read), figures)
    for name, files, failure in (
        run_all(solve_parcel, pending, scheduler, workers) if pending else ()
    ):
        if failure:
            yield (
                name,
                "failed",
                f": {failure if isinstance(failure, InputError) else repr(failure)}",
            )
        else:
            with locked(folder / name):
                summary = unpack(files, folder / name, claims[name][0](), claims[name][1])
            warnings = [note for note in summary["notes"] if note.startswith("Warning")]
            yield name, summary["status"], "".join(f"\n  {note}" for note in warnings)
