"""Hard cases and limits, beside the first release. Each script runs in a fresh process, on either source tree."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from experiments.markdown import table

FIRST_RELEASE = "5d20dc7"
ROOT = Path(__file__).parents[2]
SCRIPT = """
import json, resource, sys, time, numpy as np, scelab
points, electrons, width, settings = json.loads(sys.argv[1])
sites, settings = scelab.grid(*points), scelab.Settings(**settings)
try:
    if width:
        result = scelab.solve_ot(sites, np.exp(-(sites**2).sum(axis=1) / width), electrons, settings=settings)
    else:
        result = scelab.solve_energy(sites, None, electrons, settings=settings)
except scelab.InputError:
    sys.exit(print("refused: too much memory"))
useful = [s.seconds for s in result.history if s.lower_bound and s.upper_bound and s.upper_bound < 1.02 * s.lower_bound]
early = f", under 2e-2 at {useful[0]:.0f} s" if electrons == 100 and useful else ""
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{result.relative_gap:.1e} in {result.seconds:.3g} s, {peak:.1f} GB{early}")
"""
ROOT_PI = 1.772453850905516
CASES = {
    "Figure 1, SDP-Coulomb to 1e-4": [[1600, 1], 8, ROOT_PI, {"relaxation": "sdp-coulomb", "tighten": False}],
    "N = 100, 20 x 20 x 20, exp(-r²/4), 150 s": [[20, 3], 100, 4, {"time_limit": 150}],
    "N = 10, 31 x 31 x 31, to 1e-2": [[31, 3], 10, ROOT_PI, {"gap": 1e-2}],
    "N = 10, 10 x 10 x 10, 120 s": [[10, 3], 10, ROOT_PI, {"time_limit": 120}],
    "No marginal, N = 40, 12 x 12, 120 s": [[12, 2], 40, 0, {"time_limit": 120}],
    "N = 10, 27 x 27 x 27, 3 s": [[27, 3], 10, ROOT_PI, {"time_limit": 3}],
}


def _run(tree: Path, *arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=tree, env=os.environ | environment, text=True).strip()


def _first_run(tree: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        _run(
            tree,
            "-m",
            "scelab",
            "solve-ot",
            "configs/gaussian2d.yaml",
            "--quiet",
            "--out",
            f"{scratch}/run",
            NUMBA_CACHE_DIR=scratch,
        )
        return f"{time.perf_counter() - start:.1f} s"


def against_the_first_release() -> str:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees = Path(folder), ROOT
        rows = [[name, *(_run(tree, "-c", SCRIPT, json.dumps(case)) for tree in trees)] for name, case in CASES.items()]
        rows.append(["`configs/gaussian2d.yaml` with nothing compiled, start to end", *map(_first_run, trees)])
    return table(["proved gap", f"first release ({FIRST_RELEASE})", "now"], rows)
