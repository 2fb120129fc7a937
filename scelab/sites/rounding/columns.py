"""Column generation, priced by local search."""

from collections.abc import Iterator

import numpy as np

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock
from scelab.runtime.work import spend
from scelab.sites.plans import distinct
from scelab.sites.rounding.descent import descend, mutated, sampled
from scelab.sites.rounding.master import Master

MOST_ROUNDS = 5000
"""The master is solved at most this many times."""
IDLE_ATTEMPTS = 4
"""Local search is given up after this many ever wider attempts have found nothing."""
IMPROVING = 2e-9
"""A column improves if its reduced cost is below minus this, in units of the typical pair cost."""
SMOOTHING = 0.8
"""The potential that prices the columns keeps this share of its last value."""
ROUND_NANOSECONDS = 1e6
"""Each round counts as this much work, beside that of its master and its search."""
SITE_NANOSECONDS = 5e4
"""A round adds this much work for each site, mostly to repair the plan."""


class ColumnGeneration:
    """Rounds of solving a master and adding the configurations that local search finds.

    They are priced at a smoothed potential, which starts from the `guide`, since the master's own
    jumps about.
    """

    def __init__(
        self, master: Master, guide: Array | None, occupation: Array, rng: np.random.Generator
    ) -> None:
        """Prepare to feed this master. Random starts will favour the sites of high `occupation`."""
        self.master = master
        self._smoothed = guide
        self._rng = rng
        self._occupation = occupation + 0.2 * occupation.mean()

    def rounds(self, clock: Clock) -> Iterator[bool]:
        """Yield after each solve of the master whether it is the last, because nothing is left to
        add.
        """
        master = self.master
        for _ in range(MOST_ROUNDS):
            if not master.solve(clock):
                return
            self._smoothed = master.potential if self._smoothed is None else self._smoothed
            self._smoothed = SMOOTHING * self._smoothed + (1 - SMOOTHING) * master.potential
            last = master.settled
            for attempt in range(IDLE_ATTEMPTS if master.settled else 1):
                if len(master.add(self._improving(self._smoothed, attempt))):
                    last = False
                    break
            spend(ROUND_NANOSECONDS + SITE_NANOSECONDS * master.problem.sites)
            yield last
            if last or clock.expired():
                return

    def _improving(self, smoothed: Array, attempt: int) -> Array:
        """Return configurations that would improve the master, by descents from its own and random
        ones.

        Each later `attempt` takes more starts and moves them further.
        """
        master = self.master
        rng = self._rng
        problem = master.problem
        least_gain = IMPROVING * master.unit
        heaviest = np.argsort(-master.weights)[: 2 * problem.sites]
        active = master.pool[heaviest[master.weights[heaviest] > 1e-9 * master.weights.max()]]
        count = min(200 << attempt, max(16, 2 * 10**8 // (problem.sites * problem.electrons**2)))
        parents = active[rng.integers(len(active), size=max(count, len(active)))]
        shuffled = rng.permuted(active, axis=1)
        children = mutated(parents, problem.sites, 1 + attempt, rng)
        strangers = sampled(self._occupation, problem.electrons, count // 2, rng)
        starts = np.vstack([shuffled, children, strangers])
        guided = descend(problem.pair_cost, smoothed, starts, least_gain)
        columns = self._best(guided)
        if len(columns) < 0.1 * len(active) + 1:
            unguided = descend(problem.pair_cost, master.potential, starts, least_gain)
            columns = self._best(np.vstack([columns, unguided]))
        return columns

    def _best(self, configurations: Array) -> Array:
        """Return those of the configurations that would improve the master most,
        without repeats.
        """
        rows = distinct(configurations)
        reduced = self.master.reduced_costs(rows)
        best = np.argsort(reduced)[: max(50, self.master.problem.sites)]
        return rows[best[reduced[best] < -IMPROVING * self.master.unit]]
