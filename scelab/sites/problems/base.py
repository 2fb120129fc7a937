"""What every problem on sites has, and the questions that each kind answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from scelab.errors import InputError
from scelab.model.arrays import LARGEST, ROUNDING, Array
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.electrons import MOST_ELECTRONS
from scelab.model.points import checked_points
from scelab.model.settings import Settings
from scelab.runtime.memory import require_memory
from scelab.runtime.threads import pool, row_blocks
from scelab.sites.kinetic import Kinetic, Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems.steps import Step, require_applicable

BYTES_PER_PAIR = 28
"""A solve takes this many bytes for each entry of the cost matrix."""
MOST_MATRIX_FREE_SITES = 100_000
"""Without the cost matrix there may be this many sites.

Memory is then no limit, but a proof still passes over all pairs.
"""
FEASIBILITY = 1e-9
"""A plan that misses a site's occupation by more than this is infeasible."""
MET_TO_ROUNDING = 1e-14
"""A plan that meets each site's occupation to this share of it meets it as well as the input states
it.
"""
DEAREST_MENDING = 1e3
"""Such a plan is not charged for pairs that are dearer than its own by more than this factor."""


@dataclass(frozen=True)
class _Rows:
    """A stand-in for the cost matrix, which computes the rows that it is indexed by."""

    points: Array
    cost: Cost

    def __getitem__(self, rows: Array) -> Array:
        """Return these rows of the cost matrix, in hartree."""
        return self.cost.at(cdist(self.points[rows], self.points))


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """N electrons on distinct sites `points` (L, d), repelling by `cost`.

    The methods see the costs lowered to `cap`, which leaves their lower bounds valid. Plans pay the
    true costs.
    """

    points: Array = field(repr=False)
    electrons: int
    cost: Cost
    cap: float = field(default=LARGEST, kw_only=True, repr=False)

    bounds_for: ClassVar[str] = "sites"
    objective: ClassVar[str]
    """This is the problem's entry of `relaxations.objectives.OBJECTIVES`."""
    has_pure_optimum: ClassVar[bool] = False
    """This says whether one configuration is optimal.

    The potential is then given, so there is no other to search with.
    """
    bytes_per_pair: ClassVar[float] = BYTES_PER_PAIR

    @property
    def on_sites(self) -> "Problem":
        """This is the problem itself. A density's problem gives its stand-in sites here."""
        return self

    @property
    def sites(self) -> int:
        """This is the number L of sites."""
        return len(self.points)

    @cached_property
    def pair_cost(self) -> Array:
        """This is the matrix C (L, L) in hartree, with a zero diagonal and no entry
        above the cap.
        """
        if self.cost.matrix is None:
            return self.cost.between(self.points)
        return np.minimum(self.cost.matrix, self.cap) if self.capped else self.cost.matrix

    @property
    def matrix_free(self) -> bool:
        """This says whether to do without the cost matrix."""
        return False

    @property
    def cost_rows(self) -> Any:
        """This gives rows of C when it is indexed, whether or not the matrix is built."""
        return _Rows(self.points, self.cost) if self.matrix_free else self.pair_cost

    @cached_property
    def cost_range(self) -> tuple[float, float]:
        """These are the least and the greatest entry of the true C, its zero diagonal included."""
        return self.cost.range_on(self.points)

    @property
    def least_unit(self) -> float:
        """The methods' unit of energy is at least this, however little the best plan costs."""
        return 1e-12 * min(max(map(abs, self.cost_range)), self.cap)

    @property
    def capped(self) -> bool:
        """This says whether some true cost lies above the cap."""
        return self.cost_range[1] > self.cap

    @property
    def is_convex_line(self) -> bool:
        """This says whether the sites are on a line with a convex cost, where the comb
        is optimal.
        """
        return self.points.shape[1] == 1 and self.cost.convex

    @property
    def marginal(self) -> Array | None:
        """This (L) is the occupation, if it is given."""
        return None

    def require_marginal(self) -> Array:
        """Return the given occupation (L), for a method that cannot work without one."""
        if self.marginal is None:
            raise TypeError("this method needs a given occupation")
        return self.marginal

    @property
    def density(self) -> Density | None:
        """This is the density that the sites stand in for, if there is one."""
        return None

    @property
    def site_energies(self) -> Array:
        """These (L) are an electron's own energies on the sites, in hartree."""
        return np.zeros(self.sites)

    def one_electron_field(self, potential: Array, multipliers: Array) -> Array:
        """Return the field (L) that one electron feels, given the potential u and the
        multipliers.
        """
        return potential

    @property
    def one_body_ceiling(self) -> float:
        """This is the most that an electron's own energy can be, in hartree."""
        return float(self.site_energies.max())

    @property
    @abstractmethod
    def master(self) -> str:
        """This is the problem's entry of `rounding.masters.MASTERS`."""

    @property
    def notes(self) -> tuple[str, ...]:
        """These tell the user how the problem was read, where that is not plain."""
        return ()

    @property
    @abstractmethod
    def roundings(self) -> tuple[str, ...]:
        """These are the entries of ROUNDINGS that apply to the problem."""

    @abstractmethod
    def steps(self, settings: Settings) -> list[Step]:
        """Return the steps by which the problem is solved with these settings, in order."""

    def as_asked(self, settings: Settings) -> "Problem":
        """Return the problem that the settings ask for, and refuse settings that do not apply to
        it.
        """
        require_applicable(self, settings)
        return self

    def builds_matrix(self, settings: Settings) -> bool:
        """Say whether a solve with these settings needs the cost matrix."""
        return (
            not self.matrix_free
            or settings.rounding != "auto"
            or bool(settings.required_relaxation)
        )

    @property
    def kinetic_operator(self) -> Kinetic | None:
        """This is the kinetic energy, if the problem has one."""
        return None

    @property
    def has_vacuum_level(self) -> bool:
        """This says whether the potential extends to all of space, and so has a value
        at infinity.
        """
        return self.cost.matrix is None

    @property
    def needs_relaxation(self) -> bool:
        """This says whether the search needs SDP-Coulomb to prune it."""
        return self.electrons > 2

    @abstractmethod
    def first_plan(self) -> Plan:
        """Return a feasible plan that needs no solver."""

    def orbitals_for(self, plan: Plan) -> Orbitals | None:
        """Return orbitals with the plan's occupation, if the problem has kinetic energy."""
        return None

    @abstractmethod
    def rows(self) -> tuple[Any, Array]:
        """Return A and b, where A n = b is all that is demanded of the occupation.

        Entries are of order one.
        """

    def multipliers(self, potential: Array) -> Array:
        """Return good multipliers of the constraints, for a feasible potential."""
        return np.zeros(0)

    @abstractmethod
    def lower_bound_with(self, potential: Array, multipliers: Array) -> float:
        """Return the bound in hartree that a feasible potential proves, with any multipliers."""

    def lower_bound(
        self, potential: Array, multipliers: Array | None = None
    ) -> tuple[float, Array]:
        """Return the bound that a feasible potential proves, and the multipliers that were used.

        Unless they are given, good ones are found.
        """
        multipliers = self.multipliers(potential) if multipliers is None else multipliers
        return self.lower_bound_with(potential, multipliers), multipliers

    @abstractmethod
    def upper_bound(self, plan: Plan, orbitals: Orbitals | None = None) -> float:
        """Return the bound in hartree that a plan proves, which is infinite if it is
        not feasible.
        """

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the problem's own entries of result.json and of arrays.npz."""

    @classmethod
    @abstractmethod
    def restored(
        cls, summary: Mapping[str, Any], arrays: Mapping[str, Array], cost: Cost
    ) -> "Problem":
        """Return the problem that a run's summary and arrays describe."""

    def energies(self, configurations: Array) -> tuple[Array, Array]:
        """Return each configuration's repulsion E(s) at the true costs, and its dearest pair."""
        total, dearest = np.zeros((2, len(configurations)))

        def add_up(rows: slice) -> None:
            """Add up the pairs of the configurations in these rows."""
            for slot in range(1, self.electrons):
                pairs = self.cost.of_pairs(
                    self.points, configurations[rows, :slot], configurations[rows, slot, None]
                )
                with np.errstate(over="ignore"):
                    total[rows] += pairs.sum(axis=1)
                dearest[rows] = np.maximum(dearest[rows], pairs.max(axis=1))

        # No checkpoint: a run that is out of time still needs the energy of its first plan.
        blocks = row_blocks(len(configurations), 4 * self.electrons)
        list(pool().map(add_up, blocks) if len(blocks) > 1 else map(add_up, blocks))
        return total, dearest

    def _repulsion(self, plan: Plan, occupation: Array | None) -> float:
        """Return the plan's pair energy, plus the most that it could cost to meet `occupation`
        exactly.

        Surplus mass reaches a site that lacks it in at most two moves of one electron, and each
        move changes N - 1 pairs.
        """
        least, greatest = self.cost_range
        energies, dearest = self.energies(plan.configurations)
        energy = float(energies @ plan.weights)
        bound = energy + ROUNDING * (abs(energy) - least * self.electrons**2)
        if occupation is None:
            return bound
        miss = np.abs(plan.held(self.sites) - occupation)
        if not miss.max() <= FEASIBILITY:
            return math.inf
        if self.cost.matrix is not None and (miss <= MET_TO_ROUNDING * occupation).all():
            greatest = min(greatest, DEAREST_MENDING * float(dearest.max()))
        if not miss.any():
            return bound
        return bound + 1.01 * float(miss.sum()) * (self.electrons - 1) * (greatest - least)


def require_room(sites: int, matrix_free: bool = False) -> None:
    """Refuse a number of sites that would not fit in memory.

    `matrix_free` says that the problem can do without its cost matrix.
    """
    if not matrix_free or sites > MOST_MATRIX_FREE_SITES:
        require_memory(
            BYTES_PER_PAIR * float(min(sites, 10**100)) ** 2,
            f"A problem on {sites:,} sites",
            "Use a coarser grid, or set `marginal.sites` to coarsen the density.",
        )


def require_electrons(electrons: float) -> None:
    """Refuse a number of electrons that is not whole, or is out of range."""
    if (
        isinstance(electrons, bool)
        or not isinstance(electrons, int | np.integer)
        or not 2 <= electrons <= MOST_ELECTRONS
    ):
        raise InputError(
            f"`electrons` is {electrons!r}. Give a whole number from 2 to {MOST_ELECTRONS}."
            " Other numbers are for a continuous density, a trap or a molecule, without sites."
        )


def checked_sites(
    points: ArrayLike, electrons: int, cost: Cost, matrix_free: bool = False
) -> Array:
    """Return the user's points as an array (L, d), and refuse them if they do not suit
    the problem.
    """
    require_electrons(electrons)
    sites = checked_points(points)
    require_room(len(sites), matrix_free)
    if cost.matrix is not None and len(cost.matrix) != len(sites):
        raise InputError(
            f"The cost matrix has {len(cost.matrix)} rows for {len(sites)} sites. Give one for each"
            " site."
        )
    return sites
