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


def rounded(values: Array) -> Array:
    return np.array([float(min(max(value, -LARGEST), LARGEST)) for value in values])


def least_change(columns: Array) -> float:
    """The largest entry of the shortest t for which the fractions `columns` (M, K), scaled by 1 +
    t, sum to zero.
    """
    system = np.column_stack([columns @ columns.T, columns.sum(axis=1)])
    for row in range(len(system)):
        checkpoint()
        if system[row, row]:
            pivot = system[row] / system[row, row]
            system = system - np.outer(system[:, row], pivot)
            system[row] = pivot
    return float(np.abs(system[:, -1] @ columns).max())


class Mixture:
    """The cheapest mixture of the configurations offered so far with F n = b, by the revised
    simplex method.

    The first basis is artificial. Costs are pairs, of which the first counts the artificial weight
    and comes first.
    """

    def __init__(self, matrix: Array, values: Array) -> None:
        self._matrix = matrix
        size = len(values) + 1
        demanded = exactly(np.append(1.0, values))
        signs = np.where(demanded < 0, -1, 1)
        self._inverse = exactly(np.diag(signs).astype(float))
        self._weights = demanded * signs
        self._costs = exactly(np.array([np.ones(size), np.zeros(size)]))
        self._basis: list[Sequence[int] | None] = [None] * size
        self.duals = self._costs @ self._inverse
        """Two rows, each with the multiplier of the weights' sum and then those of the
        constraints.
        """

    @property
    def feasible(self) -> bool:
        return not self._costs[0] @ self._weights

    def reprice(self, cost: Callable[[Array], float]) -> None:
        self._costs[1] = [
            Fraction(0 if held is None else cost(np.array(held))) for held in self._basis
        ]
        self.duals = self._costs @ self._inverse

    def column(self, configuration: Array) -> Array:
        return np.append(1, exactly(self._matrix[:, configuration]).sum(axis=1))

    def offer(self, configuration: Array, cost: float) -> bool:
        """Whether it improved the basis."""
        column = self.column(configuration)
        shortfall, price = self.duals @ column
        direction = self._inverse @ column
        idle = [
            row for row, held in enumerate(self._basis) if held is None and direction[row]
        ] * self.feasible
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
        self._inverse, self._weights = (
            self._inverse - np.outer(direction, pivot),
            self._weights - direction * weight,
        )
        self._inverse[row], self._weights[row] = pivot, weight
        self._basis[row], self._costs[:, row] = (
            configuration.tolist(),
            (Fraction(0), Fraction(cost)),
        )
        self.duals = self._costs @ self._inverse
        return True

    def plan(self) -> Plan:
        real = [row for row, held in enumerate(self._basis) if held is not None]
        return Plan.of(np.array([self._basis[row] for row in real]), rounded(self._weights[real]))
