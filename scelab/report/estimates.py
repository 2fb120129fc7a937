"""What is estimated from a run's bounds once they are saved. Nothing here is proved."""

from dataclasses import replace
from typing import Any

from scelab.estimates.potentials import at_infinity
from scelab.model.arrays import Array
from scelab.results import Result
from scelab.runs.densities import levels_summary
from scelab.runtime.turns import own_turn
from scelab.sites.exact.comotion import comotion_potential, potential_error
from scelab.strategy.sites.levels import kohn_sham_levels, potential_at_infinity


def without_estimates(result: Result) -> Result:
    """Return the result with no models and no local quantities, so that asking for them computes
    nothing.
    """
    if result.continuum is None:
        return result
    bare = replace(result.continuum, physical=False, stored_semilocal=None, stored_local=None)
    return replace(result, continuum=bare)


def with_estimates(result: Result, failures: list[str]) -> Result:
    """Return the result with those of its models and local quantities that could be worked out."""
    if result.continuum is None:
        return result
    semilocal = None
    local = None
    with own_turn("the estimate of the models", failures):
        semilocal = result.continuum.semilocal
    with own_turn("the estimate of v_xc", failures):
        local = result.continuum.local
    settled = replace(
        result.continuum, physical=False, stored_semilocal=semilocal, stored_local=local
    )
    return replace(result, continuum=settled)


def unknown_constants(result: Result) -> dict[str, Any]:
    """Return the entries of `derived_summary` that every run has, as they stand until they are
    estimated.
    """
    constant = result.kohn_sham.constant if result.kohn_sham else None
    return {
        "potential_error": None,
        "continuum_potential_at_infinity": constant,
        "potential_at_infinity": constant,
    }


def comotion(result: Result) -> Array | None:
    problem = result.problem.on_sites
    known = problem.marginal is not None and problem.is_convex_line and result.potential is not None
    return comotion_potential(problem) if known else None


def derived_summary(result: Result) -> dict[str, Any]:
    """The entries of result.json that are estimated from the potentials."""
    continuum = result.continuum
    problem = result.problem
    far = at_infinity(continuum, problem.electrons, problem.cost) if continuum else None
    far = result.kohn_sham.constant if result.kohn_sham else far
    found = {"potential_error": None, "continuum_potential_at_infinity": far}
    if problem.on_sites is None:
        return found
    if (reference := comotion(result)) is not None and result.potential is not None:
        found["potential_error"] = potential_error(result.potential, reference)
    constant = potential_at_infinity(result) if problem.on_sites is problem else far
    levels = kohn_sham_levels(result, constant)
    return (
        (levels_summary(levels, result) if levels else {})
        | found
        | {"potential_at_infinity": constant}
    )
