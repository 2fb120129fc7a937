"""The co-motion potential on a line, for a convex decreasing cost.

It is feasible on the whole line.

Electron k owns the stretch from stop k M to stop (k + 1) M. In each of M rounds the electrons
advance one stop, one after another, and u rises by the work done. Any points can be added to the
stops without changing that walk, and a closed walk through every site is an optimal plan (Colombo,
De Pascale and Di Marino). So u is feasible at any points.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scelab.density.bracket import DensityBracket, Potential
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.quadrature.cells import cut
from scelab.runtime.clock import Clock
from scelab.runtime.threads import row_blocks

STOPS = 26_000
"""At full effort. The loss falls as their inverse square, and is then below the quadrature's."""
ALLOWANCE = 1e-9
"""Of the largest field on the walk. Rounding accumulates over its steps."""


@dataclass(frozen=True, eq=False)
class LinePotential(Potential):
    """`stops` (N M + 1) increase strictly."""

    stops: Array
    electrons: int
    cost: Cost

    proof = "line"
    title = "co-motion"
    description = "exact construction on a line"

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        return bracket.on_convex_line and effort <= 1

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> float:
        rule = bracket.density.rule
        electrons = bracket.electrons
        planes = cut(rule, electrons, max(3, int(np.log2(STOPS * effort / electrons)))).planes
        stops = np.array(
            [(rule.centres - rule.halves).min(), *planes[1:], (rule.centres + rule.halves).max()]
        )
        nudge = 4 * np.spacing(np.abs(stops).max()) * np.arange(len(stops))
        return bracket.offer_potential(
            cls(np.maximum.accumulate(stops) + nudge, electrons, bracket.cost)
        )

    def _field(self, steps: Array, places: Array) -> Array:
        """The repulsion at `places` from the others, while one electron takes each of
        the `steps`.
        """
        rounds = (len(self.stops) - 1) // self.electrons
        others = np.arange(self.electrons)
        field = np.empty(len(steps))
        for rows in row_blocks(len(steps), self.electrons):
            mover, turn = np.divmod(steps[rows, None], rounds)
            distances = np.abs(
                self.stops[others * rounds + turn + (others < mover)] - places[rows, None]
            )
            field[rows] = np.where(others == mover, 0, self.cost.at(distances)).sum(axis=1)
        return field

    @cached_property
    def _constants(self) -> Array:
        """u less the field, for each step."""
        steps = np.arange(len(self.stops) - 1)
        before = self._field(steps, self.stops[:-1])
        after = self._field(steps, self.stops[1:])
        values = np.append(0, np.cumsum(after - before)[:-1])
        first = steps[:: len(steps) // self.electrons]
        energy = self.cost.at(np.abs(self.stops[first] - self.stops[first, None]))[
            np.triu_indices(len(first), 1)
        ].sum()
        return (
            values
            + (energy - values[first].sum()) / self.electrons
            - before
            - ALLOWANCE * before.max()
        )

    def __call__(self, points: Array) -> Array:
        steps = np.clip(np.searchsorted(self.stops, points[:, 0]) - 1, 0, len(self.stops) - 2)
        return self._constants[steps] + self._field(steps, points[:, 0])

    def arrays(self) -> dict[str, Array]:
        return {"stops": self.stops}

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> "LinePotential":
        return cls(arrays["stops"], electrons, cost)
