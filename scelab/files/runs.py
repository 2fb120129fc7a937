"""result.json and arrays.npz, format 1: a Result written out, and read back whole."""

import json
import math
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from scelab import __version__
from scelab.errors import InputError
from scelab.files.text import read_arrays, read_text
from scelab.machine import memory_limit, threads
from scelab.model.arrays import Array
from scelab.model.certificates import (
    Certificate,
    ChainCertificate,
    PairCertificate,
    SearchCertificate,
    TripleCertificate,
)
from scelab.model.costs import Cost
from scelab.model.kinetic import Orbitals
from scelab.model.plans import Plan
from scelab.model.problems import Energy, Problem, Transport
from scelab.model.results import Continuum, LowerBound, Progress, Relaxed, Result, Status, UpperBound
from scelab.model.settings import Settings

FORMAT = 1
PREFIXES = {"sdp-coulomb": "certificate_", "sdp-coulomb2": "certificate2_"}
MOMENTS = ("occupation", "pair_density", "triple_density")
PROOFS = {
    PairCertificate: "pairs",
    TripleCertificate: "triples",
    SearchCertificate: "search",
    ChainCertificate: "chain",
}


def summary_of(result: Result) -> dict[str, Any]:
    problem, lower, upper, continuum = result.problem, result.lower, result.upper, result.continuum
    kinetic = problem.kinetic if isinstance(problem, Energy) else None
    return {
        "format": FORMAT,
        "status": result.status.value,
        "lower_bound": result.lower_bound,
        "upper_bound": result.upper_bound,
        "relative_gap": result.relative_gap,
        "relaxation_bound": result.relaxation_bound,
        "lower_method": lower.method if lower else None,
        "upper_method": upper.method if upper else None,
        "seconds": result.seconds,
        "continuum_estimate": continuum.estimate if continuum else None,
        "continuum_error": continuum.error if continuum else None,
        "hartree_energy": continuum.hartree_energy if continuum else None,
        "w_inf": continuum.w_inf if continuum else None,
        "problem": "energy" if isinstance(problem, Energy) else "transport",
        "electrons": problem.electrons,
        "sites": problem.sites,
        "dimension": problem.points.shape[1],
        "cost": {"kind": problem.cost.kind, **problem.cost.parameters},
        "kinetic": kinetic.kind if kinetic else "none",
        "lower_proof": PROOFS[type(lower.certificate)] if lower else None,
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
            name: {"upper_bound": bound.value, "note": bound.note} for name, bound in result.roundings.items()
        },
        "notes": list(result.notes),
        "settings": asdict(result.settings),
        "threads": threads(),
        "versions": {"scelab": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "numba", "highspy", "cvxpy")},
    }


def arrays_of(result: Result) -> dict[str, Array]:
    problem = result.problem
    arrays = {"points": problem.points, "occupation": result.occupation, "cost_matrix": problem.cost.matrix}
    if isinstance(problem, Energy):
        arrays["external"] = problem.external
        arrays["constraint_matrix"], arrays["constraint_values"] = (
            problem.constraints.matrix,
            problem.constraints.values,
        )
    if result.lower:
        arrays["potential"], arrays["multipliers"] = result.lower.potential, result.lower.multipliers
        arrays |= _certificate_arrays("proof_", result.lower.certificate)
    for name, state in result.relaxations.items():
        arrays |= _certificate_arrays(PREFIXES[name], state.certificate)
        arrays |= {PREFIXES[name] + key: getattr(state, key) for key in ("multipliers", *MOMENTS)}
    for prefix, bound in [("", result.upper), *((f"{name}_", bound) for name, bound in result.roundings.items())]:
        if bound:
            arrays[f"{prefix}configurations"], arrays[f"{prefix}weights"] = (
                bound.plan.configurations,
                bound.plan.weights,
            )
        if bound and bound.orbitals:
            arrays[f"{prefix}orbitals"], arrays[f"{prefix}fillings"] = bound.orbitals.vectors, bound.orbitals.fillings
    steps = [(step.seconds, step.lower_bound, step.upper_bound) for step in result.history]
    arrays["history"] = np.array(steps, float).reshape(-1, 3)
    arrays["history_methods"] = np.array([step.method for step in result.history], str)
    return {name: array for name, array in arrays.items() if array is not None}


def _certificate_arrays(prefix: str, certificate: Certificate) -> dict[str, Array | None]:
    stored = certificate.pruning if isinstance(certificate, SearchCertificate) else certificate
    return {prefix + name: array for name, array in vars(stored).items()}


def write_run(folder: Path, summary: dict[str, Any], arrays: dict[str, Any]) -> None:
    np.savez_compressed(folder / "arrays.npz", **arrays)
    (folder / "result.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} is not a run: it has no result.json. Give the folder that a solve wrote.")
    try:
        summary = json.loads(read_text(folder / "result.json", 2**24))
        stored = summary["format"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        raise InputError(f"{folder / 'result.json'} is damaged. Solve again, with --force.") from None
    if stored != FORMAT:
        raise InputError(f"{folder} has format {stored!r:.20}, and this scelab reads format {FORMAT}. Upgrade scelab.")
    return dict(summary)


def load(folder: str | os.PathLike[str]) -> Result:
    """A stored run. Its proofs are not rechecked: `verify` does that."""
    summary, arrays = read_summary(Path(folder)), read_arrays(Path(folder, "arrays.npz"), int(memory_limit()))
    try:
        return _result(summary, arrays)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The run in {folder} is damaged ({error!r:.120}). Solve again, with --force.") from None


def _result(summary: dict[str, Any], arrays: dict[str, Array]) -> Result:
    def certificate(prefix: str, proof: str) -> Any:
        if proof == "chain":
            return ChainCertificate(arrays[f"{prefix}configurations"])
        if proof == "triples":
            return TripleCertificate(arrays[f"{prefix}vectors"], arrays[f"{prefix}values"])
        pairs = PairCertificate(arrays[f"{prefix}vectors"], arrays[f"{prefix}offsets"])
        return SearchCertificate(pairs) if proof == "search" else pairs

    def upper_bound(name: str, entry: dict[str, Any]) -> UpperBound:
        plan, vectors = (
            Plan(arrays[f"{name}_configurations"], arrays[f"{name}_weights"]),
            arrays.get(f"{name}_orbitals"),
        )
        orbitals = None if vectors is None else Orbitals(vectors, arrays[f"{name}_fillings"])
        return UpperBound(entry["upper_bound"], name, plan, orbitals, entry["note"])

    def relaxed(name: str, entry: dict[str, Any]) -> Relaxed:
        prefix, estimate = PREFIXES[name], math.inf if entry["estimate"] is None else entry["estimate"]
        proved = entry["bound"], arrays[f"{prefix}multipliers"], certificate(prefix, entry["proof"])
        densities = arrays.get(f"{prefix}pair_density"), arrays.get(f"{prefix}triple_density")
        return Relaxed(name, *proved, estimate, arrays[f"{prefix}occupation"], *densities, entry["seconds"])

    lower, continuum = None, None
    if summary["lower_bound"] is not None:
        proof = arrays["potential"], arrays["multipliers"], certificate("proof_", summary["lower_proof"])
        lower = LowerBound(summary["lower_bound"], summary["lower_method"], *proof)
    if summary["continuum_estimate"] is not None:
        continuum = Continuum(summary["continuum_estimate"], summary["continuum_error"], summary["hartree_energy"])
    roundings = {name: upper_bound(name, entry) for name, entry in summary["roundings"].items()}
    history = tuple(
        Progress(seconds, str(method), *(None if math.isnan(bound) else bound for bound in bounds))
        for (seconds, *bounds), method in zip(arrays["history"].tolist(), arrays["history_methods"], strict=True)
    )
    return Result(
        problem=_problem(summary, arrays),
        settings=Settings(**summary["settings"]),
        status=Status(summary["status"]),
        lower=lower,
        upper=roundings[summary["upper_method"]] if summary["upper_method"] else None,
        seconds=summary["seconds"],
        relaxations={name: relaxed(name, entry) for name, entry in summary["relaxations"].items()},
        roundings=roundings,
        history=history,
        notes=tuple(summary["notes"]),
        continuum=continuum,
    )


def _problem(summary: dict[str, Any], arrays: dict[str, Array]) -> Problem:
    cost, electrons = Cost(**summary["cost"], matrix=arrays.get("cost_matrix")), summary["electrons"]
    if summary["problem"] == "transport":
        return Transport(arrays["points"], electrons, cost, arrays["occupation"])
    constraints = (
        (arrays["constraint_matrix"], arrays["constraint_values"]) if len(arrays["constraint_values"]) else None
    )
    return Energy.of(arrays["points"], arrays["external"], electrons, cost, summary["kinetic"], constraints)
