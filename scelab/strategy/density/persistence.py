"""Beyond the default effort: which way of bounding a density to take further, and how far."""

import math
from typing import NamedTuple

from scelab.density.bracket import DensityBracket, Potential, Proof
from scelab.density.methods import METHODS
from scelab.model.progress import Stop

TRIALS = 0.04, 0.25
"""A method that has not run yet is tried at these efforts, which tell what it would
give at others.
"""
LEAST_GROWTH = 2.0
"""A step is worth taking only if it multiplies the effort by at least this."""
GROWTH = 4.0
"""A step usually multiplies the effort by this."""
MOST_GROWTH = 1024.0
"""No gain is foreseen beyond this many times the last effort."""
TIME_SHARE = 0.75
"""Of the time left, for one step. The rest allows for a wrong guess."""
LEAST_GAIN = 0.01
"""Of the bracket."""


class Step(NamedTuple):
    gain: float
    method: type[Proof]
    effort: float


def _prospect(bracket: DensityBracket, method: type[Proof], seconds: float) -> Step:
    """What the method would gain in that time, from how its last two attempts converged, and its
    next effort.
    """
    attempts = bracket.attempts.get(method, [])
    if len(attempts) < 2:
        effort = max([TRIALS[len(attempts)], *(GROWTH * attempt.effort for attempt in attempts)])
        affordable = (
            sum(attempt.seconds * effort / attempt.effort for attempt in attempts) < seconds
        )
        return Step(math.inf if affordable else 0.0, method, effort)
    earlier, last = attempts[-2:]
    growth = min(seconds / max(last.seconds, 1e-3), MOST_GROWTH)
    while growth >= LEAST_GROWTH and not method.applies(
        bracket, max(growth * last.effort, LEAST_GROWTH)
    ):
        growth /= 2**0.5
    if growth < LEAST_GROWTH or last.effort <= earlier.effort:
        return Step(0.0, method, last.effort)
    to_come = (1 - growth**-method.order) / ((last.effort / earlier.effort) ** method.order - 1)
    foreseen = last.bound + to_come * (last.bound - earlier.bound)
    sign, best = (1, bracket.lower) if issubclass(method, Potential) else (-1, bracket.upper)
    gain = sign * (foreseen - best.value) if best else math.inf
    return Step(gain, method, last.effort * (growth if growth < GROWTH**2 else GROWTH))


def next_step(bracket: DensityBracket, seconds: float) -> Step | Stop:
    """The step towards the greatest gain that the `seconds` allow, or why there is none."""
    if not (bracket.lower and bracket.upper):
        return Stop.NO_GAIN
    methods = [method for method in METHODS if method.applies(bracket, LEAST_GROWTH)]
    least = LEAST_GAIN * (bracket.upper.value - bracket.lower.value)
    for allowed in (TIME_SHARE * seconds, math.inf):
        steps = [
            step for method in methods if (step := _prospect(bracket, method, allowed)).gain > least
        ]
        if steps:
            return max(steps, key=lambda step: step.gain) if allowed < math.inf else Stop.NO_TIME
    return Stop.NO_GAIN
