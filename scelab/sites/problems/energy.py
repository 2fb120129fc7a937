"""The least total energy in an external potential: classical, with constraints, or with kinetic
energy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scelab.errors import InputError
from scelab.model.arrays import LARGEST, ROUNDING, Array, frozen, squared_norms
from scelab.model.costs import Cost
from scelab.model.settings import Settings
from scelab.sites.constraints import Constraints
from scelab.sites.kinetic import Kinetic, KineticKind, Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems.base import Problem, checked_sites
from scelab.sites.problems.steps import (
    Step,
    columns,
    lift,
    queue_pairs,
    queue_triples,
    requested,
    start,
)

CUTS_UP_TO_SITES = 400
"""Triangle cuts are used on at most this many sites."""
CUTS_UP_TO_RATIO = 6
"""With more sites than this for each electron, few triangles are violated."""
SEARCHABLE = 3e8
"""With kinetic energy SDP-Coulomb is slow, so up to this many configurations are searched without
it.
"""
UNGUIDED_UP_TO_SITES = 250
"""Beyond a line, the self-consistent field on more sites than this gains from starting at
SDP-Coulomb's potential.
"""
STRONG_REPULSION = 3
"""So it does on any number of sites, if the repulsion exceeds so many times the kinetic energy."""


@dataclass(frozen=True, eq=False)
class Energy(Problem):
    """Classical electrons in the `external` potential. The optimum is one configuration."""

    external: Array = field(repr=False)
    constraints: Constraints = field(repr=False)
    kinetic: Kinetic | None = field(default=None, repr=False)

    objective = "external"
    has_pure_optimum = True

    @staticmethod
    def of(
        points: ArrayLike,
        external: ArrayLike | None,
        electrons: int,
        cost: Cost,
        kinetic: KineticKind = "none",
        constraints: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Energy":
        sites = checked_sites(points, electrons, cost)
        if len(sites) < electrons + (kinetic != "none"):
            raise InputError(
                f"{len(sites)} sites are too few for {electrons} electrons. Refine the grid."
            )
        values = frozen(
            np.zeros(len(sites)) if external is None else external, "external potential"
        )
        if values.shape != (len(sites),):
            raise InputError(
                f"The external potential has shape {values.shape}. Give one value for each site."
            )
        if np.abs(values).max() > LARGEST:
            raise InputError(
                "The external potential exceeds 1e100. Give it in hartree, with walls of finite"
                " height."
            )
        return _of_its_kind(
            sites, cost, values, Constraints.of(constraints, len(sites), int(electrons)), kinetic
        )

    @classmethod
    def restored(
        cls, summary: Mapping[str, Any], arrays: Mapping[str, Array], cost: Cost
    ) -> "Energy":
        constraints = Constraints(
            arrays["constraint_matrix"], arrays["constraint_values"], summary["electrons"]
        )
        return _of_its_kind(
            arrays["points"], cost, arrays["external"], constraints, summary["kinetic"]
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        demands = {
            "constraint_matrix": self.constraints.matrix,
            "constraint_values": self.constraints.values,
        }
        kinetic = self.kinetic.kind if self.kinetic else "none"
        return {"problem": "energy", "kinetic": kinetic}, {"external": self.external} | demands

    @property
    def site_energies(self) -> Array:
        return self.external

    @property
    def master(self) -> str:
        return "simplex"

    @property
    def notes(self) -> tuple[str, ...]:
        return self.constraints.notes

    @property
    def has_vacuum_level(self) -> bool:
        return False

    @property
    def kinetic_operator(self) -> Kinetic | None:
        return self.kinetic

    @property
    def roundings(self) -> tuple[str, ...]:
        return "columns", "fixing", "search"

    def steps(self, settings: Settings) -> list[Step]:
        first = [
            *start(settings),
            Step("descend", "" if settings.rounds_alone else "search"),
            Step("pair-minimum"),
        ]
        return [*first, *queue_pairs(self, settings), *requested(settings), *self._proofs(settings)]

    def _proofs(self, settings: Settings) -> list[Step]:
        if settings.tightens and self.sites <= min(
            CUTS_UP_TO_SITES, CUTS_UP_TO_RATIO * self.electrons
        ):
            return [*columns(settings, "search"), Step("queue", "triangle-cuts")]
        return [*columns(settings, "search"), *queue_triples(self, settings)]

    def first_plan(self) -> Plan:
        return self.constraints.cheapest(self.external)[0]

    def rows(self) -> tuple[Array, Array]:
        return self.constraints.with_count()

    def multipliers(self, potential: Array) -> Array:
        return self.constraints.cheapest(potential + self.external)[1]

    def one_electron_field(self, potential: Array, multipliers: Array) -> Array:
        return potential + self.external - multipliers @ self.constraints.matrix

    def lower_bound_with(self, potential: Array, multipliers: Array) -> float:
        """y.b + the lowest N one-electron energies in the field u + v - F'y."""
        matrix = self.constraints.matrix
        values = self.constraints.values
        size = np.abs(potential) + np.abs(self.external) + np.abs(multipliers) @ np.abs(matrix)
        if not size.max() < LARGEST**2:
            return -math.inf
        total = self.one_electron_field(potential, multipliers) - ROUNDING * size
        return float(
            multipliers @ values - ROUNDING * np.abs(multipliers) @ np.abs(values)
        ) + self._lowest(total)

    def _lowest(self, field: Array) -> float:
        return math.fsum(np.sort(field)[: self.electrons])

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        return self._one_body(plan.occupation(self.sites)) + self._repulsion(plan, None)

    def _one_body(self, occupation: Array) -> float:
        return float(self.external @ occupation + ROUNDING * np.abs(self.external) @ occupation)


class Constrained(Energy):
    """With equalities on the occupation, the optimum is a mixture."""

    has_pure_optimum = False

    @property
    def roundings(self) -> tuple[str, ...]:
        return "columns", "search"

    def _proofs(self, settings: Settings) -> list[Step]:
        return [*columns(settings), *lift(self, settings), *queue_triples(self, settings)]

    @property
    def master(self) -> str:
        return "rational" if self.constraints.few else "simplex"

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Includes the change from reweighting the plan so that it meets the
        constraints exactly.
        """
        reweighting = self.constraints.reweighting(plan.configurations, plan.weights)
        if math.isinf(reweighting):
            return math.inf
        totals = np.abs(self.energies(plan.configurations)[0]) + np.abs(self.external)[
            plan.configurations
        ].sum(axis=1)
        return super().upper_bound(plan) + 2.1 * reweighting * float(totals @ plan.weights)


@dataclass(frozen=True, eq=False)
class Quantum(Constrained):
    """With kinetic energy, a state is orbitals together with a plan of the same occupation."""

    kinetic: Kinetic = field(repr=False)

    objective = "orbital"
    bytes_per_pair = 120

    @property
    def has_vacuum_level(self) -> bool:
        return self.cost.matrix is None

    def _proofs(self, settings: Settings) -> list[Step]:
        line = [Step("line")] if settings.tightens and self.is_convex_line else []
        return [*columns(settings), *line, *lift(self, settings), *queue_triples(self, settings)]

    @property
    def master(self) -> str:
        return "orbital"

    @property
    def one_body_ceiling(self) -> float:
        return float(self.external.max() + 2 * self.kinetic.operator.diagonal().max())

    @property
    def needs_relaxation(self) -> bool:
        is_large = self.points.shape[1] > 1 and self.sites > UNGUIDED_UP_TO_SITES
        return (
            is_large
            or math.comb(self.sites, self.electrons) > SEARCHABLE
            or self._is_strongly_correlated
        )

    @cached_property
    def _is_strongly_correlated(self) -> bool:
        """Say whether electrons in the orbitals without repulsion would repel by far more than they
        move.
        """
        if self.cost.matrix is not None:
            return True
        fillings = self.kinetic.aufbau
        free = Orbitals(self.kinetic.levels(self.external, len(fillings))[1], fillings)
        shares = free.occupation / self.electrons
        variance = shares @ squared_norms(self.points - shares @ self.points)
        repulsion = math.comb(self.electrons, 2) * self.cost.at(np.sqrt([2 * variance]))[0]
        return bool(repulsion > STRONG_REPULSION * self.kinetic.energy(free))

    def orbitals_for(self, plan: Plan) -> Orbitals:
        """Each of the plan's sites is an orbital."""
        occupation = plan.occupation(self.sites)
        used = np.flatnonzero(occupation)
        return Orbitals((np.arange(self.sites)[:, None] == used).astype(float), occupation[used])

    def _lowest(self, field: Array) -> float:
        fillings = self.kinetic.aufbau
        # LAPACK's eigenvalues are exact for a matrix within a small multiple of rounding times its
        # norm.
        norm = 2 * self.kinetic.operator.diagonal().max() + np.abs(field).max()
        error = 16 * np.finfo(float).eps * math.sqrt(self.sites) * norm
        return float((self.kinetic.levels(field, len(fillings))[0] - error) @ fillings)

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Includes the change from rescaling the orbitals site by site so that they meet the
        constraints exactly.
        """
        if orbitals is None:
            return math.inf
        occupation = orbitals.occupation
        stiffest = self.electrons * self.kinetic.operator.diagonal().max()
        reweighting = self.constraints.reweighting(np.arange(self.sites)[:, None], occupation)
        repulsion = self._repulsion(plan, occupation)
        size = 2 * stiffest + np.abs(self.external) @ occupation + self.electrons * abs(repulsion)
        allowance = 0.1 * ROUNDING * stiffest + (2.1 * reweighting * size if reweighting else 0)
        return self._one_body(occupation) + self.kinetic.energy(orbitals) + repulsion + allowance


def _of_its_kind(
    points: Array, cost: Cost, external: Array, constraints: Constraints, kinetic: KineticKind
) -> Energy:
    given = points, constraints.electrons, cost, external, constraints
    if kinetic != "none":
        return Quantum(*given, Kinetic.on(points, kinetic, constraints.electrons))
    return Constrained(*given) if len(constraints) else Energy(*given)
