"""What one level of the smooth dual says, and what several say together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scelab.density.dual.constants import constants_of, surplus_energy
from scelab.density.dual.holes import hole_coefficients
from scelab.density.dual.level import Level
from scelab.density.dual.solution import (
    Estimate,
    LevelValues,
    SmoothDual,
    SmoothLocal,
    SmoothPotentials,
)
from scelab.density.dual.swarm import is_present
from scelab.density.dual.zero_point import ZeroPoint, zero_point_of
from scelab.model.arrays import Array

LOW_SHARE = 0.16
"""The slacks' spread is measured down to this quantile, which is one standard deviation."""
CORRELATED_ELECTRONS = 10
"""About this many electrons relax together. The spread of more grows only as their root."""
EXCESS_SHARE = 0.2
"""A mixture lies above the best one in its basis by about this share of its spread."""
SPREAD_ERROR = 0.4
"""The error includes this share of the spread."""
REPAIR_ERROR = 1.2
"""The error is at least this many times the estimate's distance from the repaired value."""
FASTEST_FALL = 3.0
"""A level's rise is taken to be no less than the rise before it, divided by this."""
ZERO_POINT_BIAS = 0.01
"""W'_inf has this relative error besides, from the wiggles of u."""
COMPARED_ELECTRONS = 20_000
"""Two levels' potentials are compared at about this many electrons."""


class LevelFindings(NamedTuple):
    """What one level says, in bohr and hartree."""

    mixture: float
    """This is the integral of rho u, plus the mean slack E - sum(u) of the configurations."""
    spread: float
    """This measures how far the slacks differ. They would all be equal at the optimum."""
    repaired: float
    """This is `mixture` after the electrons have been moved to the density's true radii.

    It differs where they have slipped between the knots, into a void or across a thin shell.
    """
    searched: float
    """This is the integral of rho u, plus the least slack that was found."""
    zero_point: ZeroPoint
    potentials: SmoothPotentials
    constant_error: float
    """This error of the potential's constants stays from level to level."""
    positions: Array
    """These (M, N, 3) are the configurations. The electron of a vacant slot is at infinity."""

    @property
    def values(self) -> LevelValues:
        """These are the numbers that a run keeps of every level."""
        return LevelValues(self.mixture, self.spread, *self.zero_point)


def _spread(level: Level, slacks: Array) -> float:
    """Return how far the slacks (M) lie above the lowest, for all electrons together.

    What an error in the islands' constants can explain is taken away first.
    """
    layout = level.layout
    counts = layout.island_counts(level.positions)
    design = np.column_stack([counts, np.ones(len(counts))])
    unexplained = slacks - design @ np.linalg.lstsq(design, slacks)[0]
    low, median = np.quantile(unexplained, [LOW_SHARE, 0.5])
    groups = max(layout.electrons / CORRELATED_ELECTRONS, 1)
    of_stragglers = max(-median, 0) / SPREAD_ERROR
    return float((median - low) * groups**0.5 + of_stragglers)


def findings_of(level: Level, rng: np.random.Generator) -> LevelFindings:
    """Work out all that follows from one level."""
    layout = level.layout
    unit = layout.unit
    slacks = level.slacks(level.positions)
    repaired_slacks = level.slacks(layout.on_true_radii(level.positions))
    relaxed = level.relaxed(level.positions, rng)
    relaxed_slacks = level.slacks(relaxed)
    constants, constant_error = constants_of(level, relaxed_slacks, rng)
    hartree, others = hole_coefficients(level, constants, rng)
    surplus = surplus_energy(level)
    integral = layout.island_electrons @ (level.island_means + constants) + surplus
    values = integral + slacks - layout.island_counts(level.positions) @ constants
    relaxed_values = integral + relaxed_slacks - layout.island_counts(relaxed) @ constants
    potentials = SmoothPotentials(
        basis=level.potential.basis.in_other_units(layout.origin, unit),
        coefficients=np.array([hartree, level.potential.coefficients, others]),
        constants=constants[layout.islands] / unit,
    )
    return LevelFindings(
        mixture=float(values.mean()) / unit,
        spread=(_spread(level, slacks) + surplus) / unit,
        repaired=float(np.mean(values + repaired_slacks - slacks)) / unit,
        searched=float(min(values.min(), relaxed_values.min())) / unit,
        zero_point=ZeroPoint(*(part / unit**1.5 for part in zero_point_of(level))),
        potentials=potentials,
        constant_error=constant_error / unit,
        positions=np.where(
            is_present(level.positions)[..., None], layout.origin + unit * level.positions, np.inf
        ),
    )


def repulsion_of(levels: Sequence[LevelFindings]) -> Estimate:
    """Extrapolate V_ee^SCE from two or more levels, each with twice the last one's basis.

    What a basis loses falls about as one over its size, so as much is still to come as the last
    doubling has brought.
    """
    values = np.array([level.mixture - EXCESS_SHARE * level.spread for level in levels])
    rises = np.diff(values)
    expected = rises[-1]
    if len(rises) > 1:
        expected = max(expected, rises[-2] / FASTEST_FALL)
    error = max(expected, -rises[-1]) + SPREAD_ERROR * levels[-1].spread
    value = values[-1] + max(expected, 0)
    # A feature that no level resolves brings no rise, and only the repaired value shows it.
    error = max(error, REPAIR_ERROR * abs(levels[-1].repaired - value))
    return Estimate(float(value), float(error))


def _local_errors(coarse: LevelFindings, fine: LevelFindings) -> Array:
    """Return the errors (2) of v_xc and of w, from their changes between two levels."""
    points = fine.positions[: 1 + COMPARED_ELECTRONS // fine.positions.shape[1]].reshape(-1, 3)
    points = points[np.isfinite(points[:, 0])]
    changes = [
        fine.potentials.xc_potential(points) - coarse.potentials.xc_potential(points),
        fine.potentials.energy_density(points) - coarse.potentials.energy_density(points),
    ]
    errors = np.sqrt(np.mean(np.square(changes), axis=1))
    return np.hypot(errors, [fine.constant_error, 0])


def concluded(levels: Sequence[LevelFindings], dimension: int) -> SmoothDual:
    """Return the estimates and their errors from two or more levels, with the finest last."""
    coarse, fine = levels[-2:]
    zero_point = fine.zero_point.value
    change = abs(zero_point - coarse.zero_point.value)
    zero_point_error = change + fine.zero_point.doubt + ZERO_POINT_BIAS * zero_point
    potentials = fine.potentials
    return SmoothDual(
        repulsion=repulsion_of(levels),
        searched=fine.searched,
        zero_point=Estimate(zero_point, zero_point_error),
        local=SmoothLocal(
            potentials.basis,
            potentials.coefficients,
            potentials.constants,
            _local_errors(coarse, fine),
        ),
        configurations=fine.positions[..., :dimension],
        levels=tuple(level.values for level in levels),
    )
