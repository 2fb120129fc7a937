"""The entries for the bounds on sites."""

import math
from typing import Any

from scelab.density.problem import DensityProblem
from scelab.model.arrays import Array, arrays_of
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.results import Result
from scelab.sites.bounds import LowerBound, Relaxed, UpperBound
from scelab.sites.certificates import (
    Certificate,
    ChainCertificate,
    CutCertificate,
    PairCertificate,
    SearchCertificate,
    SmearedCertificate,
    TripleCertificate,
)
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan
from scelab.sites.problems import STORED

PREFIXES = {"sdp-coulomb": "certificate_", "sdp-coulomb2": "certificate2_"}
MOMENTS = ("occupation", "pair_density", "triple_density")
PROOFS: dict[type, str] = {
    PairCertificate: "pairs",
    TripleCertificate: "triples",
    SearchCertificate: "search",
    ChainCertificate: "chain",
    CutCertificate: "cuts",
    SmearedCertificate: "smeared",
}


def site_summary(result: Result) -> dict[str, Any]:
    problem = result.problem.on_sites
    lower = result.lower
    upper = result.upper
    return {
        **problem.stored()[0],
        "sites": problem.sites,
        "dimension": problem.points.shape[1],
        "relaxation_bound": result.relaxation_bound,
        "lower_method": lower.method if lower else None,
        "upper_method": upper.method if upper else None,
        "lower_proof": PROOFS.get(type(lower.certificate), lower.method) if lower else None,
        "relaxation": result.relaxation.method if result.relaxation else None,
        "relaxations": {
            name: {
                "bound": state.value,
                "estimate": state.estimate if math.isfinite(state.estimate) else None,
                "seconds": state.seconds,
                "proof": PROOFS[type(state.certificate)],
            }
            for name, state in result.relaxations.items()
        },
        "roundings": {
            name: {"upper_bound": bound.value, "note": bound.note}
            for name, bound in result.roundings.items()
        },
    }


def site_arrays(result: Result) -> dict[str, Array]:
    problem = result.problem.on_sites
    arrays = {
        "points": problem.points,
        "occupation": result.occupation,
        "cost_matrix": problem.cost.matrix,
    }
    arrays |= problem.stored()[1]
    if result.lower:
        arrays["potential"], arrays["multipliers"] = (
            result.lower.potential,
            result.lower.multipliers,
        )
    if result.lower and result.lower.certificate:
        arrays |= _certificate_arrays("proof_", result.lower.certificate)
    for name, state in result.relaxations.items():
        arrays |= _certificate_arrays(PREFIXES[name], state.certificate)
        arrays |= {PREFIXES[name] + key: getattr(state, key) for key in ("multipliers", *MOMENTS)}
    # A density's plan on its cells is stored once, since `product_configurations` is its proof.
    named = result.roundings if problem is result.problem else {}
    for prefix, bound in [
        ("", result.upper),
        *((f"{name}_", bound) for name, bound in named.items()),
    ]:
        if bound:
            arrays[f"{prefix}configurations"], arrays[f"{prefix}weights"] = (
                bound.plan.configurations,
                bound.plan.weights,
            )
        if bound and bound.orbitals:
            arrays[f"{prefix}orbitals"], arrays[f"{prefix}fillings"] = (
                bound.orbitals.vectors,
                bound.orbitals.fillings,
            )
    return {name: array for name, array in arrays.items() if array is not None}


def _certificate_arrays(prefix: str, certificate: Certificate) -> dict[str, Array]:
    stored = certificate.pruning if isinstance(certificate, SearchCertificate) else certificate
    return {prefix + name: array for name, array in arrays_of(stored).items()}


def restored_sites(
    summary: dict[str, Any], arrays: dict[str, Array], cost: Cost, density: Density | None
) -> dict[str, Any]:
    def certificate(prefix: str, proof: str) -> Any:
        if proof == "chain":
            return ChainCertificate(arrays[f"{prefix}configurations"])
        if proof == "smeared":
            return SmearedCertificate(arrays[f"{prefix}gaussians"])
        if proof == "cuts":
            return CutCertificate(
                *(arrays[prefix + name] for name in ("vectors", "offsets", "cuts", "strengths"))
            )
        if proof == "triples":
            return TripleCertificate(arrays[f"{prefix}vectors"], arrays[f"{prefix}values"])
        pairs = PairCertificate(arrays[f"{prefix}vectors"], arrays[f"{prefix}offsets"])
        return SearchCertificate(pairs) if proof == "search" else pairs

    def upper_bound(name: str, entry: dict[str, Any]) -> UpperBound:
        prefix = "" if alone else f"{name}_"
        plan = Plan(arrays[f"{prefix}configurations"], arrays[f"{prefix}weights"])
        vectors = arrays.get(f"{prefix}orbitals")
        orbitals = None if vectors is None else Orbitals(vectors, arrays[f"{prefix}fillings"])
        return UpperBound(entry["upper_bound"], name, plan, orbitals, entry["note"])

    def relaxed(name: str, entry: dict[str, Any]) -> Relaxed:
        prefix = PREFIXES[name]
        estimate = math.inf if entry["estimate"] is None else entry["estimate"]
        proved = entry["bound"], arrays[f"{prefix}multipliers"], certificate(prefix, entry["proof"])
        densities = arrays.get(f"{prefix}pair_density"), arrays.get(f"{prefix}triple_density")
        return Relaxed(
            name, *proved, estimate, arrays[f"{prefix}occupation"], *densities, entry["seconds"]
        )

    problem: Any = STORED[summary["problem"]].restored(summary, arrays, cost)
    lower = None
    alone = summary.get("bounds_for") == DensityProblem.bounds_for
    if summary["lower_bound"] is not None:
        proof = None if alone else certificate("proof_", summary["lower_proof"])
        lower = LowerBound(
            summary["lower_bound"],
            summary["lower_method"],
            arrays["potential"],
            arrays["multipliers"],
            proof,
        )
    roundings = {name: upper_bound(name, entry) for name, entry in summary["roundings"].items()}
    return {
        "problem": DensityProblem(density, problem.electrons, cost, problem)
        if alone and density
        else problem,
        "lower": lower,
        "upper": roundings[summary["upper_method"]] if summary["upper_method"] else None,
        "relaxations": {
            name: relaxed(name, entry) for name, entry in summary["relaxations"].items()
        },
        "roundings": roundings,
    }
