"""Each measurement runs alone, in a fresh process, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import scelab
from experiments.paper.study import gap

CONFIGS = Path(__file__).parents[2] / "configs"
PLOTS = Path("results", "bench")
KEPT = (PLOTS / "runs").absolute()


@dataclass(frozen=True)
class Measured:
    seconds: float
    lower: float | None = None
    upper: float | None = None
    status: str = ""
    extra: Any = None
    gigabytes: float = 0.0

    @property
    def gap(self) -> float:
        return gap(self.lower, self.upper)

    @classmethod
    def of(cls, result: scelab.Result) -> "Measured":
        return cls(result.seconds, result.lower_bound, result.upper_bound, result.status.value)


def _with_memory(work: Callable[..., Measured], *arguments: Any) -> Measured:
    measured = work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return replace(measured, gigabytes=peak / 1e9)


def alone(work: Callable[..., Measured], *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        measured = process.submit(_with_memory, work, *arguments).result()
    print(work.__name__, *arguments, "->", measured, file=sys.stderr)
    return measured


def solve_config(name: str, *overrides: str) -> Measured:
    job = scelab.read_config(CONFIGS / f"{name}.yaml", overrides)
    return Measured.of(scelab.solve(job.problem, job.settings))


def gaussian(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Gaussian, exp(-r^2 / sqrt(pi)), on a grid over [-2, 2] with the given points on each axis."""
    axes = np.meshgrid(*(np.linspace(-2, 2, count) for count in shape), indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, len(shape))
    return points, np.exp(-(points**2).sum(axis=1) / np.sqrt(np.pi))


def solve_gaussian(shape: tuple[int, ...], electrons: int, settings: scelab.Settings | None = None) -> Measured:
    return Measured.of(scelab.solve_ot(*gaussian(*shape), electrons, settings=settings))


def label(shape: tuple[int, ...], electrons: int) -> str:
    return f"{' x '.join(map(str, shape))}, N = {electrons}"
