"""Run the cases that are not done yet."""

from collections.abc import Iterator
from pathlib import Path

from scelab.errors import InputError
from scelab.files.config import Config
from scelab.files.inputs import input_checksum
from scelab.files.runs import read_summary
from scelab.report.output import claim, is_same_run
from scelab.sweep.cluster import run_all
from scelab.sweep.parcels import pack, solve_parcel, unpack


def run_sweep(
    cases: dict[str, Config],
    base: Path,
    folder: Path,
    force: bool,
    figures: bool,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[tuple[str, str, str]]:
    """Each case's name, its status or `failed`, and a remark. A failure is never stored, so it is retried."""
    pending, read = {}, dict[Path, bytes]()
    for name, config in cases.items():
        try:
            checksum = input_checksum(config, base)
        except InputError as error:
            yield name, "failed", f": {error}"
            continue
        claim(folder / name, checksum, config.settings, force)
        try:
            earlier = read_summary(folder / name)
        except InputError:
            earlier = {}
        if is_same_run(earlier, checksum, config.settings) and earlier["status"] != "interrupted":
            yield name, earlier["status"], " (skipped: already done)"
        else:
            pending[name] = (*pack(config, base, read), figures)
    for name, files, failure in run_all(solve_parcel, pending, scheduler, workers) if pending else ():
        if failure:
            yield name, "failed", f": {failure if isinstance(failure, InputError) else repr(failure)}"
        else:
            unpack(files, folder / name, cases[name], base)
            yield name, read_summary(folder / name)["status"], ""
