"""How to solve: the choice of methods, and when to stop."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from scelab.errors import InputError

RelaxationName = Literal["auto", "sdp-coulomb", "sdp-coulomb2"]
RoundingName = Literal["auto", "columns", "tensor", "fixing", "search", "none"]
BackendName = Literal["native", "scs", "clarabel", "mosek"]


@dataclass(frozen=True)
class Settings:
    """The defaults choose the methods themselves."""

    relaxation: RelaxationName = "auto"
    """A named relaxation is always solved; auto may skip it."""
    rounding: RoundingName = "auto"
    """The method for the upper bound."""
    tighten: bool = True
    """Also use exact methods where they are affordable."""
    backend: BackendName = "native"
    """The relaxation's solver. All but native go through cvxpy."""
    tolerance: float = 1e-4
    """Relative distance from the certified bound to the relaxation's optimum."""
    gap: float = 1e-8
    """Stop once the bracket is this tight; a named relaxation, once its own bound is."""
    time_limit: float = 600.0
    """Seconds of solving."""
    delta: float = 0.5
    """Tensor rounding takes a site as a candidate if its entry exceeds delta / N."""
    seed: int = 0

    def __post_init__(self) -> None:
        for name, kind in (("relaxation", RelaxationName), ("rounding", RoundingName), ("backend", BackendName)):
            if getattr(self, name) not in get_args(kind):
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Choose from {', '.join(get_args(kind))}.")
        for name, most in (("tolerance", 1), ("delta", 1), ("time_limit", math.inf)):
            if not 0 < getattr(self, name) < most:
                limit = " below 1" if most == 1 else ""
                raise InputError(f"`{name}` is {getattr(self, name)}. Give a positive number{limit}.")
        for name in ("gap", "seed"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"`{name}` is {getattr(self, name)}. Give a number that is at least 0.")
        if self.rounding == "tensor" and self.relaxation == "sdp-coulomb":
            raise InputError("Tensor rounding starts from SDP-Coulomb2. Set `relaxation: sdp-coulomb2`.")
