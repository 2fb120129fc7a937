"""What the checks of KS-SCE share, between a molecule and a trap."""

from collections.abc import Callable

import numpy as np

from scelab.check.smooth import field_of
from scelab.check.stored import Array, Potential, Stored, require

OCCUPIED = 0.01
"""A level that holds fewer electrons than this is not the HOMO, unless none holds more."""


def _capacity(run: Stored) -> int:
    """Return the number of electrons that an orbital holds."""
    return 1 if run.summary["problem"] == "trap" and run.summary["trap"]["polarised"] else 2


def occupied_sum(run: Stored, levels: Array) -> float:
    """Return the energy of the run's electrons in the lowest of these rising levels."""
    capacity = _capacity(run)
    require(capacity * len(levels) >= run.mean_electrons, "the levels cannot hold the electrons")
    return float(
        levels @ np.clip(run.mean_electrons - capacity * np.arange(len(levels)), 0, capacity)
    )


def check_fillings(run: Stored, count: int) -> Array:
    """Return the fillings of so many orbitals, and fail unless they are those of a state."""
    fillings = run.array("fillings", count)
    fit = fillings.min() >= 0 and fillings.max() <= _capacity(run)
    add_up = abs(fillings.sum() - run.mean_electrons) < 1e-10
    require(fit and add_up, "the orbitals are not a state of that many electrons")
    return fillings


def check_field_levels(run: Stored, levels_in: Callable[[Potential], Array]) -> None:
    """Fail unless the stated levels are the `levels_in` the stored self-consistent potential."""
    summary = run.summary
    levels = levels_in(field_of(run))
    fillings = run.array("fillings", len(levels))
    stated = np.array([run.number(level) for level in summary["eigenvalues"]])
    scale = np.abs(levels[fillings >= min(OCCUPIED, fillings.max())]).max()
    same = np.allclose(stated, levels, 1e-6, 1e-6 * scale)
    same = same and np.allclose(summary["fillings"], fillings, 0, 1e-9)
    homo = stated[fillings >= min(OCCUPIED, fillings.max())].max()
    require(same and summary["homo"] == homo, "the levels are not the potential's")


def check_energy_estimate(run: Stored) -> None:
    """Fail unless the estimate's range ends at the orbitals' own energy, within the bounds."""
    summary = run.summary
    energy = run.number(summary["energy"])
    error = run.number(summary["energy_error"])
    terms = summary["energy_terms"]
    own = sum(terms.values()) - terms["interaction"] + summary["continuum_estimate"]
    rounding = 1e-12 * sum(map(abs, terms.values()))
    lowest = -np.inf if summary["lower_bound"] is None else summary["lower_bound"]
    lowest -= summary["basis_error"] or 0
    highest = np.inf if summary["upper_bound"] is None else summary["upper_bound"]
    # The lower bound has a margin of its own, and may cut off the low end of the orbitals' range.
    own_error = summary["continuum_error"] - (summary.get("density_error") or {}).get("v_ee", 0)
    own_ends = max(own - own_error, lowest), own + own_error
    holds_own = all(abs(energy - end) <= error + rounding for end in own_ends)
    is_inside = lowest - rounding <= energy <= highest
    require(holds_own and is_inside, "the energy's estimate is not that of the orbitals")
