"""The result of a run, of whatever problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scelab.estimates.continuum import Continuum
from scelab.model.arrays import Array
from scelab.model.progress import Progress, Status, relative_gap
from scelab.model.settings import Settings
from scelab.sites.bounds import LowerBound, Relaxed, UpperBound
from scelab.sites.plans import Plan

OCCUPIED = 0.01
"""Electrons. A level with fewer counts as empty."""


@dataclass(frozen=True, eq=False)
class KohnSham:
    """Levels in the potential u - `constant`, which vanishes at infinity, and the terms of the
    upper bound's energy.
    """

    eigenvalues: Array
    fillings: Array
    energy_terms: Mapping[str, float]
    constant: float
    orbitals: Array
    """Columns. A molecule's are in its atomic orbitals."""

    @property
    def homo(self) -> float:
        """This is the highest level that holds electrons.

        Far from convergence the orbitals may lie in none of the lowest levels. Then it is NaN.
        """
        occupied = self.eigenvalues[self.fillings > OCCUPIED]
        return float(occupied.max()) if len(occupied) else math.nan

    @property
    def density_matrix(self) -> Array:
        return self.orbitals * self.fillings @ self.orbitals.T


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Proved bounds, in hartree, for what `problem.bounds_for` names: sites, a density or a
    molecule.

    `lower` and `upper` hold the potential and the plan on the sites. A molecule has none. It has
    `kohn_sham`, whose attributes can be read from the result itself, and its `continuum` is for the
    orbitals' density.
    """

    problem: Any
    settings: Settings
    status: Status
    lower_bound: float | None
    upper_bound: float | None
    seconds: float
    lower: LowerBound | None = None
    upper: UpperBound | None = None
    relaxations: Mapping[str, Relaxed] = field(default_factory=dict)
    roundings: Mapping[str, UpperBound] = field(default_factory=dict)
    history: tuple[Progress, ...] = ()
    notes: tuple[str, ...] = ()
    continuum: Continuum | None = None
    kohn_sham: KohnSham | None = None
    clock_decided: bool | None = None
    """If this is False, the time had no say, and the run repeats.

    It is None in a run of release 0.2.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self.kohn_sham, name):
            raise AttributeError(f"this result has no attribute {name!r}")
        return getattr(self.kohn_sham, name)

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
        if (sites := self.problem.on_sites) and sites.marginal is not None:
            return sites.marginal
        if self.upper:
            return self.upper.plan.occupation(self.problem.sites)
        return self.relaxation.occupation if self.relaxation else None

    def __repr__(self) -> str:
        bounds = f"lower_bound={self.lower_bound}, upper_bound={self.upper_bound}"
        return f"Result(status={self.status}, {bounds}, bounds_for={self.problem.bounds_for})"
