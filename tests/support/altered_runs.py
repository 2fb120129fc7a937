"""Copies of stored runs whose summaries are altered, and a disk that is full."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from conftest import TESTS

UNCONVERGED = {"status": "unconverged", "notes": ["Warning: the run did not converge, since so."]}
LIMITED = """
import resource, sys
from scelab.cli import main
size = int(sys.argv.pop(1))
resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
main()
"""


def alter(folder, **entries):
    path = Path(folder, "result.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


def altered_copy(name, folder, **entries):
    shutil.copytree(TESTS / "format_1" / name, folder)
    alter(folder, **entries)


def with_little_room(size, *arguments):
    """Run a command in a process that can write no file beyond `size` bytes."""
    command = [sys.executable, "-B", "-c", LIMITED, str(size), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)
