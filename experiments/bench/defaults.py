"""What the default settings reach."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from experiments.bench.measure import alone, solve_config, solve_gaussian
from experiments.markdown import table


def _help_seconds() -> float:
    start = time.perf_counter()
    subprocess.run(
        [Path(sys.executable).with_name("scelab"), "--help"], check=True, capture_output=True
    )
    return time.perf_counter() - start


def typical_problems() -> str:
    cases = {
        "Gaussian, 1600 sites on a line, N = 8": (solve_gaussian, (1600,), 8),
        "The paper's 2D Gaussian, 10 x 10, N = 6": (solve_config, "gaussian2d"),
        "Gaussian, 10 x 10 x 10, N = 10": (solve_gaussian, (10, 10, 10), 10),
        "Gaussian, 40 x 40, N = 30": (solve_gaussian, (40, 40), 30),
        "Lowest energy, 9 x 9 x 9, N = 13": (
            solve_config,
            "dot",
            "grid={dimension: 3, points: 9}",
            "external=",
            "electrons=13",
        ),
        "KS-SCE wire, 200 sites, N = 4, strong": (
            solve_config,
            "wire",
            "external.formula=(0.5*x)**2/2",
        ),
        "KS-SCE wire, 200 sites, N = 4, weak": (
            solve_config,
            "wire",
            "external.formula=(0.015*x)**2/2",
        ),
    }
    runs = {name: alone(*case) for name, case in cases.items()}
    rows = [
        [name, run.status, f"{run.gap:.1e}", f"{run.seconds:.2f}", f"{run.gigabytes:.2f}"]
        for name, run in runs.items()
    ]
    start_up = statistics.median(_help_seconds() for _ in range(9))
    return (
        table(["problem", "status", "proved gap", "seconds", "GB"], rows)
        + f"\n`scelab --help` takes {start_up:.2f} s.\n"
    )
