"""The result of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from scelab.core.arrays import Array
from scelab.core.progress import Progress, Status, relative_gap
from scelab.core.settings import Settings
from scelab.density.continuum import Continuum
from scelab.sites.bounds import LowerBound, Relaxed, UpperBound
from scelab.sites.plans import Plan
from scelab.sites.problems.base import Problem


@dataclass(frozen=True, eq=False)
class KohnSham:
    """Levels in the potential u - `constant`, which vanishes at infinity, and the terms of the upper bound's energy."""

    eigenvalues: Array
    fillings: Array
    energy_terms: Mapping[str, float]
    constant: float

    @property
    def homo(self) -> float:
        return float(self.eigenvalues[self.fillings > 0.01].max())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Proved bounds, in hartree, for the problem on its sites."""

    problem: Problem
    settings: Settings
    status: Status
    lower: LowerBound | None
    upper: UpperBound | None
    seconds: float
    relaxations: Mapping[str, Relaxed] = field(default_factory=dict)
    roundings: Mapping[str, UpperBound] = field(default_factory=dict)
    history: tuple[Progress, ...] = ()
    notes: tuple[str, ...] = ()
    continuum: Continuum | None = None

    @property
    def lower_bound(self) -> float | None:
        return self.lower.value if self.lower else None

    @property
    def upper_bound(self) -> float | None:
        return self.upper.value if self.upper else None

    @property
    def relative_gap(self) -> float | None:
        return relative_gap(self.lower_bound, self.upper_bound)

    @property
    def relaxation(self) -> Relaxed | None:
        """The relaxation that the settings name, or else SDP-Coulomb, if it was solved."""
        return self.relaxations.get(self.settings.relaxation) or self.relaxations.get("sdp-coulomb")

    @property
    def relaxation_bound(self) -> float | None:
        return self.relaxation.value if self.relaxation else None

    @property
    def potential(self) -> Array | None:
        return self.lower.potential if self.lower else None

    @property
    def plan(self) -> Plan | None:
        return self.upper.plan if self.upper else None

    @property
    def occupation(self) -> Array | None:
        """The given occupation, or else that of the best state found."""
        if self.problem.marginal is not None:
            return self.problem.marginal
        if self.upper:
            return self.upper.plan.occupation(self.problem.sites)
        return self.relaxation.occupation if self.relaxation else None

    def __repr__(self) -> str:
        return f"Result(status={self.status}, lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"
