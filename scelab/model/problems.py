"""The two problems, and how each turns a potential into a lower bound and a plan into an upper bound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from scelab.errors import InputError
from scelab.machine import require_memory
from scelab.model.arrays import ROUNDING, Array, frozen
from scelab.model.cloud import Cloud
from scelab.model.constraints import Constraints
from scelab.model.costs import Cost
from scelab.model.kinetic import Kinetic, KineticKind, Orbitals
from scelab.model.plans import Plan, energies
from scelab.model.sites import checked_points, describe

BYTES_PER_PAIR = 28
FEASIBILITY = 1e-9


def require_room(sites: int) -> None:
    require_memory(
        BYTES_PER_PAIR * float(min(sites, 10**100)) ** 2,
        f"A problem on {sites:,} sites",
        "Use a coarser grid, or set `marginal.sites` to coarsen the density.",
    )


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """N electrons on distinct sites `points` (L, d), repelling by `cost`."""

    points: Array = field(repr=False)
    electrons: int
    cost: Cost

    @property
    def sites(self) -> int:
        return len(self.points)

    @cached_property
    def pair_cost(self) -> Array:
        return self.cost.between(self.points)

    @cached_property
    def cost_range(self) -> tuple[float, float]:
        """The least and greatest entries of C, its zero diagonal included."""
        return float(self.pair_cost.min()), float(self.pair_cost.max())

    @property
    def is_convex_line(self) -> bool:
        return self.points.shape[1] == 1 and self.cost.convex

    @abstractmethod
    def lower_bound(self, potential: Array) -> tuple[float, Array]:
        """The bound that a feasible potential proves, and the constraints' multipliers behind it."""

    @abstractmethod
    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """The bound that a plan proves: infinite if it is not feasible."""

    def _repulsion(self, plan: Plan, occupation: Array | None) -> float:
        """The plan's pair energy, plus the most that it could cost to make it meet `occupation` exactly.

        Surplus mass reaches a site that lacks it in at most two moves of one electron, and each move changes
        N - 1 pairs.
        """
        least, greatest = self.cost_range
        energy = float(energies(self.pair_cost, plan.configurations) @ plan.weights)
        allowance = ROUNDING * (abs(energy) - least * self.electrons**2)
        if occupation is None:
            return energy + allowance
        held = np.zeros(self.sites, np.longdouble)
        np.add.at(held, plan.configurations, plan.weights[:, None].astype(np.longdouble))
        miss = np.abs(held - occupation)
        if miss.max() > FEASIBILITY:
            return math.inf
        return energy + allowance + 1.01 * float(miss.sum()) * (self.electrons - 1) * (greatest - least)


@dataclass(frozen=True, eq=False)
class Transport(Problem):
    """The least repulsion among plans with the given `occupation`. `source` is the density before coarsening."""

    occupation: Array = field(repr=False)
    source: Cloud | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, points: ArrayLike, weights: ArrayLike, electrons: int, cost: Cost, source: Cloud | None = None
    ) -> "Transport":
        sites = _checked_sites(points, electrons, cost)
        occupation = Cloud(sites, frozen(weights, "weights")).occupation(electrons)
        if (occupied := np.count_nonzero(occupation)) < electrons:
            raise InputError(
                f"Only {occupied} sites are occupied, fewer than the {electrons} electrons. "
                "Refine the grid, or lower the number of electrons."
            )
        require_single_occupancy(sites, occupation, electrons)
        return cls(sites, int(electrons), cost, frozen(np.minimum(occupation, 1), "weights"), source)

    def lower_bound(self, potential: Array) -> tuple[float, Array]:
        # A certificate's own margin is thousands of times the rounding of this correctly rounded sum.
        return math.fsum(potential * self.occupation), np.zeros(0)

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        return self._repulsion(plan, self.occupation)


@dataclass(frozen=True, eq=False)
class Energy(Problem):
    """The least total energy in the `external` potential, with the occupation free but for `constraints`."""

    external: Array = field(repr=False)
    constraints: Constraints = field(repr=False)
    kinetic: Kinetic | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        points: ArrayLike,
        external: ArrayLike | None,
        electrons: int,
        cost: Cost,
        kinetic: KineticKind = "none",
        constraints: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Energy":
        sites = _checked_sites(points, electrons, cost)
        if len(sites) < electrons + (kinetic != "none"):
            raise InputError(f"{len(sites)} sites are too few for {electrons} electrons. Refine the grid.")
        values = frozen(np.zeros(len(sites)) if external is None else external, "external potential")
        if values.shape != (len(sites),):
            raise InputError(f"The external potential has shape {values.shape}. Give one value for each site.")
        if np.abs(values).max() > 1e100:
            raise InputError("The external potential exceeds 1e100. Give it in hartree, with walls of finite height.")
        operator = None if kinetic == "none" else Kinetic.on(sites, kinetic, electrons)
        return cls(sites, int(electrons), cost, values, Constraints.of(constraints, len(sites), electrons), operator)

    def lower_bound(self, potential: Array) -> tuple[float, Array]:
        multipliers = self.constraints.cheapest(potential + self.external)[1]
        return self.lower_bound_with(potential, multipliers), multipliers

    def lower_bound_with(self, potential: Array, multipliers: Array) -> float:
        """y.b + the lowest N one-electron energies in the field u + v - F'y."""
        matrix, values = self.constraints.matrix, self.constraints.values
        size = np.abs(potential) + np.abs(self.external) + np.abs(multipliers) @ np.abs(matrix)
        total = potential + self.external - multipliers @ matrix - ROUNDING * size
        bound = float(multipliers @ values - ROUNDING * np.abs(multipliers) @ np.abs(values))
        if self.kinetic is None:
            return bound + math.fsum(np.sort(total)[: self.electrons])
        fillings = self.kinetic.aufbau
        # LAPACK's eigenvalues are exact for a matrix within a small multiple of rounding times its norm.
        norm = 2 * self.kinetic.operator.diagonal().max() + np.abs(total).max()
        error = 16 * np.finfo(float).eps * math.sqrt(self.sites) * norm
        return bound + float((self.kinetic.levels(total, len(fillings))[0] - error) @ fillings)

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        occupation = plan.occupation(self.sites) if orbitals is None else orbitals.occupation
        if not self.constraints.met_by(occupation) or (self.kinetic is None) != (orbitals is None):
            return math.inf
        energy = float(self.external @ occupation + ROUNDING * np.abs(self.external) @ occupation)
        if self.kinetic is None or orbitals is None:
            return energy + self._repulsion(plan, None)
        allowance = 0.1 * ROUNDING * self.electrons * self.kinetic.operator.diagonal().max()
        return energy + self.kinetic.energy(orbitals) + allowance + self._repulsion(plan, occupation)


def require_single_occupancy(points: Array, occupation: Array, electrons: int) -> None:
    site = int(np.argmax(occupation))
    if occupation[site] > 1 + 1e-13:
        raise InputError(
            f"Site {site}, at {describe(points[site])}, holds {occupation[site] / electrons:.6g} of the mass, more "
            f"than 1/{electrons}: two electrons would have to share it. Refine the grid there."
        )


def require_electrons(electrons: int) -> None:
    if isinstance(electrons, bool) or not isinstance(electrons, int | np.integer) or not 2 <= electrons <= 1000:
        raise InputError(f"`electrons` is {electrons!r}. Give a whole number from 2 to 1000.")


def _checked_sites(points: ArrayLike, electrons: int, cost: Cost) -> Array:
    require_electrons(electrons)
    sites = checked_points(points)
    require_room(len(sites))
    if cost.matrix is not None and len(cost.matrix) != len(sites):
        raise InputError(f"The cost matrix has {len(cost.matrix)} rows for {len(sites)} sites. Give one for each site.")
    return sites
