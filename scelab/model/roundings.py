"""The rounding methods. Settings, configs, --help and the refusals all follow from this table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rounding:
    """A way to find a plan, with the `summary` that --help gives of it."""

    summary: str
    relaxation: str | None = None
    """This is the relaxation that it rounds, if it needs one."""


ROUNDINGS = {
    "columns": Rounding("column generation"),
    "tensor": Rounding("the paper's Algorithms 2 to 4", "sdp-coulomb2"),
    "fixing": Rounding("the paper's Algorithm 1", "sdp-coulomb"),
    "search": Rounding("local search"),
}
"""These are the roundings, by the names that the settings give them."""
ROUNDING_NAMES = ("auto", *ROUNDINGS, "none")
"""The setting `rounding` is one of these."""
