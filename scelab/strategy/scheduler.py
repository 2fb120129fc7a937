"""Sharing the time among methods that could each go on for ever."""

from scelab.core.settings import Settings
from scelab.strategy.bracket import Bracket


def patience(bracket: Bracket) -> float:
    """The seconds after which a method must promise the whole bracket. Only a limit above the default raises it."""
    return max(bracket.settings.time_limit, Settings.time_limit) / 4


def worth(bracket: Bracket, promise: float) -> float:
    """The seconds that a promise is worth: none for 2% of the bracket, and all our patience for the whole of it.

    A wide bracket counts as 1% wide, since the other side has yet to do its part.
    """
    size = max(abs(bracket.lower.value) if bracket.lower else 0, bracket.unit)
    return (promise / max(min(bracket.width, 0.01 * size), 1e-300) - 0.02) * patience(bracket)


def pays(bracket: Bracket, promise: float, seconds: float) -> bool:
    """Whether a method that has run for `seconds` promises enough of the bracket to be given as long again."""
    return seconds < worth(bracket, promise)


def share_time(bracket: Bracket, seconds: float) -> None:
    """Give each step to the method that promises most for the time it has had, while any promises enough."""
    tasks, until = bracket.tasks, bracket.clock.elapsed + seconds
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
