"""The master problem for a marginal and N > 2, by an interior-point method that stops early on
purpose.

The simplex method's bases fill in here, and the potential at a vertex jumps about. One from well
inside the feasible set is already smooth, and costs only a handful of dense factorisations.
"""

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock
from scelab.runtime.machine import threads
from scelab.runtime.threads import blas_threads
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems import Transport
from scelab.sites.rounding.master import Master
from scelab.sites.rounding.quadratic import maximise
from scelab.sites.rounding.repair import repair

FINEST = 1e-10
"""The master is never solved to a finer accuracy than this, in typical pair costs."""
SLACKEST = 1e-7
"""A spring that holds the potential back is weakened down to this share of its strength. Where most
pairs cost nothing, the potential may have to move by thousands of typical pair costs."""
COLUMNS_PER_SITE = 12
"""The pool is thinned once it has this many configurations for each site."""


class InteriorMaster(Master):
    """The master problem for a given occupation, solved only as accurately as its pool deserves."""

    def __init__(self, problem: Transport, unit: float, guide: Array | None) -> None:
        """Start with an empty pool and the roughest accuracy, at the potential `guide` if there is
        one.
        """
        super().__init__(problem, unit, guide)
        self._occupation = problem.occupation
        self._accuracy = 1.0
        self._slackening = 1.0

    def solve(self, clock: Clock) -> bool:
        """Solve to an accuracy that follows how far the newest columns undercut the last potential.

        Return False if no solution was reached.
        """
        unit = self.unit
        occupation = self._occupation
        slack = self.reduced_costs(self.pool) / unit
        undercut = abs(slack.min()) if self.weights.any() else 0.1
        self._accuracy = max(FINEST, 0.01 * self._accuracy, min(self._accuracy, 0.1 * undercut))
        if slack.min() >= 0:
            self._accuracy = max(FINEST, 0.1 * self._accuracy)
        # A weak spring to the last potential holds the sites that the pool and the marginal leave
        # free.
        spring = (
            0.1 * self._slackening * self._accuracy**0.5 * (occupation + 0.01 * occupation.mean())
        )
        with blas_threads(threads() if self.problem.sites > 800 else 1):
            step, weights = maximise(
                occupation, spring, self.pool, slack - slack.min(), self._accuracy, clock
            )
        if clock.expired() or not np.isfinite(step).all():
            return False
        self.potential = self.potential + unit * (step + slack.min() / self.problem.electrons)
        self.weights = weights
        self.value = float(self.potential @ occupation)
        held_back = spring @ step**2 > 10 * FINEST and self._slackening > SLACKEST
        self.settled = self._accuracy == FINEST and not held_back
        if self._accuracy == FINEST and held_back and slack.min() >= 0:
            self._slackening /= 10
        self._drop(self._stale(COLUMNS_PER_SITE * self.problem.sites))
        return True

    def state(self) -> tuple[Plan, Orbitals | None]:
        """Return the mixture as a plan that is repaired to meet the occupation, and no orbitals."""
        plan = Plan.of(
            self.pool, np.where(self.weights > self._accuracy / len(self.pool), self.weights, 0)
        )
        return repair(plan, self._occupation, self.problem.pair_cost, self.order), None
