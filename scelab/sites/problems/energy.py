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
"""It also gains on any number of sites, if the repulsion exceeds this many times the kinetic
energy.
"""
KINETIC_UNIT = 0.2
"""The unit of energy is at least this share of the least kinetic energy of an electron."""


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
        """Return the problem of the right kind for the user's arguments, and refuse any that are
        unfit.
        """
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
        """Return the problem that a run's summary and arrays describe."""
        constraints = Constraints(
            arrays["constraint_matrix"], arrays["constraint_values"], summary["electrons"]
        )
        return _of_its_kind(
            arrays["points"], cost, arrays["external"], constraints, summary["kinetic"]
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the kind of kinetic energy for result.json, and v, F and b for arrays.npz.

        The external potential is v. The constraints on the occupation n are F n = b.
        """
        demands = {
            "constraint_matrix": self.constraints.matrix,
            "constraint_values": self.constraints.values,
        }
        kinetic = self.kinetic.kind if self.kinetic else "none"
        return {"problem": "energy", "kinetic": kinetic}, {"external": self.external} | demands

    @property
    def site_energies(self) -> Array:
        """These (L) are the external potential, in hartree."""
        return self.external

    @property
    def master(self) -> str:
        """The master problem is a linear program."""
        return "simplex"

    @property
    def notes(self) -> tuple[str, ...]:
        """These say which constraints were left out or moved."""
        return self.constraints.notes

    @property
    def has_vacuum_level(self) -> bool:
        """The potential of classical electrons is the external one, so it has no level
        of its own.
        """
        return False

    @property
    def kinetic_operator(self) -> Kinetic | None:
        """This is the kinetic energy, if the problem has one."""
        return self.kinetic

    @property
    def roundings(self) -> tuple[str, ...]:
        """These are the roundings that apply to classical electrons."""
        return "columns", "fixing", "search"

    def steps(self, settings: Settings) -> list[Step]:
        """Return the steps: quick first bounds, the relaxation, what the settings name, and the
        proofs.
        """
        first = [
            *start(settings),
            Step("descend", "" if settings.rounds_alone else "search"),
            Step("pair-minimum"),
        ]
        return [*first, *queue_pairs(self, settings), *requested(settings), *self._proofs(settings)]

    def _proofs(self, settings: Settings) -> list[Step]:
        """Return the last steps, which are the search and then cuts or triples."""
        if settings.tightens and self.sites <= min(
            CUTS_UP_TO_SITES, CUTS_UP_TO_RATIO * self.electrons
        ):
            return [*columns(settings, "search"), Step("queue", "triangle-cuts")]
        return [*columns(settings, "search"), *queue_triples(self, settings)]

    def first_plan(self) -> Plan:
        """Return the feasible plan of least external energy."""
        return self.constraints.cheapest(self.external)[0]

    def rows(self) -> tuple[Array, Array]:
        """Return the rows and values of sum n = N and of the constraints."""
        return self.constraints.with_count()

    def multipliers(self, potential: Array) -> Array:
        """Return the constraints' best multipliers in the field u + v."""
        return self.constraints.cheapest(potential + self.external)[1]

    def one_electron_field(self, potential: Array, multipliers: Array) -> Array:
        """Return the field u + v - F'y (L), in hartree.

        The external potential is v, and y are the multipliers of the constraints F n = b.
        """
        return potential + self.external - multipliers @ self.constraints.matrix

    def lower_bound_with(self, potential: Array, multipliers: Array) -> float:
        """Return y.b plus the energy of N electrons in the field u + v - F'y, less its rounding.

        The external potential is v, and y are the multipliers of the constraints F n = b.
        """
        matrix = self.constraints.matrix
        values = self.constraints.values
        size = np.abs(potential) + np.abs(self.external) + np.abs(multipliers) @ np.abs(matrix)
        if not size.max() < LARGEST**2:
            return -math.inf
        total = self.one_electron_field(potential, multipliers) - ROUNDING * size
        demanded = float(multipliers @ values - ROUNDING * np.abs(multipliers) @ np.abs(values))
        return demanded + self._lowest(total)

    def _lowest(self, field: Array) -> float:
        """Return the least energy of N electrons that do not repel, on distinct sites of this
        field.
        """
        return math.fsum(np.sort(field)[: self.electrons])

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Return the plan's external energy and repulsion, with their rounding."""
        return self._one_body(plan.occupation(self.sites)) + self._repulsion(plan, None)

    def _one_body(self, occupation: Array) -> float:
        """Return an upper bound on the external energy v.n of an occupation."""
        return float(self.external @ occupation + ROUNDING * np.abs(self.external) @ occupation)


class Constrained(Energy):
    """Classical electrons with equalities on their occupation. The optimum is a mixture."""

    has_pure_optimum = False

    @property
    def roundings(self) -> tuple[str, ...]:
        """These are the roundings that can give a mixture."""
        return "columns", "search"

    def _proofs(self, settings: Settings) -> list[Step]:
        """Return the last steps, which are column generation, the lift and triples."""
        return [*columns(settings), *lift(self, settings), *queue_triples(self, settings)]

    @property
    def master(self) -> str:
        """The master problem is solved in exact fractions if the constraints are few."""
        return "rational" if self.constraints.few else "simplex"

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Return the plan's energy, plus the cost of reweighting it to meet the constraints
        exactly.
        """
        reweighting = self.constraints.reweighting(plan.configurations, plan.weights)
        if math.isinf(reweighting):
            return math.inf
        repulsions, _ = self.energies(plan.configurations)
        totals = np.abs(repulsions) + np.abs(self.external)[plan.configurations].sum(axis=1)
        return super().upper_bound(plan) + 2.1 * reweighting * float(totals @ plan.weights)


@dataclass(frozen=True, eq=False)
class Quantum(Constrained):
    """Electrons with kinetic energy.

    A state is orbitals together with a plan of the same occupation.
    """

    kinetic: Kinetic = field(repr=False)

    objective = "orbital"
    bytes_per_pair = 120

    @property
    def has_vacuum_level(self) -> bool:
        """This says whether the cost is a function of distance, so that u has a value
        at infinity.
        """
        return self.cost.matrix is None

    def _proofs(self, settings: Settings) -> list[Step]:
        """Return the last steps, which also try the exact potential on a line."""
        line = [Step("line")] if settings.tightens and self.is_convex_line else []
        return [*columns(settings), *line, *lift(self, settings), *queue_triples(self, settings)]

    @property
    def master(self) -> str:
        """The master problem finds the orbitals too."""
        return "orbital"

    @property
    def one_body_ceiling(self) -> float:
        """This is the most that an electron's external and kinetic energy can be, in hartree."""
        return float(self.external.max() + 2 * self.kinetic.operator.diagonal().max())

    @property
    def needs_relaxation(self) -> bool:
        """This says whether the problem is too large or too correlated to do without
        SDP-Coulomb.
        """
        is_large = self.points.shape[1] > 1 and self.sites > UNGUIDED_UP_TO_SITES
        return (
            is_large
            or math.comb(self.sites, self.electrons) > SEARCHABLE
            or self._is_strongly_correlated
        )

    @property
    def least_unit(self) -> float:
        """Kinetic energy sets the scale where a configuration can avoid all repulsion.

        The potential must then still be strong enough to move the orbitals.
        """
        return max(super().least_unit, KINETIC_UNIT * self.kinetic.lowest_level)

    @cached_property
    def _is_strongly_correlated(self) -> bool:
        """This says whether electrons in the orbitals without repulsion would repel far more than
        they move.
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
        """Return orbitals with the plan's occupation, each of which sits on one site."""
        occupation = plan.occupation(self.sites)
        used = np.flatnonzero(occupation)
        return Orbitals((np.arange(self.sites)[:, None] == used).astype(float), occupation[used])

    def _lowest(self, field: Array) -> float:
        """Return a lower bound on the sum of the occupied levels of T plus this field.

        T is the kinetic energy.
        """
        fillings = self.kinetic.aufbau
        # LAPACK's eigenvalues are exact for a matrix within a small multiple of rounding times its
        # norm.
        norm = 2 * self.kinetic.operator.diagonal().max() + np.abs(field).max()
        error = 16 * np.finfo(float).eps * math.sqrt(self.sites) * norm
        return float((self.kinetic.levels(field, len(fillings))[0] - error) @ fillings)

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Return the energy of the orbitals and the plan together.

        It includes the cost of rescaling the orbitals site by site to meet the constraints exactly.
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
    """Return the problem as the class that its kinetic energy and constraints call for."""
    given = points, constraints.electrons, cost, external, constraints
    if kinetic != "none":
        return Quantum(*given, Kinetic.on(points, kinetic, constraints.electrons))
    return Constrained(*given) if len(constraints) else Energy(*given)
