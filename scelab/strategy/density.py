"""The bracket for the density behind the sites, at rising efforts, so that a run has one however early it stops."""

from collections.abc import Callable, Iterator

from scelab.core.cloud import Cloud
from scelab.density.bracket import MESH_UP_TO, SMEARED_FROM, DensityBounds
from scelab.density.estimates import resolution_cost
from scelab.runtime.clock import Clock, OutOfTime, deadline
from scelab.strategy.bracket import Bracket

EFFORTS = (0.002, 0.04, 1.0)
WORTHWHILE = 3.0
"""A level is begun only if the time left allows this many times the effort of the last."""
POINTS_FOR_FULL_EFFORT = 20_000
"""With fewer bare points, their own spacing costs more than a lower effort does."""
FIRST_LEVEL_SECONDS = 1.0
"""The first level may overrun its share of the time by this much, since a rough bracket is far better than none."""


def methods_for(bounds: DensityBounds, effort: float) -> Iterator[tuple[str, Callable[[float, Clock], object], float]]:
    """Each method's name, function and share of the time left."""
    quick, many = effort <= EFFORTS[0], bounds.electrons > MESH_UP_TO
    meshed = bounds.coulomb_like and not bounds.on_convex_line and not (bounds.smearable and (quick or many))
    yield "product plan", bounds.plan, 0.35
    if bounds.on_convex_line:
        yield "co-motion", bounds.line, 1.0
    if bounds.smearable and (quick or bounds.electrons >= SMEARED_FROM):
        yield "smeared charges", bounds.smeared, 0.3 if meshed else 0.9
    if meshed:
        yield "mesh certificate", bounds.mesh, 0.95
    yield "Hartree energy", bounds.measure_hartree, 1.0


def bracket_density(bracket: Bracket, _: str, clock: Clock) -> None:
    problem, cloud = bracket.problem, bracket.problem.density
    if cloud is None:
        return
    rules = cloud.require_rules()
    exact = cloud.hartree_energy if problem.cost.kind == "coulomb" else None
    bounds = DensityBounds(
        rules, problem.electrons, problem.cost, bracket.rng, (exact, 1e-9 * exact) if exact else None, cloud.atoms
    )
    bracket.notes += _reasons(bounds, cloud)
    done, seconds = 0.0, 0.0
    most = 1.0 if cloud.rules else max(len(cloud.points) / POINTS_FOR_FULL_EFFORT, EFFORTS[0])
    for wanted in (min(effort, most) for effort in EFFORTS):
        effort, started = min(wanted, 2 * done * clock.remaining / seconds) if done else wanted, clock.elapsed
        if effort < wanted:
            clock.cut_short()
        if effort < WORTHWHILE * done:
            break
        try:
            with deadline(clock.remaining + (0 if done else FIRST_LEVEL_SECONDS)):
                for name, method, share in methods_for(bounds, effort):
                    with bracket.report.during(name):
                        method(effort, clock.share(share))
                    bracket.continuum = bounds.result()
        except OutOfTime:
            clock.cut_short()
            break
        done, seconds = effort, clock.elapsed - started
        if bracket.continuum and (bracket.continuum.gap or 1) <= bracket.settings.gap:
            break
    if bounds.lower and (cloud.shortfall is not None or not cloud.rules) and bracket.clock.remaining > 0.5:
        bracket.continuum = bounds.result(resolution_cost(bounds.lower[1], cloud, rules[1], problem.electrons))
    if bracket.continuum is None:
        bracket.notes.append("The density has no bracket, since no plan for it was found. Allow more time or points.")
    elif clock.ran_out:
        bracket.notes.append("The time limit cut the density's bracket short. It is valid, and more time narrows it.")
    bracket.report("density")


def _reasons(bounds: DensityBounds, cloud: Cloud) -> list[str]:
    reasons = {
        "Warning: the density is known only on its points, and its bracket takes them as exact.": not cloud.rules,
        f"The density has no lower bound: beyond a line, none is proved for the {bounds.cost.kind} cost.": not (
            bounds.coulomb_like or bounds.on_convex_line
        ),
        "The density has no upper bound: at this exponent, touching cells repel without limit.": not bounds.integrable,
    }
    return [reason for reason, applies in reasons.items() if applies]
