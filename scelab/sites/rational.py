"""Linear algebra in exact fractions, for constraints whose coefficients no floating-point tolerance
can span.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from scelab.model.arrays import LARGEST, Array
from scelab.runtime.clock import checkpoint
from scelab.sites.plans import Plan

exactly: Any = np.frompyfunc(Fraction, 1, 1)
"""This turns an array of floats into one of exactly equal fractions."""


def rounded(values: Array) -> Array:
    """Return fractions as floats, with their size limited to LARGEST."""
    return np.array([float(min(max(value, -LARGEST), LARGEST)) for value in values])


def least_change(columns: Array) -> float:
    """Return the largest entry of the shortest t for which the columns, scaled by 1 + t, sum to
    zero.

    `columns` (M, K) holds fractions.
    """
    system = np.column_stack([columns @ columns.T, columns.sum(axis=1)])
    for row in range(len(system)):
        checkpoint()
        if system[row, row]:
            pivot = system[row] / system[row, row]
            system = system - np.outer(system[:, row], pivot)
            system[row] = pivot
    return float(np.abs(system[:, -1] @ columns).max())


class RationalMixture:
    """The cheapest mixture with F n = b of the configurations offered so far.

    It is found by the revised simplex method, from an artificial basis. Each cost has two parts.
    The first counts the artificial weight, and takes precedence.
    """

    def __init__(self, matrix: Array, values: Array) -> None:
        """Start from the artificial basis for the constraints with this `matrix` F and these
        `values` b.
        """
        self._matrix = matrix
        size = len(values) + 1
        demanded = exactly(np.append(1.0, values))
        signs = np.where(demanded < 0, -1, 1)
        self._inverse = exactly(np.diag(signs).astype(float))
        self._weights = demanded * signs
        self._costs = exactly(np.array([np.ones(size), np.zeros(size)]))
        self._basis: list[Sequence[int] | None] = [None] * size
        self.duals = self._costs @ self._inverse
        """This has two rows, each with the multiplier of the weights' sum and then those of the
        constraints.
        """

    @property
    def feasible(self) -> bool:
        """This says whether no artificial weight is left."""
        return not self._costs[0] @ self._weights

    def reprice(self, cost: Callable[[Array], float]) -> None:
        """Give each configuration of the basis its `cost`."""
        self._costs[1] = [
            Fraction(0 if held is None else cost(np.array(held))) for held in self._basis
        ]
        self.duals = self._costs @ self._inverse

    def column(self, configuration: Array) -> Array:
        """Return a configuration's column, which is a one and then its sums of F, in fractions."""
        return np.append(1, exactly(self._matrix[:, configuration]).sum(axis=1))

    def offer(self, configuration: Array, cost: float) -> bool:
        """Pivot a configuration with this cost into the basis if that improves it, and say whether
        it did.
        """
        column = self.column(configuration)
        shortfall, price = self.duals @ column
        direction = self._inverse @ column
        idle = []
        if self.feasible:
            idle = [row for row, held in enumerate(self._basis) if held is None and direction[row]]
        # An artificial weight of zero leaves at the first chance, so that it can never grow.
        if idle:
            row = idle[0]
        elif shortfall > 0 or (shortfall == 0 and price > cost):
            ratios = np.column_stack([self._weights, self._inverse])
            row = min(
                np.flatnonzero(direction > 0).tolist(),
                key=lambda row: tuple(ratios[row] / direction[row]),
            )
        else:
            return False
        pivot = self._inverse[row] / direction[row]
        weight = self._weights[row] / direction[row]
        self._inverse = self._inverse - np.outer(direction, pivot)
        self._inverse[row] = pivot
        self._weights = self._weights - direction * weight
        self._weights[row] = weight
        self._basis[row] = configuration.tolist()
        self._costs[:, row] = (Fraction(0), Fraction(cost))
        self.duals = self._costs @ self._inverse
        return True

    def plan(self) -> Plan:
        """Return the configurations of the basis and their weights, as a plan."""
        real = [row for row, held in enumerate(self._basis) if held is not None]
        return Plan.of(np.array([self._basis[row] for row in real]), rounded(self._weights[real]))
