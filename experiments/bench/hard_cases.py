"""Many sites, many electrons, little time, and nothing compiled."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np

import scelab
from experiments.bench.measure import CONFIGS, Measured, alone
from experiments.markdown import table

PAPER_WIDTH = float(np.sqrt(np.pi))
USEFUL_GAP = 2e-2
# Points on each axis, dimension, electrons, the width w of the density exp(-r^2 / w), and settings.
CASES = {
    "Figure 1, by SDP-Coulomb to 1e-4": (
        1600,
        1,
        8,
        PAPER_WIDTH,
        {"relaxation": "sdp-coulomb", "tighten": False},
    ),
    "N = 100, 20 x 20 x 20, exp(-r²/4), in 150 s": (20, 3, 100, 4, {"time_limit": 150}),
    "N = 10, 31 x 31 x 31, to 1e-2": (31, 3, 10, PAPER_WIDTH, {"gap": 1e-2}),
    "N = 10, 27 x 27 x 27, in 3 s": (27, 3, 10, PAPER_WIDTH, {"time_limit": 3}),
}


def _hard_case(name: str) -> Measured:
    points, dimension, electrons, width, options = CASES[name]
    sites = scelab.grid(points, dimension)
    settings = scelab.Settings(persist=False, **options)
    result = scelab.solve_ot(
        sites, np.exp(-(sites**2).sum(axis=1) / width), electrons, settings=settings
    )
    bracketed = [step for step in result.history if step.lower_bound and step.upper_bound]
    useful = [
        step.seconds for step in bracketed if step.upper_bound < (1 + USEFUL_GAP) * step.lower_bound
    ]
    return replace(Measured.of(result), extra=f"{useful[0]:.1f}" if useful else "")


def _first_run() -> Measured:
    """By the wall clock, in an empty folder and with nothing compiled."""
    command = [
        sys.executable,
        "-m",
        "scelab",
        "solve-ot",
        str(CONFIGS / "gaussian2d.yaml"),
        "--quiet",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/compiled"}
        start = time.perf_counter()
        subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
        return Measured(time.perf_counter() - start)


def hard_cases() -> str:
    runs = {name: alone(_hard_case, name) for name in CASES}
    rows = [
        [name, f"{run.gap:.1e}", f"{run.seconds:.1f}", run.extra, f"{run.gigabytes:.2f}"]
        for name, run in runs.items()
    ]
    return table(
        ["problem", "proved gap", "seconds", f"to a gap of {USEFUL_GAP:.0%}", "GB"], rows
    ) + (
        f"\nWith nothing compiled, `configs/gaussian2d.yaml` takes {alone(_first_run).seconds:.0f}"
        " s, start to end.\n"
    )
