"""A run's inputs and outputs as bytes, so that a worker needs no shared disk."""

import tempfile
from pathlib import Path
from typing import Any

from scelab.api import solve
from scelab.files.config import Config, validate
from scelab.files.folders import OWN_FILES, replacing
from scelab.files.inputs import prepare
from scelab.files.text import read_bytes
from scelab.report.output import save, write_config


def pack(config: Config, base: Path, read: dict[Path, bytes]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The config with its files renamed to plain names, and those files. `read` saves reading a file twice."""
    values, files = config.filled(), {}
    for section, name in config.files.items():
        if base / name not in read:
            read[base / name] = read_bytes(base / name)
        values[section]["file"] = f"{section}-{Path(name).name}"
        files[values[section]["file"]] = read[base / name]
    return values, files


def solve_parcel(values: dict[str, Any], files: dict[str, bytes], figures: bool) -> dict[str, bytes]:
    """Runs on a worker. Returns the files of the run's folder."""
    with tempfile.TemporaryDirectory(prefix="scelab-") as name:
        scratch = Path(name)
        for file, content in files.items():
            (scratch / file).write_bytes(content)
        job = prepare(validate(values), scratch)
        save(solve(job.problem, job.settings), scratch / "run", job, figures=figures)
        return {path.name: path.read_bytes() for path in (scratch / "run").iterdir()}


def unpack(files: dict[str, bytes], folder: Path, config: Config, base: Path) -> None:
    with replacing(folder) as staging:
        for name in OWN_FILES & set(files):
            (staging / name).write_bytes(files[name])
        write_config(staging, config.filled(), config.files, base, folder)
