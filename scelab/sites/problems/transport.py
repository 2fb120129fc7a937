"""The least repulsion among plans with a given occupation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from scelab.core.arrays import Array, frozen
from scelab.core.cloud import Cloud
from scelab.core.costs import Cost
from scelab.core.points import describe, spatial_order
from scelab.errors import InputError
from scelab.runtime.memory import memory_limit
from scelab.sites.comb import comb
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems.base import Problem, checked_sites

LEAN_FROM_SITES, FEW_LEAN_FROM_SITES, FEW = 12_000, 3501, 20
"""From so many sites the methods that need the cost matrix no longer repay it. With few electrons that comes sooner."""


@dataclass(frozen=True, eq=False)
class Transport(Problem):
    """`source` is the density before coarsening."""

    occupation: Array = field(repr=False)
    source: Cloud | None = field(default=None, repr=False)

    kind = "marginal"

    @classmethod
    def of(
        cls, points: ArrayLike, weights: ArrayLike, electrons: int, cost: Cost, source: Cloud | None = None
    ) -> "Transport":
        sites = checked_sites(points, electrons, cost, lean=cost.matrix is None)
        occupation = Cloud(sites, frozen(weights, "weights")).occupation(electrons)
        if (occupied := np.count_nonzero(occupation)) < electrons:
            raise InputError(
                f"Only {occupied} sites are occupied, fewer than the {electrons} electrons. "
                "Refine the grid, or lower the number of electrons."
            )
        require_single_occupancy(sites, occupation, electrons)
        return cls(sites, int(electrons), cost, frozen(np.minimum(occupation, 1), "weights"), source)

    @property
    def marginal(self) -> Array:
        return self.occupation

    @property
    def density(self) -> Cloud | None:
        return self.source

    @property
    def notes(self) -> tuple[str, ...]:
        return self.source.notes if self.source else ()

    @cached_property
    def lean(self) -> bool:
        if self.cost.matrix is not None or self.sites < 1000:
            return False
        many = self.electrons > 2 and self.sites >= (FEW_LEAN_FROM_SITES if self.electrons <= FEW else LEAN_FROM_SITES)
        return many or self.bytes_per_pair * self.sites**2 > memory_limit()

    @property
    def master(self) -> str:
        """Only a vertex has weights of exactly zero, which forbidden pairs need."""
        return "interior" if self.electrons > 2 and not self.capped else "simplex"

    def first_plan(self) -> Plan:
        return comb(self.occupation, self.electrons, spatial_order(self.points))

    def rows(self) -> tuple[Any, Array]:
        return scipy.sparse.eye_array(self.sites, format="csr"), self.occupation

    def lower_bound_with(self, potential: Array, multipliers: Array) -> float:
        # A certificate's own margin is thousands of times the rounding of this correctly rounded sum.
        return math.fsum(potential * self.occupation)

    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        return self._repulsion(plan, self.occupation)

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"problem": "transport", "kinetic": "none"}, {}

    @classmethod
    def restored(cls, summary: Mapping[str, Any], arrays: Mapping[str, Array], cost: Cost) -> "Transport":
        return cls(arrays["points"], summary["electrons"], cost, arrays["occupation"])


def require_single_occupancy(points: Array, occupation: Array, electrons: int) -> None:
    site = int(np.argmax(occupation))
    if occupation[site] > 1 + 1e-13:
        raise InputError(
            f"Site {site}, at {describe(points[site])}, holds {occupation[site] / electrons:.6g} of the mass, more "
            f"than 1/{electrons}: two electrons would have to share it. Refine the grid there."
        )
