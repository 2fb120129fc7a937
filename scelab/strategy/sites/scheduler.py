"""Shares the work among methods that could each go on for ever.

Its seconds count work, not time.
"""

import math

from scelab.model.settings import Settings
from scelab.runtime.clock import Clock
from scelab.runtime.work import Meter
from scelab.strategy.sites.bracket import Bracket, Task

LEAST_GAIN = 0.02
"""Of the bracket. A method that expects less gets no more time."""
PATIENCE = 0.25
"""Of the time limit, or of the default one if that is longer."""
WIDEST_GAP = 0.01
"""A wider bracket counts as this wide, since the other side has yet to do its part."""


def patience(bracket: Bracket) -> float:
    """The seconds after which a method must expect the whole bracket."""
    return bracket.patience * PATIENCE * max(bracket.settings.time_limit, Settings.time_limit)


def worth(bracket: Bracket, gain: float) -> float:
    """The seconds that a gain is worth: none for LEAST_GAIN, and all our patience for the whole
    bracket.
    """
    size = max(abs(bracket.lower.value) if bracket.lower else 0, bracket.unit)
    width = max(min(bracket.width, WIDEST_GAP * size), 1e-300)
    return (gain / width - LEAST_GAIN) * patience(bracket)


def pays(bracket: Bracket, gain: float, seconds: float) -> bool:
    """Whether a method that has run for `seconds` expects enough to be given as long again."""
    return seconds < worth(bracket, gain)


def schedule(bracket: Bracket, clock: Clock, most_seconds: float = math.inf) -> None:
    """Give each turn to the method that expects most for the work it has done, while any expects
    enough.
    """

    def deserves(task: Task) -> bool:
        return task.turns < task.least_turns or pays(bracket, task.expected_gain, task.seconds)

    total = Meter()
    while (
        total.seconds < most_seconds
        and (live := list(filter(deserves, bracket.tasks)))
        and not bracket.finished()
    ):
        if not clock.remaining:
            clock.note_decision()
            return
        task = max(live, key=lambda task: min(task.expected_gain, bracket.width) / task.seconds)
        turn = Meter()
        gain = None
        with bracket.report.turn_of(task.method):
            gain = next(task.gains, None)
        if gain is None:
            bracket.tasks.remove(task)
        else:
            task.expected_gain = gain
            task.turns += 1
            task.seconds += turn.seconds
