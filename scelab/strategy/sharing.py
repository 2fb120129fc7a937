"""Sharing the time among methods that could each go on for ever."""

import math
from dataclasses import dataclass

from scelab.model.settings import Settings
from scelab.strategy.bracket import Bracket
from scelab.strategy.stages import Steps


def patience(bracket: Bracket) -> float:
    """The seconds after which a method must promise the whole bracket. Only a limit above the default raises it."""
    return max(bracket.settings.time_limit, Settings.time_limit) / 4


def pays(bracket: Bracket, promise: float, seconds: float) -> bool:
    """Whether a method that has run for `seconds` promises enough of the bracket to be given as long again.

    The share asked for starts at 2%. A wide bracket counts as 1% wide, since the other side has yet to do its part.
    """
    share = 0.02 + seconds / patience(bracket)
    size = max(abs(bracket.lower.value) if bracket.lower else 0, bracket.unit)
    return promise > share * min(bracket.width, 0.01 * size)


@dataclass
class Task:
    steps: Steps
    least_steps: int
    promise: float = math.inf
    seconds: float = 1e-9
    taken: int = 0


def share_time(bracket: Bracket, tasks: list[Task], seconds: float = math.inf) -> None:
    """Give each step to the method that promises most for the time it has had, while any promises enough."""
    until = bracket.clock.elapsed + seconds
    while bracket.clock.elapsed < until:
        live = [task for task in tasks if task.taken < task.least_steps or pays(bracket, task.promise, task.seconds)]
        if not live or bracket.finished():
            return
        task = max(live, key=lambda task: min(task.promise, bracket.width) / task.seconds)
        started = bracket.clock.elapsed
        promise = next(task.steps, None)
        if promise is None:
            tasks.remove(task)
        else:
            task.promise, task.taken = promise, task.taken + 1
            task.seconds += bracket.clock.elapsed - started
