"""Solving the configs in configs/paper, resumably."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import scelab

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
OUR_BEST = (
    "relaxation=auto",
    "rounding=auto",
    "tighten=true",
    "solver={time_limit: 60, persist: false}",
)


class Number(NamedTuple):
    """One of the numbers behind a figure."""

    quantity: str
    where: str
    value: float


@dataclass(frozen=True)
class Study:
    """Outputs go in `folder`, and runs below it. `reduced` shrinks the slow cases."""

    folder: Path
    reduced: bool

    def path(self, name: str) -> Path:
        return self.folder / "runs" / name

    def run(self, name: str, config: str, overrides: Sequence[str] = ()) -> scelab.Result:
        """The stored run, if it is finished and of this config.

        Otherwise it is solved, stored and verified.
        """
        job = scelab.read_config(CONFIGS / f"{config}.yaml", overrides)
        path = self.path(name)
        if (path / "result.json").exists() and self.summary(name)["input_checksum"] == job.checksum:
            stored = scelab.load(path)
            if stored.settings == job.settings and stored.status != scelab.Status.INTERRUPTED:
                return stored
        result = scelab.solve(job.problem, job.settings)
        if result.status == scelab.Status.INTERRUPTED:
            raise KeyboardInterrupt
        scelab.save(result, path, job, figures=False, force=True)
        if not (verification := scelab.verify(path)):
            (path / "result.json").unlink()
            raise SystemExit(f"{path} does not verify: {verification}")
        print(f"{name}: {result.status}, {result.seconds:.1f} s", file=sys.stderr)
        return result

    def best(self, name: str, config: str, overrides: Sequence[str] = ()) -> scelab.Result:
        """The same problem with scelab's default methods."""
        return self.run(f"best/{name}", config, (*overrides, *OUR_BEST))

    def summary(self, name: str) -> dict[str, Any]:
        return json.loads((self.path(name) / "result.json").read_text())

    def record(self, name: str, numbers: Sequence[Number]) -> None:
        """Write the numbers behind a figure, for `make paper-check` to compare."""
        rows = [f"{number.quantity},{number.where},{number.value:.10g}\n" for number in numbers]
        (self.folder / f"{name}.csv").write_text("quantity,where,value\n" + "".join(rows))

    def write(self, name: str, text: str) -> None:
        (self.folder / f"{name}.md").write_text(text)


def gap(lower: float, upper: float) -> float:
    return (upper - lower) / abs(lower)


def proved(result: scelab.Result) -> str:
    return f"{result.relative_gap:.0e}, {result.status}, {result.seconds:.2f} s"
