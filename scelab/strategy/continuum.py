"""Estimates for the density before coarsening: V_ee, its error, and the Hartree energy.

Centroids misplace V_ee in proportion to the cells' squared size, K^(-2/d) for K cells. So we find a good plan for
three numbers of cells, and extrapolate. None of this is proved.
"""

import itertools

import numpy as np

from scelab.density.coarsen import Cells, coarsen
from scelab.density.hartree import hartree_energy
from scelab.machine import memory_limit
from scelab.model.clock import Clock
from scelab.model.cloud import Cloud
from scelab.model.problems import BYTES_PER_PAIR, Transport
from scelab.model.results import Continuum
from scelab.model.sites import spatial_order
from scelab.rounding.anneal import anneal
from scelab.rounding.comb import comb

FEWEST_CELLS, MOST_CELLS = 128, 1024
"""The middle level is the power of two nearest to the number of sites, within these limits."""
COOLINGS = 4
POWERS = np.linspace(1, 0.5, 21)
"""Of the cells' squared size. Theory says 1, but long tails converge more slowly, and the error allows for that."""


def estimate_continuum(problem: Transport, cloud: Cloud, clock: Clock, rng: np.random.Generator) -> Continuum | None:
    """None if the time ran out before two levels were done."""
    dimension = cloud.points.shape[1]
    largest = int(np.sqrt(memory_limit() / BYTES_PER_PAIR))
    middle = 2 ** round(np.log2(max(np.clip(problem.sites, FEWEST_CELLS, MOST_CELLS), 16 * problem.electrons)))
    counts = sorted({min(count, largest) for count in (middle // 2, middle, 4 * middle)})
    sizes, repulsions, doubts = [], [], []
    for count in counts:
        if clock.expired():
            break
        cells = coarsen(cloud, count)
        level = Transport.of(cells.centroids, cells.masses, problem.electrons, problem.cost)
        repulsion, doubt = _repulsion(level, clock.share(count / sum(c for c in counts if c >= count)), rng)
        if not cells.variances.any():  # Every point is a cell, so there is nothing to extrapolate.
            return Continuum(repulsion, doubt, None)
        sizes.append(_size(cells, cloud, dimension))
        repulsions.append(repulsion)
        doubts.append(doubt)
    if len(sizes) < 2:
        return None

    def extrapolated(coarse: int, power: float) -> float:
        return repulsions[-1] + (repulsions[-1] - repulsions[coarse]) / ((sizes[coarse] / sizes[-1]) ** power - 1)

    estimate = extrapolated(0, 1)
    fitted = min(POWERS, key=lambda power: abs(extrapolated(0, power) - extrapolated(-2, power)))
    disagreement = max(abs(estimate - extrapolated(-2, power)) for power in (1, fitted))
    # A voxel blurs the density as a cell of its size would, and no number of cells undoes that.
    blur = 0 if cloud.voxel is None else (cloud.voxel**2).sum() / 12 / np.median(cells.variances)
    error = disagreement + (0.5 + blur) * abs(estimate - repulsions[-1]) + 2 * max(doubts)
    return Continuum(estimate, float(error), hartree_energy(cloud, problem.electrons, problem.cost))


def _size(cells: Cells, cloud: Cloud, dimension: int) -> float:
    """K^(-2/d), less the part that is already resolved when a cell holds only a few of the cloud's points."""
    resolved = len(cloud.points) ** (-2 / dimension) if cloud.voxel is None and len(cloud.points) < 20_000 else 0
    return float(len(cells.masses) ** (-2 / dimension) - resolved)


def _repulsion(level: Transport, clock: Clock, rng: np.random.Generator) -> tuple[float, float]:
    """The energy that ever slower annealing tends to, and how far that is below the best plan found."""
    start = level.upper_bound(comb(level.occupation, level.electrons, spatial_order(level.points)))
    if level.is_convex_line or level.sites == level.electrons:
        return start, 1e-9 * start
    unit = start / (level.electrons * (level.electrons - 1) / 2)
    values = [start, *(level.upper_bound(plan) for plan in itertools.islice(anneal(level, unit, clock, rng), COOLINGS))]
    if len(values) < 4:
        return min(values), abs(values[-2] - values[-1])
    # Each doubling gains about two thirds of what the last one did, so the gains to come sum to 0.8 of the last two.
    to_come = 0.8 * abs(values[-3] - values[-1])
    return min(values) - to_come, to_come
