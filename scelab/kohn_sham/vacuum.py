"""The constant that makes a self-consistent potential u vanish at infinity.

An electron can leave at no cost. So with the right constant, the least slack E - sum(u) is the same
for N - 1 electrons as for N. Every level moves with that constant, and so does the HOMO.
"""

import numpy as np
from scipy.spatial import KDTree

from scelab.density.dual.basis import BasisField
from scelab.density.dual.constants import constant_of_pair
from scelab.density.dual.level import Level
from scelab.density.dual.solution import Estimate
from scelab.density.lower.legendre.certificate import pair_potential
from scelab.density.sphere import Sphere
from scelab.kohn_sham.joint import Field, hole_energy
from scelab.model.arrays import Array
from scelab.results.levels import LevelPotential

STARTS = 256
"""The search for the N - 1 electrons that stay begins from this many configurations."""
GENERATIONS = 3
"""They are shaken and relaxed this often."""
SURVIVORS = 32
"""Each time, copies of this many of the best go on."""
PAIRS = 8192
"""The constant of two electrons is extrapolated from this many configurations."""
WIGGLES = 2e-3
"""The wiggles of u move its constant by about this share of an electron's energy with its hole."""


def _without_one(field: Field, positions: Array, rng: np.random.Generator) -> Array:
    """Return configurations that lack one electron: the outermost in half, and any in the rest."""
    count, slots, _ = positions.shape
    distances, _ = KDTree(field.pricing.layout.places).query(positions)
    at_random = rng.integers(slots, size=count)
    leaving = np.where(np.arange(count) % 2, distances.argmax(axis=1), at_random)
    return positions[np.arange(slots) != leaving[:, None]].reshape(count, slots - 1, 3)


def _least_slack(field: Field, positions: Array, rng: np.random.Generator) -> float:
    """Return the least slack in hartree that a search finds from some positions."""
    pricing = field.pricing
    least = np.inf
    for _ in range(GENERATIONS):
        positions = pricing.relaxed(positions, field.coefficients, rng)
        slacks = pricing.pool_of(positions).values(field.coefficients)
        least = min(least, slacks.min())
        positions = np.resize(positions[np.argsort(slacks)[:SURVIVORS]], positions.shape)
    return float(least / pricing.layout.unit)


def _by_search(field: Field, rng: np.random.Generator) -> Estimate:
    """Return the difference between the least slacks of N and of N - 1 electrons.

    The same search is made for both, so that what it misses, or gains from wiggles, cancels.
    """
    positions = field.drawn(0, STARTS, rng)
    of_all = _least_slack(field, positions, rng)
    of_ions = [_least_slack(field, _without_one(field, positions, rng), rng) for _ in range(2)]
    error = np.ptp(of_ions) + abs(of_all - field.mean_slacks()[0])
    return Estimate(of_all - min(of_ions), float(error))


def _of_pair(field: Field, rng: np.random.Generator) -> Estimate:
    """Return the constant for two electrons, whose u has a cusp that no search would resolve."""
    layout = field.pricing.layout
    positions = field.drawn(0, PAIRS, rng)
    potential = BasisField(field.pricing.basis, field.coefficients)
    level = Level(layout, potential, np.zeros(1), positions, np.ones(positions.shape[:2]))
    constants, error = constant_of_pair(level, rng)
    return Estimate(float(constants[0]) / layout.unit, error / layout.unit)


def shift_to_exact_pair(potential: LevelPotential, sphere: Sphere, electrons: float) -> float:
    """Return what gives a potential the exact one's mean, for up to two electrons in a sphere."""
    radii = sphere.rule.centres[:, 0]
    exact = pair_potential(sphere, np.append(0, radii), electrons)[1:]
    found = potential(sphere.centre + radii[:, None] * [0, 0, 1])
    return float(sphere.rule.shares @ (exact - found))


def constant_of(field: Field, rng: np.random.Generator) -> Estimate:
    """Return what must be added to the field's potential, in hartree, with the error of that."""
    layout = field.pricing.layout
    slacks = field.mean_slacks()
    if len(slacks) == 2:  # A fractional number has configurations of both sizes already.
        found = Estimate(slacks[0] - slacks[1], 0.0)
    elif layout.electrons == 2 and layout.rule.dimension > 1 and len(layout.island_electrons) == 1:
        found = _of_pair(field, rng)
    else:
        found = _by_search(field, rng)
    wiggles = WIGGLES * hole_energy(layout, field.minima[0].pool) / layout.unit
    return Estimate(found.value, found.error + wiggles)
