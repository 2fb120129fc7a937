"""Exact pricing: spend the branch and bound where it raises the lower bound."""

import math

import numpy as np

from scelab.exact.search import Outcome, Search
from scelab.model.arrays import Array
from scelab.model.certificates import PairCertificate, SearchCertificate
from scelab.rounding.columns import IMPROVING
from scelab.rounding.master import Master
from scelab.strategy.bracket import Bracket
from scelab.strategy.sharing import patience, pays

QUICK_WORK = 1e8
"""About a fifth of a second."""
GROWTH = 3.0
"""Each step of the ceiling aims at this many times the last one's work, so all together cost 1.5 times the last."""
FIRST_STEPS = 8
"""The first step is this fraction of the way from the root's bound to zero."""
OVERRUN = 5
"""A step is given up at this many times the work that it aimed at, and tried again GROWTH times shorter."""
SHORTEST_STEP = 1e-3
"""Of the way left. Shorter steps would never arrive."""
STEP_CHANGE = 0.3, 2.0
"""The least and greatest factors between successive steps. A step that took next to no work never shrinks."""
OPTIMISM = 1.5
"""Steps lengthen as the ceiling rises, so the time is judged to allow half as many again as it seems to."""
MOST_KEPT = 200
"""Improving configurations that a thread hands back. More would slow the search by keeping its ceiling high."""


class Prover:
    def __init__(self, bracket: Bracket) -> None:
        problem, relaxed = bracket.problem, bracket.relaxations.get("sdp-coulomb")
        if relaxed and isinstance(relaxed.certificate, PairCertificate):
            pruning = relaxed.certificate
        else:
            pruning = PairCertificate.plain(problem.pair_cost, problem.electrons)
        self._bracket, self._search = bracket, Search(problem, pruning)
        self._affordable = QUICK_WORK

    def price(self, master: Master) -> Array:
        """Raise the lower bound with the master's potential, and return the improving configurations found."""
        self._bracket.report("branch-and-bound")
        outcome = self._run(master, 0.0, self._affordable)
        improving = self._improving(master, outcome)
        return improving if outcome.finished or len(improving) else self._raise_ceiling(master)

    def _raise_ceiling(self, master: Master) -> Array:
        """For a search too large to finish at once: steps that each prove a bound, at about GROWTH times the work."""
        bracket, clock = self._bracket, self._bracket.clock
        level, work, began = self._search.root_bound(self._raised(master.potential)), 0.0, clock.elapsed
        step = -level / FIRST_STEPS
        while level < 0 and not bracket.finished():
            started, ceiling = clock.elapsed, min(level + step, 0.0)
            outcome = self._run(master, ceiling, max(QUICK_WORK, OVERRUN * GROWTH * work))
            seconds, spent = max(clock.elapsed - started, 1e-3), clock.elapsed - began
            if outcome.finished and (ceiling == 0 or len(outcome.configurations)):
                self._affordable = max(self._affordable, GROWTH * outcome.work)
            if len(improving := self._improving(master, outcome)):
                return improving
            if not outcome.finished:
                step /= GROWTH
                if step < -SHORTEST_STEP * level or (work > QUICK_WORK and not pays(bracket, step, spent)):
                    break
                continue
            rise = math.log(max(outcome.work, 1) / max(work, 1))
            level, work = ceiling, outcome.work
            step *= float(
                np.clip(
                    math.log(GROWTH) / max(rise, 1e-3), STEP_CHANGE[0] if work > QUICK_WORK / 100 else 1, STEP_CHANGE[1]
                )
            )
            affordable_seconds = min(clock.remaining, patience(bracket)) - spent
            reach = OPTIMISM * step * math.log(max(affordable_seconds, 1e-9) / seconds, GROWTH)
            promise = min(step, bracket.width + level + step)
            paying = pays(bracket, promise, spent + GROWTH * seconds) and GROWTH * seconds < clock.remaining
            if work > QUICK_WORK and level + reach < 0 and not paying:
                break
        return master.pool[:0]

    def _run(self, master: Master, ceiling: float, most_work: float) -> Outcome:
        search, potential = self._search, self._raised(master.potential)
        keep = int(np.clip(np.count_nonzero(master.weights) // 2, 1, MOST_KEPT))
        outcome = search.run(potential, ceiling, self._bracket.clock, most_work, keep)
        feasible = search.feasible_potential(potential, outcome.floor)
        certificate = SearchCertificate(search.pruning)
        self._bracket.offer_potential("branch-and-bound", feasible, certificate, master.multipliers)
        return outcome

    def _raised(self, potential: Array) -> Array:
        """Behind a wall the potential is hugely negative, and its rounding would swamp the bound. Above this floor
        no configuration with such a site can break it."""
        problem, highest = self._bracket.problem, max(float(potential.max()), self._bracket.unit)
        return np.maximum(potential, problem.electrons**2 * problem.cost_range[0] - 10 * problem.electrons * highest)

    @staticmethod
    def _improving(master: Master, outcome: Outcome) -> Array:
        return outcome.configurations[master.reduced_costs(outcome.configurations) < -IMPROVING * master.unit]
