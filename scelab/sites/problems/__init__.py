"""The kinds of problem on sites. Each answers the questions of `Problem` for itself."""

from scelab.sites.problems.base import BYTES_PER_PAIR, Problem, require_electrons, require_room
from scelab.sites.problems.energy import Constrained, Energy, Quantum
from scelab.sites.problems.transport import Transport, require_single_occupancy

STORED: dict[str, type[Problem]] = {"transport": Transport, "energy": Energy}
"""These classes restore a run, by the `problem` of its result.json."""

__all__ = [
    "BYTES_PER_PAIR",
    "STORED",
    "Constrained",
    "Energy",
    "Problem",
    "Quantum",
    "Transport",
    "require_electrons",
    "require_room",
    "require_single_occupancy",
]
