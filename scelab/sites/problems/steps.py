"""The steps by which a problem on sites is solved, and the runs of them that all problems share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from scelab.errors import InputError
from scelab.model.roundings import ROUNDINGS
from scelab.model.settings import Settings
from scelab.runtime.memory import require_memory

if TYPE_CHECKING:
    from scelab.sites.problems.base import Problem

TRIPLES_UP_TO_SITES = 110
"""Beyond this SDP-Coulomb2 takes minutes, so it runs only if it is named."""
BYTES_PER_TRIPLE = 200
"""SDP-Coulomb2 takes this many bytes times the cube of the number of sites."""


@dataclass(frozen=True)
class Step:
    """One step of a solve, which applies a `method` in its `time_share` of the time that is left.

    `action` is an entry of `ACTIONS` in strategy/sites/actions.py.
    """

    action: str
    method: str = ""
    time_share: float = 1.0

    def __str__(self) -> str:
        """Return the action and the method, as the manual writes a step."""
        return f"{self.action} {self.method}".strip()


def start(settings: Settings) -> list[Step]:
    """Return the step that offers the first plan, unless a named rounding should stand alone."""
    return [] if settings.rounds_alone else [Step("start")]


def queue_pairs(problem: "Problem", settings: Settings) -> list[Step]:
    """Return the step that queues SDP-Coulomb for as long as it pays, if the problem needs it.

    A relaxation that the settings require is solved by `requested` instead.
    """
    return (
        [Step("queue", "sdp-coulomb")]
        if problem.needs_relaxation and not settings.required_relaxation
        else []
    )


def requested(settings: Settings, time_share: float = 0.9) -> list[Step]:
    """Return the steps of the relaxation and the rounding that the settings name.

    The queue gets its first turns between them.
    """
    steps = []
    relaxation = settings.required_relaxation
    if settings.rounded_relaxation not in (None, relaxation):
        steps.append(Step("relax", "sdp-coulomb", 0.3))
    if relaxation:
        steps.append(Step("relax", relaxation, 1 if settings.rounding == "none" else time_share))
    steps.append(Step("schedule", time_share=0.5))
    return [*steps, Step("round", settings.rounding)] if settings.rounding in ROUNDINGS else steps


def columns(settings: Settings, method: str = "columns") -> list[Step]:
    """Return the step of column generation, with exact pricing if the run tightens."""
    if settings.tightens:
        return [Step("prove", method)]
    return [Step("improve", method)] if settings.rounding == "auto" else []


def lift(problem: "Problem", settings: Settings) -> list[Step]:
    """Return the step that raises the relaxation's potential by a search, if the run tightens."""
    return [Step("lift")] if settings.tightens and problem.needs_relaxation else []


def queue_triples(problem: "Problem", settings: Settings) -> list[Step]:
    """Return the step that queues SDP-Coulomb2, if the run tightens and can afford it."""
    affordable = (
        problem.sites <= TRIPLES_UP_TO_SITES
        and problem.electrons > 2
        and settings.backend == "native"
    )
    wanted = settings.tightens and settings.required_relaxation != "sdp-coulomb2"
    return [Step("queue", "sdp-coulomb2")] if affordable and wanted else []


def require_applicable(problem: "Problem", settings: Settings) -> None:
    """Refuse settings that do not apply to the problem, or that would not fit in memory."""
    if settings.rounding in ROUNDINGS and settings.rounding not in problem.roundings:
        choices = ", ".join(problem.roundings)
        raise InputError(
            f"The rounding `{settings.rounding}` does not apply to this problem. Choose from"
            f" {choices}."
        )
    triples = settings.required_relaxation == "sdp-coulomb2"
    if triples:
        needed = BYTES_PER_TRIPLE * float(problem.sites) ** 3
        require_memory(
            needed, f"SDP-Coulomb2 on {problem.sites:,} sites", "Use fewer sites, or sdp-coulomb."
        )
    if problem.builds_matrix(settings):
        needed = problem.bytes_per_pair * float(problem.sites) ** 2
        require_memory(needed, f"This problem on {problem.sites:,} sites", "Use a coarser grid.")
    if settings.backend != "native":
        from scelab.sites.relaxations.conic import require_backend

        require_backend(settings.backend, problem, triples)
