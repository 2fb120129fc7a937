"""Hard cases and limits, beside the first release. Each script runs in a fresh process, on either source tree."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from experiments.bench.measure import CONFIGS
from experiments.markdown import table

FIRST_RELEASE = "5d20dc7"
COLUMNS = f"first release ({FIRST_RELEASE})", "now"
ROOT = Path(__file__).parents[2]
SCRIPT = """
import json, resource, sys, time, numpy as np, scelab
points, electrons, width, settings = json.loads(sys.argv[1])
settings |= {"persist": False} if hasattr(scelab.Settings, "persist") else {}
sites, settings = scelab.grid(*points), scelab.Settings(**settings)
def solve():
    if width:
        return scelab.solve_ot(sites, np.exp(-(sites**2).sum(axis=1) / width), electrons, settings=settings)
    return scelab.solve_energy(sites, None, electrons, settings=settings)
try:
    result = min((solve() for _ in range(1 if settings.tighten else 3)), key=lambda result: result.seconds)
except scelab.InputError:
    sys.exit(print("refused: too much memory"))
useful = [s.seconds for s in result.history if s.lower_bound and s.upper_bound and s.upper_bound < 1.02 * s.lower_bound]
early = f", under 2e-2 at {useful[0]:.0f} s" if electrons == 100 and useful else ""
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{result.relative_gap:.1e} in {result.seconds:.3g} s, {peak:.1f} GB{early}")
"""
ROOT_PI = 1.772453850905516
CASES = {
    "Figure 1 to 1e-4, least of 3": [[1600, 1], 8, ROOT_PI, {"relaxation": "sdp-coulomb", "tighten": False}],
    "N = 100, 20 x 20 x 20, exp(-r²/4), 150 s": [[20, 3], 100, 4, {"time_limit": 150}],
    "N = 10, 31 x 31 x 31, to 1e-2": [[31, 3], 10, ROOT_PI, {"gap": 1e-2}],
    "N = 10, 10 x 10 x 10, 120 s": [[10, 3], 10, ROOT_PI, {"time_limit": 120}],
    "No marginal, N = 40, 12 x 12, 120 s": [[12, 2], 40, 0, {"time_limit": 120}],
    "N = 10, 27 x 27 x 27, 3 s": [[27, 3], 10, ROOT_PI, {"time_limit": 3}],
}


def run_in(tree: Path, folder: Path | str, *arguments: str, **environment: str) -> str:
    environment = os.environ | environment | {"PYTHONPATH": str(tree)}
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True).strip()


def _from_nothing(tree: Path, *arguments: str) -> str:
    """By the wall clock, in an empty folder and with nothing compiled."""
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        run_in(tree, scratch, "-m", *arguments, NUMBA_CACHE_DIR=f"{scratch}/compiled")
        return f"{time.perf_counter() - start:.1f} s"


@contextmanager
def tree_of(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def against_the_first_release() -> str:
    with tree_of(FIRST_RELEASE) as old:
        rows = [
            [name, *(run_in(tree, tree, "-c", SCRIPT, json.dumps(case)) for tree in (old, ROOT))]
            for name, case in CASES.items()
        ]
    return table(["proved gap", *COLUMNS], rows)


def from_nothing() -> str:
    commands = {
        "A first run of `configs/gaussian2d.yaml`": ("scelab", "solve-ot", str(CONFIGS / "gaussian2d.yaml"), "--quiet"),
        "`make paper`": ("experiments.paper",),
    }
    with tree_of(FIRST_RELEASE) as old:
        rows = [[name, *(_from_nothing(tree, *command) for tree in (old, ROOT))] for name, command in commands.items()]
    return table(["with nothing compiled, start to end", *COLUMNS], rows)
