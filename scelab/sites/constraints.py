"""Linear equalities on the occupation."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from scelab.errors import InputError
from scelab.model.arrays import LARGEST, Array, frozen
from scelab.sites.comb import comb
from scelab.sites.plans import Plan
from scelab.sites.rational import RationalMixture, exactly, least_change, rounded

FEW = 12
"""Up to this many constraints are solved in exact fractions.

With more, only the plans are checked in them.
"""
INPUT_ROUNDING = 2e-14
"""A constraint is taken to be stated to this relative precision, which is about 14 digits."""
MOST_REWEIGHTING = 1e-7
"""A plan that needs a larger relative change than this to meet the constraints is infeasible."""
MOST_PIVOTS = 2000
"""The simplex method in fractions takes at most this many pivots."""
INFEASIBLE = "The constraints are infeasible: no occupation meets them all. Remove or change one."
"""This message refuses constraints that contradict each other."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """The equalities F n = b on the occupation of N electrons.

    `matrix` is F (M, L) and `values` is b (M). M may be zero.
    """

    matrix: Array
    values: Array
    electrons: int
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, given: tuple[ArrayLike, ArrayLike] | None, sites: int, electrons: int
    ) -> "Constraints":
        """Return the user's constraints (F, b) without the redundant ones, and refuse infeasible
        ones.
        """
        if given is None:
            return cls(np.zeros((0, sites)), np.zeros(0), electrons)
        matrix = np.atleast_2d(frozen(given[0], "constraint matrix"))
        values = np.atleast_1d(frozen(given[1], "constraint values"))
        if values.ndim != 1 or matrix.shape != (len(values), sites):
            raise InputError(
                f"The constraints have shape {matrix.shape}. Give a row of {sites} for each value."
            )
        if np.abs(matrix).max(initial=0) > LARGEST:
            raise InputError(
                "A constraint has coefficients beyond 1e100. Rescale it, or use a smaller box."
            )
        for number, (row, value) in enumerate(zip(np.sort(matrix), values, strict=True)):
            least = math.fsum(row[:electrons])
            greatest = math.fsum(row[-electrons:])
            slop = INPUT_ROUNDING * np.abs([row[:electrons], row[-electrons:]]).sum(axis=1)
            if not least - slop[0] <= value <= greatest + slop[1]:
                raise InputError(
                    f"Constraint {number + 1} is infeasible: it asks for {value:.10g}, and"
                    f" {electrons} electrons on these sites give {least:.10g} to {greatest:.10g}."
                    " Choose a value in that range."
                )
        kept = _independent(np.column_stack([matrix, values]), electrons)
        notes = tuple(
            f"Constraint {number + 1} follows from the others and the number of electrons, and was"
            " left out."
            for number in range(len(values))
            if number not in kept
        )
        return cls(matrix[kept], values[kept], electrons, notes)._attainable()

    def _attainable(self) -> "Constraints":
        """Return these constraints if they are feasible, and otherwise refuse them.

        Values that miss the edge of what is feasible by their own rounding are moved just inside
        it.
        """
        if not self.few:
            self.cheapest(np.zeros(self.matrix.shape[1]))
            return self
        if self._start.feasible:
            return self
        inwards = self.electrons * self.matrix.mean(axis=1) - self.values
        sizes = np.abs(self.values) + np.abs(self.matrix) @ self._nearest_occupation()
        relative_move = max(float(np.max(np.abs(inwards) / (sizes + 1e-300))), 1e-300)
        step = min(5 * INPUT_ROUNDING / relative_move, 1e-12)
        note = (
            "The constraints' values lie on the edge of what is feasible, and were moved inside it"
            " by their rounding."
        )
        moved = Constraints(
            self.matrix, self.values + step * inwards, self.electrons, (*self.notes, note)
        )
        if not moved._start.feasible:
            raise InputError(INFEASIBLE)
        return moved

    def _nearest_occupation(self) -> Array:
        """Return the occupation at which the search for a feasible one ended, or zeros if it found
        none.
        """
        try:
            return self._start.plan().occupation(self.matrix.shape[1])
        except (IndexError, ValueError):
            return np.zeros(self.matrix.shape[1])

    def __len__(self) -> int:
        """Return the number M of constraints."""
        return len(self.values)

    @property
    def few(self) -> bool:
        """This says whether the constraints are few enough to solve in exact fractions."""
        return len(self) <= FEW

    @property
    def scales(self) -> Array:
        """These (M) are the sizes of each row's largest coefficient, or one for a row of zeros."""
        largest = np.abs(self.matrix).max(axis=1)
        return np.where(largest > 0, largest, 1.0)

    def with_count(self) -> tuple[Array, Array]:
        """Return the rows and the values scaled to order one, below a first row that says sum n =
        N.
        """
        rows = np.vstack([np.ones(self.matrix.shape[1]), self.matrix / self.scales[:, None]])
        return rows, np.concatenate([[self.electrons], self.values / self.scales])

    def reweighting(self, groups: Array, weights: Array) -> float:
        """Return the largest relative change of `weights` that makes a mixture meet the constraints
        exactly.

        The mixture is of `groups` of sites. The answer is infinite if no small change does it.
        """
        if not len(self):
            return 0.0
        sums = exactly(self.matrix[:, groups]).sum(axis=2)
        surplus = sums * self.electrons - exactly(self.values)[:, None] * groups.shape[1]
        change = least_change(surplus * exactly(weights))
        return change if change <= MOST_REWEIGHTING else math.inf

    @cached_property
    def _start(self) -> RationalMixture:
        """This is a feasible mixture, if there is one.

        Pricing is exact too, so its failure proves that there is none.
        """
        mixture = RationalMixture(self.matrix, self.values)
        matrix = exactly(self.matrix)
        for _ in range(MOST_PIVOTS):
            prices = -mixture.duals[0, 1:] @ matrix
            cheapest = np.argsort(prices, kind="stable")[: self.electrons]
            if mixture.feasible or not mixture.offer(cheapest, 0.0):
                break
        return mixture

    def cheapest(self, energies: Array) -> tuple[Plan, Array]:
        """Return a feasible plan of least one-electron energy, and the multipliers y of F n = b.

        The constraints on the occupation n are F n = b.
        """
        if not len(self):
            return Plan.single(np.argsort(energies, kind="stable")[: self.electrons]), np.zeros(0)
        if not self.few:
            return self._cheapest_in_floats(energies)
        mixture = self.mixture(lambda configuration: math.fsum(energies[configuration]))
        for _ in range(MOST_PIVOTS):
            multipliers = rounded(mixture.duals[1, 1:])
            lowest = np.argsort(energies - multipliers @ self.matrix, kind="stable")[
                : self.electrons
            ]
            if not mixture.offer(lowest, math.fsum(energies[lowest])):
                break
        return mixture.plan(), multipliers

    def mixture(self, cost: Callable[[Array], float]) -> RationalMixture:
        """Return a feasible start for the simplex method, with configurations at the
        given `cost`.
        """
        mixture = copy.deepcopy(self._start)
        mixture.reprice(cost)
        return mixture

    def _cheapest_in_floats(self, energies: Array) -> tuple[Plan, Array]:
        """Return what `cheapest` does, from a linear program in floating point."""
        from scipy.optimize import linprog

        rows, values = self.with_count()
        shifted = energies - energies.min()
        unit = float(np.median(np.abs(energies))) or float(shifted.max()) or 1.0
        tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        answer = linprog(
            np.minimum(shifted / unit, 1e9),
            A_eq=rows,
            b_eq=values,
            bounds=(0, 1),
            options=tolerances,
        )
        # The LP failed on these energies. Any multipliers give a bound.
        if answer.x is None and shifted.any():
            return self._cheapest_in_floats(np.zeros(len(energies)))
        if answer.x is None:
            raise InputError(INFEASIBLE)
        plan = comb(np.clip(answer.x, 0, 1), self.electrons, np.arange(len(energies)))
        return plan, answer.eqlin.marginals[1:] * unit / self.scales


def _independent(rows: Array, electrons: int) -> list[int]:
    """Return the numbers of the rows (F, b) that do not follow from earlier ones and sum n = N.

    A row follows if it is their combination entry by entry, to rounding.
    """
    kept: list[int] = []
    scaled = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    for number, row in enumerate(scaled):
        earlier = np.vstack([np.append(np.ones(len(row) - 1), electrons), scaled[kept]])
        shares = np.linalg.lstsq(earlier.T, row)[0]
        shares[np.abs(shares) < 1e-13] = 0
        rounding = INPUT_ROUNDING * (np.abs(row) + np.abs(shares) @ np.abs(earlier))
        if (np.abs(row - shares @ earlier) > rounding).any():
            kept.append(number)
    return kept
