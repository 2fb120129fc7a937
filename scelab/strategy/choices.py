"""Which methods apply to which problems. Checked before any work."""

from scelab.errors import InputError
from scelab.machine import require_memory
from scelab.model.problems import Energy, Problem
from scelab.model.settings import Settings

BYTES_PER_TRIPLE = 200


def roundings_for(problem: Problem) -> tuple[str, ...]:
    if not isinstance(problem, Energy):
        return ("columns", "tensor") if problem.electrons > 2 else ("columns",)
    return ("search", "columns") if problem.kinetic or len(problem.constraints) else ("search", "columns", "fixing")


def named_relaxation(settings: Settings) -> str | None:
    """The relaxation that must be solved to the tolerance, because the settings name it or depend on it."""
    if settings.relaxation != "auto":
        return settings.relaxation
    if settings.rounding == "tensor":
        return "sdp-coulomb2"
    needed = settings.rounding in ("fixing", "none") or not settings.tighten or settings.backend != "native"
    return "sdp-coulomb" if needed else None


def require_applicable(problem: Problem, settings: Settings) -> None:
    if settings.rounding not in ("auto", "none", *roundings_for(problem)):
        raise InputError(
            f"The rounding `{settings.rounding}` does not apply to this problem. "
            f"Choose from {', '.join(roundings_for(problem))}."
        )
    triples = named_relaxation(settings) == "sdp-coulomb2"
    if triples:
        needed = BYTES_PER_TRIPLE * float(problem.sites) ** 3
        require_memory(needed, f"SDP-Coulomb2 on {problem.sites:,} sites", "Use fewer sites, or sdp-coulomb.")
    if isinstance(problem, Energy) and problem.kinetic:
        needed = 120 * float(problem.sites) ** 2
        require_memory(needed, f"Kinetic energy on {problem.sites:,} sites", "Use a coarser grid.")
    if settings.backend != "native":
        from scelab.relaxations.conic import require_backend

        require_backend(settings.backend, problem, triples)
