"""Time, memory and gap against the numbers of sites and electrons."""

import math
import time
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import scelab
from experiments.bench.measure import PLOTS, Measured, alone, gaussian, solve_gaussian
from experiments.markdown import table

SHAPES = ((5, 5, 5), (7, 7, 7), (10, 10, 10), (14, 14, 14), (17, 17, 17), (25, 20, 20))
ELECTRONS = (2, 3, 4, 6, 10, 20, 40)
RANK = 62
LIMITED = scelab.Settings(time_limit=120, persist=False)


def _fastest(work: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def _kernel(shape: tuple[int, ...]) -> Measured:
    """One evaluation with every pair active, and its share of the rate of a large matrix product.

    It is in single precision, as at the default tolerance.
    """
    from scelab.runtime.threads import blas_threads
    from scelab.sites.problems import Transport
    from scelab.sites.relaxations.pairs import PairSystem

    rng = np.random.default_rng(0)
    square = rng.random((3000, 3000))
    machine_rate = 2 * len(square) ** 3 / _fastest(lambda: square @ square, 4)
    time.sleep(1)  # The BLAS threads spin for a while before they sleep.
    problem = Transport.of(*gaussian(*shape), 10, scelab.Cost())
    system = PairSystem(problem, 1.0, problem.occupation, single=True)
    system.weigh(problem.occupation, 1.0)
    vectors = 0.01 * rng.standard_normal((problem.sites, RANK))
    potential = np.full(problem.sites, 100.0)
    with blas_threads(1):
        seconds = _fastest(
            lambda: system.penalty(vectors, potential, np.empty_like(vectors)),
            12 + 100_000 // problem.sites,
        )
    # Three products over half of the pairs, each of two operations for each of RANK + 2 columns.
    return Measured(seconds, extra=(3 * problem.sites**2 * (RANK + 2) / seconds, machine_rate))


def _plot(name: str, label: str, positions: list[int], panels: dict[str, list[float]]) -> str:
    figure = Figure(figsize=(3.2 * len(panels), 3), dpi=110, layout="constrained")
    for axes, (quantity, values) in zip(
        figure.subplots(1, len(panels)), panels.items(), strict=True
    ):
        axes.loglog(positions, values, "o-")
        axes.set(xlabel=label, ylabel=quantity)
        if label == "electrons":
            axes.set_xticks(positions, map(str, positions))
            axes.set_xticks([], minor=True)
            if quantity == "GB":
                axes.set(yscale="linear", ylim=(0, 1.2 * max(values)))
        if label == "sites" and quantity in ("seconds a step", "GB"):
            axes.loglog(
                positions[-4:],
                [values[-1] * (x / positions[-1]) ** 2 for x in positions[-4:]],
                "k:",
                label="$L^2$",
            )
            axes.legend()
    PLOTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(PLOTS / f"{name}.png")
    return f"\n![Against the number of {label}](../../{PLOTS.as_posix()}/{name}.png)\n"


def _panels(runs: list[Measured]) -> dict[str, list[float]]:
    return {
        "seconds": [run.seconds for run in runs],
        "GB": [run.gigabytes for run in runs],
        "proved gap": [run.gap for run in runs],
    }


def _row(run: Measured) -> list[str]:
    return [run.status, f"{run.gap:.1e}", f"{run.seconds:.1f}", f"{run.gigabytes:.2f}"]


def against_sites() -> str:
    sites = [math.prod(shape) for shape in SHAPES]
    runs = [alone(solve_gaussian, shape, 10, LIMITED) for shape in SHAPES]
    steps = [alone(_kernel, shape) for shape in SHAPES]
    machine_rate = max(step.extra[1] for step in steps)
    rows = [
        [count, *_row(run), f"{1e3 * step.seconds:.3g}", f"{step.extra[0] / machine_rate:.0%}"]
        for count, run, step in zip(sites, runs, steps, strict=True)
    ]
    text = table(
        ["sites", "status", "proved gap", "seconds", "GB", "ms a step", "share of matrix rate"],
        rows,
    )
    text += (
        f"\nThe machine multiplies 3000 x 3000 matrices at {machine_rate / 1e9:.0f} GFLOP/s in"
        " double precision.\n"
    )
    return text + _plot(
        "sites",
        "sites",
        sites,
        _panels(runs) | {"seconds a step": [step.seconds for step in steps]},
    )


def against_electrons() -> str:
    runs = [alone(solve_gaussian, (20, 20), electrons, LIMITED) for electrons in ELECTRONS]
    rows = [[electrons, *_row(run)] for electrons, run in zip(ELECTRONS, runs, strict=True)]
    text = table(["electrons", "status", "proved gap", "seconds", "GB"], rows)
    return text + _plot("electrons", "electrons", list(ELECTRONS), _panels(runs))
