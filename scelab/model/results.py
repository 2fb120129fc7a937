"""Bounds with their proofs, and the result of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from scelab.model.arrays import Array
from scelab.model.certificates import Certificate, PairCertificate, TripleCertificate
from scelab.model.continuum import Continuum
from scelab.model.kinetic import Orbitals
from scelab.model.plans import Plan
from scelab.model.problems import Problem
from scelab.model.settings import Settings

OPTIMAL_GAP = 1e-8


class Status(StrEnum):
    OPTIMAL = "optimal"
    CONVERGED = "converged"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"


def relative_gap(lower: float | None, upper: float | None) -> float | None:
    """(upper - lower) / |lower|, or None where that is undefined."""
    if lower is None or upper is None:
        return None
    if lower == 0:
        return 0.0 if upper == 0 else None
    return (upper - lower) / abs(lower)


def require_ordered(lower: float | None, upper: float | None) -> None:
    """Crossed bounds mean that one proof is wrong, so no number may be reported."""
    if lower is not None and upper is not None and not lower <= upper:
        raise RuntimeError(f"the lower bound {lower!r} is above the upper bound {upper!r}")


@dataclass(frozen=True, eq=False)
class LowerBound:
    """`certificate` proves that `potential` is feasible, and with the constraints' `multipliers` that gives `value`."""

    value: float
    method: str
    potential: Array
    multipliers: Array
    certificate: Certificate


@dataclass(frozen=True, eq=False)
class UpperBound:
    """The energy of a feasible `plan`, with `orbitals` of the same occupation if there is kinetic energy."""

    value: float
    method: str
    plan: Plan
    orbitals: Orbitals | None = None
    note: str = ""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's state: the proved `value`, and the solver's estimates of the optimum and of the moments.

    `pair_density` (L, L) and `triple_density` (L, L, L) are the probabilities that distinct sites are all occupied.
    """

    method: str
    value: float
    multipliers: Array
    certificate: PairCertificate | TripleCertificate
    estimate: float
    occupation: Array
    pair_density: Array | None
    triple_density: Array | None = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Progress:
    """What a callback receives: the best bounds so far, and the method at work."""

    seconds: float
    method: str
    lower_bound: float | None
    upper_bound: float | None
    continuum_lower: float | None = None
    continuum_upper: float | None = None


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
