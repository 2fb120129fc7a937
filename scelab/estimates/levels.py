"""Kohn-Sham levels that are measured from the potential's value at infinity, and their error."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scelab.chemistry.threads import pyscf_threads
from scelab.estimates.constants import MOST_SITES, density_constant
from scelab.kohn_sham.hamiltonian import TRAINING_GRID, Hamiltonian
from scelab.results.kinds import AnyResult, KohnShamResult, SitesResult
from scelab.results.levels import KohnSham
from scelab.runtime.children import ChildDied

EMPTY_LEVELS = 4
"""This many levels are reported above the occupied ones, which is enough to show the gap."""


def levels_on_sites(result: SitesResult, constant: float | None) -> KohnSham | None:
    """Return the levels in the potential less its `constant`, if the run has kinetic energy."""
    problem = result.problem
    kinetic = problem.kinetic_operator
    lower = result.lower
    upper = result.upper
    if not (kinetic and lower and upper and upper.orbitals) or problem.sites > MOST_SITES:
        return None
    orbitals = upper.orbitals
    potential = problem.one_electron_field(lower.potential, lower.multipliers) - (constant or 0)
    try:
        levels, vectors = kinetic.levels(potential, len(kinetic.aufbau) + EMPTY_LEVELS)
    except ChildDied:
        return None
    repulsions = problem.energies(upper.plan.configurations)[0]
    terms = {
        "kinetic": kinetic.energy(orbitals),
        "external": float(problem.site_energies @ orbitals.occupation),
        "interaction": float(repulsions @ upper.plan.weights),
    }
    overlaps = vectors.T @ orbitals.vectors
    fillings = (overlaps**2 @ orbitals.fillings).round(10)
    return KohnSham(
        eigenvalues=levels,
        fillings=fillings,
        energy_terms=terms,
        constant=constant or 0.0,
        orbitals=vectors,
    )


@pyscf_threads()
def with_levels_from_infinity(result: KohnShamResult) -> KohnShamResult:
    """Return a molecule's result with its levels measured from the value of u at infinity.

    Unless u is tight there, the constant is chosen so that the HOMO is the one in v_H + v_xc.
    """
    levels = result.kohn_sham
    continuum = result.continuum
    if continuum is None:
        return result
    if result.problem.electrons == 2 and continuum.proof == "mesh":
        constant = density_constant(continuum, result.problem.cost) or 0.0
    else:
        hamiltonian = Hamiltonian(result.problem)
        operator = hamiltonian.core + hamiltonian.hartree_matrix(levels.density_matrix)
        operator += hamiltonian.matrix(continuum.xc_potential, TRAINING_GRID)
        physical = replace(levels, eigenvalues=np.linalg.eigvalsh(operator))
        constant = levels.homo - physical.homo
    shifted = replace(levels, eigenvalues=levels.eigenvalues - constant, constant=constant)
    return replace(result, kohn_sham=shifted)


def level_error(levels: KohnSham, result: AnyResult) -> float | None:
    """Estimate the error of each level in hartree, which is that of the potential.

    A molecule has an estimate of its own. Otherwise the bracket's width gives one: it is of second
    order in the potential's error, on the scale of the interaction energy, and the levels are of
    first order.
    """
    if result.lower_bound is None or result.upper_bound is None:
        return None
    if result.kohn_sham and result.continuum and result.continuum.xc_potential_error is not None:
        return result.continuum.xc_potential_error
    width = result.upper_bound - result.lower_bound
    return math.sqrt(width * max(abs(levels.energy_terms["interaction"]), width))


def levels_summary(levels: KohnSham, result: AnyResult) -> dict[str, Any]:
    """Return the entries of result.json that describe the Kohn-Sham levels."""
    return {
        "homo": None if math.isnan(levels.homo) else levels.homo,
        "homo_error": level_error(levels, result),
        "eigenvalues": levels.eigenvalues.tolist(),
        "fillings": levels.fillings.tolist(),
        "energy_terms": dict(levels.energy_terms),
        "potential_at_infinity": levels.constant,
    }
