"""The claims about a density, each with its check."""

from collections.abc import Callable
from functools import cache, partial

from threadpoolctl import threadpool_limits

from scelab.check.hartree import check_hartree
from scelab.check.models import check_models
from scelab.check.plan import check_product_plan
from scelab.check.quadrature import quadrature_of
from scelab.check.space import check_density_lower, check_density_summary, check_sites
from scelab.check.stored import Stored
from scelab.check.two_rules import check_expanded_plan, check_lower_on_two_rules, rules_of

Claims = list[tuple[str, Callable[[], object]]]
NOT_RECHECKED = {
    "function": "a Python function is not stored, so its quadrature and that quadrature's error were taken as stored",
    None: "the run has no description of its density, so its quadrature, U and W_inf were taken as stored",
}


def _on_one_blas_thread(check: Callable[[], object]) -> object:
    """These checks have threads of their own."""
    with threadpool_limits(1, "blas"):
        return check()


def density_claims(run: Stored, deadline: float) -> Claims:
    summary, kind = run.summary, (run.summary.get("density") or {}).get("kind")
    quadrature = cache(partial(quadrature_of, run))

    def check_density() -> str:
        for rule in [*rules_of(run), *([quadrature().rule] if kind else [])] if run.is_transport else ():
            check_sites(run, rule)
        return f"not rechecked: {NOT_RECHECKED[kind]}" if kind in NOT_RECHECKED else ""

    claims: Claims = [
        ("The density", check_density),
        ("The density's gap and estimate", partial(check_density_summary, run)),
    ]
    if (upper := summary["continuum_upper"]) is not None:
        check = (lambda: check_product_plan(run, quadrature())) if kind else partial(check_expanded_plan, run)
        claims.append((f"The density's upper bound {upper:.10g}", check))
    if (lower := summary["continuum_lower"]) is not None:
        check = (
            (lambda: check_density_lower(run, deadline, quadrature()))
            if kind
            else partial(check_lower_on_two_rules, run, deadline)
        )
        claims.append((f"The density's lower bound {lower:.10g}, by {summary['continuum_proof']}", check))
    if kind and (hartree := summary["hartree_energy"]) is not None and upper is not None:
        claims.append((f"The Hartree energy {hartree:.10g}, and so W_inf", lambda: check_hartree(run, quadrature())))
    if any(summary.get(key) for key in ("models", "lieb_oxford_lower", "lieb_oxford_upper")):
        claims.append(("The Lieb-Oxford ratio, and the models' verdicts", lambda: check_models(run, quadrature())))
    return [(claim, partial(_on_one_blas_thread, check)) for claim, check in claims]
