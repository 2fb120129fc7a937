"""The steering of the potential's coefficients, which keeps the swarm's density on the given one.

If the coefficients c change by dc, the next step changes the swarm's moments by about G dc. The
metric G sums, over all electrons, the mobility times the products of the functions' gradients. So
the inverse of G turns a mismatch of the moments into the change of c that would remove it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from scelab.charges.fields import FieldValues, SmoothField, field_of_others
from scelab.density.dual.basis import SmoothBasis
from scelab.density.dual.least_squares import normal_equations
from scelab.density.dual.swarm import Swarm
from scelab.model.arrays import Array
from scelab.runtime.machine import threads
from scelab.runtime.threads import blas_threads

SAMPLED = 6
"""The metric is summed over about this many electrons for each function."""
FEWEST_SAMPLED = 4000
"""It is summed over at least about this many electrons."""
MOBILE_POWER = 0.3
"""An electron is sampled in proportion to this power of its mobility, which favours the tail."""
PHANTOMS = 2.0
"""Each function counts this many electrons besides, in case it has none now and gains one later."""
RIDGE = 1e-6
"""The metric's diagonal is raised by this share, which covers the rounding of the moments."""
PROPORTIONAL = 0.19
"""The potential answers this share of the mismatch at once."""
DERIVATIVE = 0.375
"""It answers this share of the mismatch's last change."""
INTEGRAL = 0.012
"""It keeps this share of the mismatch for good. Twice as much starts slow swings that grow."""
OVERSHOOT = 0.1
"""A mismatch has overshot if it has turned back by this share of itself within one step."""
WEAKENING = 0.5
"""The answer to a mismatch that has overshot is weakened by this share."""


class Steering:
    """The controller that sets the coefficients from the mismatch of the moments, step by step.

    It has the three usual terms. The integral one is the `steady` potential, and the other two damp
    the swarm's swings about it.
    """

    def __init__(self, metric: "Metric") -> None:
        """Start from the potential that the `metric` has fitted."""
        self.inverse = metric.inverse
        self.steady = metric.fitted
        self.coefficients = metric.fitted
        """These (K) are for the swarm's next step."""
        self._mismatch = np.zeros(len(self.steady))
        self._correction = np.zeros(len(self.steady))

    def answer(self, mismatch: Array) -> None:
        """Set the coefficients, given by how much (K) the swarm's moments fall short."""
        correction = blas.dsymv(1.0, self.inverse, mismatch)
        change = correction - self._correction
        has_overshot = self._correction @ mismatch < -OVERSHOOT * (correction @ mismatch)
        if has_overshot:
            self._weaken(mismatch - self._mismatch)
        self.steady = self.steady + INTEGRAL * correction
        self.coefficients = self.steady + PROPORTIONAL * correction + DERIVATIVE * change
        self._mismatch = mismatch
        self._correction = correction

    def _weaken(self, mismatch: Array) -> None:
        """Lessen the correction with which this one `mismatch` (K) is answered.

        An electron that has strayed into the tail is more mobile than the metric knows.
        """
        correction = blas.dsymv(1.0, self.inverse, mismatch)
        size = correction @ mismatch
        if size > 0:
            self.inverse = blas.dsyr(
                -WEAKENING / size, correction, a=self.inverse, overwrite_a=True
            )


class Metric(NamedTuple):
    """The inverse of G, and a first potential."""

    inverse: Array
    """Only the upper triangle of this (K, K) is filled in."""
    fitted: Array
    """These coefficients (K) balance the forces between the electrons as well as any can."""


def repulsion_in(positions: Array) -> FieldValues:
    """Return the potential and gradient of the others at each electron of positions (M, N, 3)."""
    numbers = np.arange(positions[..., 0].size).reshape(positions.shape[:2])
    return field_of_others(positions.reshape(-1, 3), numbers)


def phantoms_of(basis: SmoothBasis, dimension: int, rng: np.random.Generator) -> Array:
    """Return a point (K, 3) for each function, near which its gradient is large."""
    directions = rng.standard_normal((len(basis), 3))
    directions[:, dimension:] = 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    about = np.repeat(basis.centres, np.diff(basis.starts), axis=0)
    knot_radii = np.sqrt(basis.knots**-2 - 0.9 * about[:, 3] ** 2)
    radii = np.concatenate([basis.spheres[:, 3] / 2, basis.bumps[:, 3] / 3, knot_radii])
    return np.vstack([basis.spheres, basis.bumps, about])[:, :3] + radii[:, None] * directions


def metric_of(basis: SmoothBasis, swarm: Swarm, guess: SmoothField | None) -> Metric:
    """Return the metric of a swarm as it stands.

    The first potential is fitted to the gradient of the `guess`, or else to that of the repulsion.
    """
    positions = swarm.positions
    places = positions.reshape(-1, 3)

    mobilities = swarm.mobilities.ravel()
    wanted = max(SAMPLED * len(basis), FEWEST_SAMPLED)
    favour = mobilities**MOBILE_POWER
    chances = np.minimum(wanted * (2 * favour / favour.sum() + 1 / len(favour)) / 3, 1)
    sampled = swarm.rng.random(len(places)) < chances
    phantoms = phantoms_of(basis, swarm.dimension, swarm.rng)
    _, near = KDTree(places).query(phantoms, 4)

    points = np.vstack([places[sampled], phantoms])
    weights = np.append((mobilities / chances)[sampled], PHANTOMS * mobilities[near].mean(axis=1))
    if guess:
        targets = guess.with_gradient(points).gradients
    else:
        forces = repulsion_in(positions).gradients
        targets = np.vstack([forces[sampled], forces[near].mean(axis=1)])
    matrix, projections = normal_equations(
        basis,
        lambda part, places: part.gradients(places)[: swarm.dimension],
        points,
        weights / swarm.count,
        targets.T[: swarm.dimension, :, None],
    )
    with blas_threads(threads()):
        matrix[np.diag_indices(len(basis))] *= 1 + RIDGE
        factor, _ = lapack.dpotrf(matrix, overwrite_a=True)
        inverse, _ = lapack.dpotri(factor, overwrite_c=True)

    return Metric(inverse, blas.dsymv(1.0, inverse, projections[:, 0]))
