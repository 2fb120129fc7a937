"""Recompute the number that a feasible potential, or a plan, proves."""

import math
from functools import cache

import numpy as np
import scipy.linalg

from scelab.check.stored import SLOP, Array, Stored, require

AGREEMENT = 1e-10
"""A stored bound may be weaker than the recomputed one by this share of its terms, and no more."""


def given_occupation(run: Stored) -> Array:
    occupation = run.array("occupation", run.sites)
    valid = occupation.min() >= 0 and occupation.max() <= 1 and abs(occupation.sum() / run.electrons - 1) < 1e-12
    require(valid, f"the occupation is not between 0 and 1 with sum {run.electrons}")
    return occupation


def _constraints(run: Stored) -> tuple[Array, Array]:
    matrix = run.array("constraint_matrix", -1, run.sites)
    return matrix, run.array("constraint_values", len(matrix))


def check_lower_value(run: Stored, claimed: float, potential: Array, multipliers_name: str) -> None:
    if run.is_transport:
        terms = potential * given_occupation(run)
        # This much is inside the margin by which the potential has been shown to be feasible.
        size = np.abs(terms).sum()
        proved = math.fsum(terms) + 2 * np.finfo(float).eps * size
    else:
        matrix, values = _constraints(run)
        multipliers, external = run.array(multipliers_name, len(values)), run.array("external", run.sites)
        sizes = np.abs(potential) + np.abs(external) + np.abs(multipliers) @ np.abs(matrix)
        field = potential + external - multipliers @ matrix - SLOP * sizes
        size = np.abs(multipliers) @ np.abs(values)
        proved = multipliers @ values - SLOP * size
        if run.capacity:
            operator = run.kinetic_matrix().toarray() + np.diag(field)
            norm = np.abs(operator).sum(axis=1).max()
            levels = scipy.linalg.eigvalsh(operator) - 4 * np.finfo(float).eps * math.sqrt(run.sites) * norm
            proved += math.fsum(levels[np.arange(run.electrons) // run.capacity])
            size += run.electrons * (norm + sizes.max())
        else:
            lowest = np.argsort(field)[: run.electrons]
            proved += math.fsum(field[lowest])
            size += np.abs(proved) + sizes[field <= field[lowest].max() + 1e-11 * sizes].sum()
    require(claimed <= proved, f"the potential proves {proved:.15g}, which is less")
    require(proved - claimed <= AGREEMENT * size, f"the potential gives {proved:.15g}, which is not the stored number")


@cache
def _cost_spread(run: Stored) -> float:
    extremes = [(rows.min(), rows.max()) for _, rows in run.cost_rows()]
    return float(np.ptp(extremes))


def check_upper_value(run: Stored, claimed: float, prefix: str) -> None:
    configurations = run.configurations(f"{prefix}configurations")
    weights = run.array(f"{prefix}weights", len(configurations))
    require(weights.min() >= 0 and abs(math.fsum(weights) - 1) < 1e-13, "the weights are not probabilities")
    held = np.zeros(run.sites, np.longdouble)
    for column in configurations.T:
        np.add.at(held, column, weights.astype(np.longdouble))
    energy = math.fsum(run.energies(configurations) * weights)
    size, occupation = abs(energy), held
    if run.summary["cost"]["kind"] == "matrix":
        size += run.electrons**2 * -min(run.arrays["cost_matrix"].min(), 0)
    allowance = SLOP * size
    if run.is_transport:
        occupation = given_occupation(run)
    else:
        if run.capacity:
            occupation, kinetic, norm = _orbital_state(run, prefix)
            energy, size, allowance = energy + kinetic, size + norm, allowance + 0.02 * SLOP * norm
        (matrix, values), external = _constraints(run), run.array("external", run.sites)
        met = np.abs(matrix @ occupation - values) <= 1e-9 * np.maximum(np.abs(matrix).max(axis=1), 1e-300)
        require(met.all(), "the plan does not meet the constraints")
        energy += float(external @ occupation)
        size += float(np.abs(external) @ occupation)
        allowance += SLOP * float(np.abs(external) @ occupation)
        if not prefix:
            require(np.abs(run.array("occupation", run.sites) - held).max() <= 1e-9, "the occupation is not the plan's")
    miss = np.abs(held - occupation)
    require(miss.max() <= 1e-9, f"the plan misses the occupation by {float(miss.max()):.3g} at site {np.argmax(miss)}")
    # Two moves of one electron take any surplus to where it is lacking.
    mending = float(miss.sum()) * (run.electrons - 1) * _cost_spread(run) if miss.any() else 0.0
    require(claimed >= energy + allowance + mending - 1e-300, f"the plan's energy is {energy:.15g}, which is more")
    matches = claimed - energy <= AGREEMENT * size + 2 * mending + 1e-300
    require(matches, f"the plan's energy is {energy:.15g}, which is not the stored number")


def _orbital_state(run: Stored, prefix: str) -> tuple[Array, float, float]:
    """The orbitals' occupation and kinetic energy, and the size of the terms in the latter."""
    orbitals = run.array(f"{prefix}orbitals", run.sites, -1)
    fillings = run.array(f"{prefix}fillings", orbitals.shape[1])
    require(np.abs(orbitals.T @ orbitals - np.eye(len(fillings))).max() < 1e-11, "the orbitals are not orthonormal")
    require(fillings.min() >= 0 and fillings.max() <= run.capacity * (1 + 1e-11), "an orbital is overfilled")
    operator = run.kinetic_matrix()
    kinetic = float((orbitals * (operator @ orbitals)).sum(axis=0) @ fillings)
    return orbitals**2 @ fillings, kinetic, run.electrons * float(operator.diagonal().max())
