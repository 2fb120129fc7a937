"""The entries for a density's own bracket, and for a molecule's KS-SCE run."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scelab.chemistry.molecules import Molecule
from scelab.estimates.continuum import Continuum, is_physical
from scelab.estimates.local import LocalQuantities
from scelab.estimates.models import Semilocal
from scelab.model.arrays import Array, arrays_of
from scelab.model.costs import Cost
from scelab.model.density import Density, PointMasses, WeakLimit
from scelab.model.rules import Rule
from scelab.results import KohnSham, Result
from scelab.strategy.sites.levels import level_error

KEYS = {
    "continuum_lower": "lower",
    "continuum_upper": "upper",
    "continuum_estimate": "estimate",
    "continuum_error": "error",
    "hartree_energy": "hartree_energy",
    "hartree_error": "hartree_error",
    "resolution_error": "resolution",
}
DERIVED = (
    *(
        "w_inf",
        "w_inf_error",
        "w_inf_lower",
        "w_inf_upper",
        "w_inf_gap",
        "models",
        "lieb_oxford_lower",
        "lieb_oxford_upper",
    ),
    *("correlation", "xc_potential_error", "energy_density_error"),
)
SECOND_RULE = "rule2_"
"""Runs without a description of their density have this in its place."""


def _digest(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], "<f8").data)
    return digest.hexdigest()


def continuum_summary(continuum: Continuum | None) -> dict[str, Any]:
    derived = {"continuum_gap": "gap", "continuum_proof": "proof"}
    derived |= {name: name for name in DERIVED}
    summary = {
        key: getattr(continuum, name) if continuum else None
        for key, name in (KEYS | derived).items()
    }
    summary["semilocal"] = (
        continuum.semilocal._asdict() if continuum and continuum.semilocal else None
    )
    density = continuum.density if continuum else None
    summary["density"] = (
        {**density.description, "digest": _digest(density.arrays)}
        if density and density.description
        else None
    )
    return summary


def continuum_arrays(continuum: Continuum | None) -> dict[str, Array]:
    if not (continuum and continuum.density):
        return {}
    parts = {
        "rule_": arrays_of(continuum.density.rule),
        "density_" if continuum.density.description else SECOND_RULE: dict(
            continuum.density.arrays
        ),
    }
    parts["space_"] = continuum.certificate.arrays() if continuum.certificate else {}
    parts["product_"] = continuum.plan.arrays() if continuum.plan else {}
    parts[""] = {} if continuum.density.atoms is None else {"atoms": continuum.density.atoms}
    named = {
        prefix + name: array for prefix, arrays in parts.items() for name, array in arrays.items()
    }
    return named | local_arrays(continuum)


def local_arrays(continuum: Continuum | None) -> dict[str, Array]:
    """Return the arrays of v_xc and the energy density, which are added to a run after
    its bounds.
    """
    if not (continuum and continuum.local):
        return {}
    return {f"local_{name}": array for name, array in arrays_of(continuum.local).items()}


def restored_continuum(
    summary: Mapping[str, Any], arrays: Mapping[str, Array], cost: Cost
) -> Continuum | None:
    def under(prefix: str) -> dict[str, Array]:
        return {
            name.removeprefix(prefix): array
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    if summary["continuum_estimate"] is None:
        return None
    numbers: dict[str, Any] = {name: summary.get(key) for key, name in KEYS.items()}
    if not under("rule_"):
        return Continuum(**numbers)
    from scelab.density.methods import PROOFS

    description, own = summary.get("density"), under("density_") or under(SECOND_RULE)
    weak = (
        WeakLimit(*(given[key] for key in WeakLimit._fields))
        if (given := summary.get("correlation"))
        else None
    )
    kind, rule = Density if own else PointMasses, Rule(**under("rule_"))
    density = kind(rule, description, own, atoms=arrays.get("atoms"), weak_limit=weak)
    numbers["stored_semilocal"] = (
        Semilocal(**summary["semilocal"]) if summary.get("semilocal") else None
    )
    numbers["stored_local"] = LocalQuantities(**under("local_")) if under("local_") else None
    for name, proof, prefix in (
        ("certificate", summary["continuum_proof"], "space_"),
        ("plan", "product", "product_"),
    ):
        if under(prefix):
            numbers[name] = PROOFS[proof].restored(under(prefix), summary["electrons"], cost)
    return Continuum(**numbers, density=density, physical=is_physical(density, cost))


def levels_summary(levels: KohnSham, result: Result) -> dict[str, Any]:
    return {
        "homo": None if math.isnan(levels.homo) else levels.homo,
        "homo_error": level_error(levels, result),
        "eigenvalues": levels.eigenvalues.tolist(),
        "fillings": levels.fillings.tolist(),
        "energy_terms": dict(levels.energy_terms),
        "potential_at_infinity": levels.constant,
    }


def molecule_summary(result: Result, levels: KohnSham) -> dict[str, Any]:
    unused = dict.fromkeys(("sites", "relaxation", "relaxation_bound"))
    methods = {"lower_method": "levels", "upper_method": "product", "lower_proof": "levels"}
    problem = {
        "problem": "molecule",
        "kinetic": "kohn-sham",
        "dimension": 3,
        "molecule": result.problem.description,
    }
    return (
        unused
        | methods
        | {"relaxations": {}, "roundings": {}}
        | levels_summary(levels, result)
        | problem
    )


def restored_molecule(summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    levels = np.array(summary["eigenvalues"]), arrays["fillings"], summary["energy_terms"]
    return {
        "problem": Molecule.described(summary["molecule"]),
        "kohn_sham": KohnSham(*levels, summary["potential_at_infinity"], arrays["orbitals"]),
    }
