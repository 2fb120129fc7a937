"""Which methods a problem gets, and in what order. Nothing here solves anything."""

from dataclasses import dataclass

from scelab.core.roundings import ROUNDINGS
from scelab.core.settings import Settings
from scelab.errors import InputError
from scelab.runtime.memory import require_memory
from scelab.sites.problems import Problem

ANNEAL_FROM_SITES = 150
COLUMNS_UP_TO_SITES = 3500
TRIPLES_UP_TO_SITES = 110
CUTS_UP_TO_SITES, CUTS_UP_TO_RATIO = 400, 6
"""With more sites than this for each electron, few triangles are violated."""
SMEARED_SUFFICES = 60
"""Electrons. On many sites, SDP-Coulomb then needs more columns and time than it can get to beat smeared charges."""
BYTES_PER_TRIPLE = 200


@dataclass(frozen=True)
class Stage:
    """`action` is an entry of `stages.ACTIONS`. It applies `method`, and may use `share` of the time left."""

    action: str
    method: str = ""
    share: float = 1.0

    def __str__(self) -> str:
        return f"{self.action} {self.method}".strip()


def stages_for(problem: Problem, settings: Settings) -> list[Stage]:
    given, named, rounding = problem.marginal is not None, named_relaxation(settings), settings.rounding
    exact_line = given and problem.is_convex_line
    comb_suffices = exact_line and rounding == "auto"
    too_many = given and problem.sites > COLUMNS_UP_TO_SITES and problem.electrons > 2
    annealed = given and not comb_suffices and rounding in ("auto", "columns") and problem.sites > ANNEAL_FROM_SITES
    tighten = settings.tighten and rounding != "none"
    columns = "search" if problem.kind == "classical" else "columns"
    # The paper's roundings are reported on their own merits unless the run is to be tightened anyway.
    alone = rounding in ROUNDINGS and ROUNDINGS[rounding].relaxation and not settings.tighten
    first_line = settings.tighten and exact_line and problem.sites > problem.electrons
    first_relaxation = rounding in ROUNDINGS and ROUNDINGS[rounding].relaxation == "sdp-coulomb" != named
    triples = problem.sites <= TRIPLES_UP_TO_SITES and problem.electrons > 2 and settings.backend == "native"
    geometric = given and problem.cost.matrix is None and not comb_suffices
    many, lean = geometric and (too_many or problem.lean), _does_without_matrix(problem, settings)
    two = given and problem.electrons == 2 and tighten and rounding == "auto" and not (first_line or lean)
    annealed = annealed and not two
    smeared = many and tighten and problem.cost.kind == "coulomb" and problem.points.shape[1] == 3
    smeared = smeared and problem.electrons >= SMEARED_SUFFICES
    queued = problem.needs_relaxation and not (named or lean or smeared)
    crowded = problem.kind == "classical" and problem.sites <= min(
        CUTS_UP_TO_SITES, CUTS_UP_TO_RATIO * problem.electrons
    )
    lifted = tighten and problem.needs_relaxation and not (too_many or lean) and problem.kind != "classical"
    annealer = "multilevel" if many else "anneal"
    steps = [
        (not alone, Stage("start")),
        (not given, Stage("descend", "" if alone else "search")),
        (first_line, Stage("line")),
        (two, Stage("network")),
        (not first_line, Stage("instant" if lean else "plain")),
        (annealed and not many, Stage("anneal", share=0.25)),
        (many and tighten, Stage("extend", share=0.5)),
        (annealed and (many or too_many), Stage("queue", annealer)),
        (queued, Stage("queue", "sdp-coulomb")),
        (problem.density is not None and queued, Stage("glance", share=0.3)),
        (problem.density is not None, Stage("density", share=0.8)),
        (first_relaxation, Stage("relax", "sdp-coulomb", 0.3)),
        (named, Stage("relax", named or "", 1 if rounding == "none" or comb_suffices else 0.9)),
        (True, Stage("share", share=0.5)),
        (rounding in ROUNDINGS, Stage("round", rounding)),
        (rounding == "auto" and not (tighten or comb_suffices or too_many), Stage("improve", columns)),
        (tighten and not (too_many or lean), Stage("prove", columns)),
        (tighten and problem.kind == "quantum" and problem.is_convex_line, Stage("line")),
        (lifted and problem.density is None, Stage("lift")),
        (tighten and crowded, Stage("queue", "triangle-cuts")),
        (tighten and triples and not crowded and named != "sdp-coulomb2", Stage("queue", "sdp-coulomb2")),
        # A narrower bracket may have made it worth taking the queue up again.
        (True, Stage("share")),
    ]
    return [stage for wanted, stage in steps if wanted]


def _does_without_matrix(problem: Problem, settings: Settings) -> bool:
    return problem.lean and settings.rounding == "auto" and not named_relaxation(settings)


def named_relaxation(settings: Settings) -> str | None:
    """The relaxation that must be solved to the tolerance, because the settings name it or depend on it."""
    if settings.relaxation != "auto":
        return settings.relaxation
    if settings.rounding in ROUNDINGS and (needed := ROUNDINGS[settings.rounding].relaxation):
        return needed
    return (
        "sdp-coulomb" if settings.rounding == "none" or not settings.tighten or settings.backend != "native" else None
    )


def require_applicable(problem: Problem, settings: Settings) -> None:
    fitting = [name for name, method in ROUNDINGS.items() if method.fits(problem)]
    if settings.rounding in ROUNDINGS and settings.rounding not in fitting:
        raise InputError(
            f"The rounding `{settings.rounding}` does not apply to this problem. Choose from {', '.join(fitting)}."
        )
    triples = named_relaxation(settings) == "sdp-coulomb2"
    if triples:
        needed = BYTES_PER_TRIPLE * float(problem.sites) ** 3
        require_memory(needed, f"SDP-Coulomb2 on {problem.sites:,} sites", "Use fewer sites, or sdp-coulomb.")
    needed = 0 if _does_without_matrix(problem, settings) else problem.bytes_per_pair * float(problem.sites) ** 2
    require_memory(needed, f"This problem on {problem.sites:,} sites", "Use a coarser grid.")
    if settings.backend != "native":
        from scelab.sites.relaxations.conic import require_backend

        require_backend(settings.backend, problem, triples)
