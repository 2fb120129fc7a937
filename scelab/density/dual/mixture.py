"""The cheapest weighted mixture of configurations that has the density's moments.

A swarm's configurations have equal weights, so those that are caught in poor minima count as much
as the best. With a small basis, column generation does better. It keeps a pool of configurations,
and in turn finds the potential that suits the pool, and new configurations that suit the potential.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from scelab.density.dual.basis import SmoothBasis
from scelab.density.dual.level import RATE, Level
from scelab.density.dual.steering import metric_of, repulsion_in
from scelab.density.dual.swarm import Pace, Swarm, packed
from scelab.model.arrays import Array
from scelab.runtime.threads import in_parallel, row_blocks

ROUNDS = 30
"""The pool is renewed this often."""
NEW = 256
"""Each round adds this many configurations."""
KEPT_PER_FUNCTION = 12
"""It keeps this many old ones for each function, and no fewer than the swarm had."""
TEMPERATURES = 3e-4, 1e-5
"""The temperature of the weights falls between these shares of the size of W_inf."""
DAMPING = 3.0
"""A round's change of the potential costs half this times its square, in the swarm's metric."""
NEWTON_STEPS = 30
"""A round takes at most this many of Newton's steps."""
NEWTON_TOLERANCE = 1e-3
"""They end once they promise less than this share of the temperature."""
STEP_SHARES = 0.5 ** np.arange(20)
"""These shares of a step are tried, until one gains a tenth of what it promises."""
SHAKING = [
    *(Pace(0.9, RATE, 0.003 * heat**2) for heat in np.linspace(1, 0, 40)),
    *[Pace(0.9, RATE)] * 56,
    *[Pace(0.7, RATE)] * 24,
]
"""A new configuration is an old one that has been heated and has then relaxed, by these steps."""


class Pool(NamedTuple):
    """P configurations."""

    positions: Array
    energies: Array
    mismatches: Array
    """These (P, K) are each function's sum over a configuration, less its integral."""

    @classmethod
    def of(cls, positions: Array, basis: SmoothBasis, wanted: Array) -> "Pool":
        """Return the pool of these positions (P, N, 3), given the functions' integrals (K)."""
        count, electrons, _ = positions.shape

        def sums_in(rows: slice) -> Array:
            """Return each function's sum over each of these configurations."""
            values = basis.values(positions[rows].reshape(-1, 3))
            return values.reshape(-1, electrons, len(basis)).sum(axis=1)

        sums = np.concatenate(in_parallel(sums_in, row_blocks(count, 8 * electrons * len(basis))))
        energies = repulsion_in(positions).values.reshape(count, electrons).sum(axis=1) / 2
        return cls(positions, energies, sums - wanted)

    def values(self, coefficients: Array) -> Array:
        """Return each configuration's slack plus the integral of rho u, in this potential."""
        return self.energies - self.mismatches @ coefficients

    def renewed(self, kept: Array, new: "Pool") -> "Pool":
        """Return the configurations with the numbers `kept`, and the `new` ones."""
        parts = zip(self, new, strict=True)
        return Pool(*(np.concatenate([old[kept], added]) for old, added in parts))


def _suited(pool: Pool, start: Array, damping: Array, temperature: float) -> Array:
    """Return the coefficients near `start` that make a soft minimum of the values greatest."""

    def objective(coefficients: Array) -> float:
        """Return the soft minimum, less the cost of the change."""
        change = coefficients - start
        softened = -temperature * logsumexp(-pool.values(coefficients) / temperature)
        return float(softened - change @ damping @ change / 2)

    coefficients = start
    for _ in range(NEWTON_STEPS):
        weights = softmax(-pool.values(coefficients) / temperature)
        mean = weights @ pool.mismatches
        gradient = -mean - damping @ (coefficients - start)
        deviations = (pool.mismatches - mean) * np.sqrt(weights)[:, None]
        step = np.linalg.solve(deviations.T @ deviations / temperature + damping, gradient)
        promised = gradient @ step
        if promised < NEWTON_TOLERANCE * temperature:
            break
        present = objective(coefficients)
        for share in STEP_SHARES:
            if objective(coefficients + share * step) > present + share * promised / 10:
                break
        coefficients = coefficients + share * step
    return coefficients


class Mixture(NamedTuple):
    """What column generation has found, in a level's units."""

    value: float
    """This is the integral of rho u, plus the weighted mean slack."""
    searched: float
    """This is the integral of rho u, plus the least slack."""
    positions: Array
    """These (M, N, 3) have been drawn by their weights."""


def cheapest_mixture(level: Level, rng: np.random.Generator) -> Mixture:
    """Improve on the swarm of a level whose density has one island."""
    layout = level.layout
    count, electrons, _ = level.positions.shape
    basis = level.potential.basis
    functions = packed(basis, layout.walls(count))
    wanted = electrons * layout.means_on_islands(functions)[0]
    swarm = Swarm(functions, level.positions, layout.rule.dimension, rng)
    swarm.restrain_tail()
    upper_half = np.triu(metric_of(basis, swarm, level.potential).inverse)
    damping = DAMPING * np.linalg.inv(upper_half + np.triu(upper_half, 1).T)

    pool = Pool.of(level.positions, basis, wanted)
    coefficients = level.potential.coefficients
    size_of_w_inf = pool.energies.mean() / electrons ** (2 / 3)
    for temperature in size_of_w_inf * np.geomspace(*TEMPERATURES, ROUNDS):
        coefficients = _suited(pool, coefficients, damping, temperature)
        values = pool.values(coefficients)
        weights = softmax(-values / temperature)
        weighed = pool.positions
        chances = np.sqrt(weights) / np.sqrt(weights).sum()
        shaken = Swarm(functions, rng.choice(weighed, NEW, p=chances), swarm.dimension, rng)
        shaken.least_stiffness = swarm.least_stiffness
        for pace in SHAKING:
            shaken.step(coefficients, pace)
        kept = np.argsort(values)[: max(KEPT_PER_FUNCTION * len(basis), count)]
        pool = pool.renewed(kept, Pool.of(shaken.positions, basis, wanted))

    evenly = (np.arange(count) + 0.5) / count
    return Mixture(
        value=float(weights @ values),
        searched=float(pool.values(coefficients).min()),
        positions=rng.permutation(weighed[np.searchsorted(np.cumsum(weights), evenly)]),
    )
