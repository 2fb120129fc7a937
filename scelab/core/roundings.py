"""The rounding methods. Settings, configs, --help and the refusals all follow from this table."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Rounding:
    """`function` takes the bracket and the method's name. It is named, not imported, so that --help stays quick."""

    summary: str
    fits: Callable[[Any], bool]
    function: str
    relaxation: str | None = None
    """The relaxation that it rounds, if it needs one."""

    def __call__(self, bracket: Any, name: str) -> None:
        module, _, function = self.function.rpartition(".")
        getattr(import_module(module), function)(bracket, name)


ROUNDINGS = {
    "columns": Rounding("column generation", lambda problem: True, "scelab.strategy.actions.round_by_columns"),
    "tensor": Rounding(
        "the paper's Algorithms 2 to 4",
        lambda problem: problem.kind == "marginal" and problem.electrons > 2,
        "scelab.strategy.actions.tensor",
        "sdp-coulomb2",
    ),
    "fixing": Rounding(
        "the paper's Algorithm 1",
        lambda problem: problem.kind == "classical",
        "scelab.strategy.actions.fixing",
        "sdp-coulomb",
    ),
    "search": Rounding(
        "local search", lambda problem: problem.marginal is None, "scelab.strategy.actions.round_by_columns"
    ),
}
ROUNDING_NAMES = ("auto", *ROUNDINGS, "none")
