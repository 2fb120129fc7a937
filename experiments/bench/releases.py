"""Runs of one script on today's source, or on that of an earlier release."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from experiments.bench.measure import KEPT, Measured

ROOT = Path(__file__).parents[2]
COMMITS = {"0.2": "408a1f9", "0.3": "72bdd86"}


def _released_source(release: str) -> Path:
    folder = KEPT / COMMITS[release]
    if not folder.exists():
        command = ["git", "archive", COMMITS[release], "scelab"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))) as files:
            files.extractall(folder, filter="data")
    return folder


def run_script(name: str, job: dict[str, Any], release: str | None) -> Measured:
    """What a script beside this file prints as JSON is the measurement's `extra`."""
    source = _released_source(release) if release else ROOT
    printed = subprocess.check_output(
        [sys.executable, "-P", Path(__file__).with_name(name), json.dumps(job)],
        env=os.environ | {"PYTHONPATH": str(source)},
    )
    found = json.loads(printed)
    return Measured(found["seconds"], extra=found, gigabytes=found["gigabytes"])
