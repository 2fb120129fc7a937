"""The best smooth pair certificate for a sphere, by an interior-point method. It proves nothing.

The certificate is a kernel: the sum over degrees l of b(r) K_l b(r') P_l(cos angle), where b holds
n splines. It must lie below the cost at a grid of pairs. Each K_l must be positive semidefinite,
and K_0 only on vectors whose entries sum to zero. Then V_ee is at least half of the kernel's mean
over N^2 independent pairs, less half of its mean over N electrons that are paired with themselves.

A general solver would store a row of all the unknowns for each of half a million pairs. Here
Newton's matrix comes from a few products of small tables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from scelab.model.arrays import Array
from scelab.runtime.clock import checkpoint

SOFTENING = 0.0015
"""A pair's cost is softened by this share of the sum of its radii, much as the proof does."""
CONE_WEIGHT = 30.0
"""An eigenvalue is kept off zero this many times as strongly as one pair's slack."""
STEP_SHARE = 0.93
"""A step goes at most this share of the way to the edge of what is feasible."""
LEAST_CENTRING = 0.05
"""A step aims at no less than this share of the present gap."""
RIDGE = 1e-13
"""The diagonal of Newton's matrix is raised by this share, which covers its rounding."""
MOST_STEPS = 100
"""The method takes at most this many steps."""


def _symmetric(matrices: Array) -> Array:
    """Return the symmetric part of a matrix, or of each in a stack."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


class Pairs:
    """The pairs at which the kernel must lie below the cost: each two radii, at each angle."""

    def __init__(self, radii: Array, splines: Array, degree: int, angles: int) -> None:
        """Take radii (G) that rise from zero, and the values (G, n) of the splines there."""
        self.splines = splines
        cosines = np.cos(np.linspace(0, np.pi, angles))
        self.legendre = np.polynomial.legendre.legvander(cosines, degree).T
        self.inner, self.outer = np.triu_indices(len(radii))
        inner = radii[self.inner, None]
        outer = radii[self.outer, None]
        softening = SOFTENING * (inner + outer + radii[1])
        squared = (inner - outer) ** 2 + 2 * inner * outer * (1 - cosines)
        self.costs = 1 / np.sqrt(squared + softening**2)

        # Only splines that overlap have a product, so the table of products is narrow.
        count = splines.shape[1]
        products = (splines[:, :, None] * splines[:, None]).reshape(len(radii), -1)
        overlaps = products.any(axis=0)
        self._products = np.column_stack([np.zeros(len(radii)), products[:, overlaps]])
        columns = (overlaps * np.cumsum(overlaps)).reshape(count, count)
        a, b = np.triu_indices(count)
        width = self._products.shape[1]
        self._straight = width * columns[np.ix_(a, a)] + columns[np.ix_(b, b)]
        self._crossed = width * columns[np.ix_(a, b)] + columns[np.ix_(b, a)]

    def values(self, kernel: Array) -> Array:
        """Return a kernel's value at each pair, given its matrices (degrees, n, n)."""
        between_radii = self.splines @ kernel @ self.splines.T
        return between_radii[:, self.inner, self.outer].T @ self.legendre

    def _between_radii(self, sums: Array) -> Array:
        """Return columns with an entry for each two radii as symmetric matrices (columns, G, G)."""
        matrices = np.zeros((sums.shape[1], len(self.splines), len(self.splines)))
        matrices[:, self.inner, self.outer] = sums.T
        return _symmetric(matrices)

    def gradient(self, weights: Array) -> Array:
        """Return the gradient (degrees, n, n) of the sum of a kernel's values by these weights."""
        return self.splines.T @ self._between_radii(weights @ self.legendre.T) @ self.splines

    def blocks(self, weights: Array) -> Iterator[tuple[int, int, Array]]:
        """Yield each two degrees, with their block of the Hessian of the weighted squared values.

        The unknowns of a degree are the upper triangle of a matrix Y, where K_l is Y plus its
        transpose.
        """
        firsts, seconds = np.triu_indices(len(self.legendre))
        sums = weights @ (self.legendre[firsts] * self.legendre[seconds]).T
        for first, second, matrix in zip(firsts, seconds, self._between_radii(sums), strict=True):
            table = self._products.T @ matrix @ self._products
            yield int(first), int(second), table.take(self._straight) + table.take(self._crossed)


class _Point(NamedTuple):
    """A kernel and its multipliers, or a step of them."""

    kernel: Array
    slacks: Array
    """By these the cost exceeds the kernel at each pair."""
    cones: list[Array]
    """These parts of the kernel's matrices must be positive definite."""
    weights: Array
    """These multipliers of the pairs become a density of pairs."""
    multipliers: list[Array]
    """These are the cones' multipliers."""

    @property
    def gap(self) -> float:
        """If the multipliers are feasible, no kernel gives a bound that is higher by more."""
        of_cones = sum(map(np.vdot, self.cones, self.multipliers))
        return float(np.vdot(self.slacks, self.weights) + of_cones)

    def moved(self, step: "_Point", of_kernel: float, of_multipliers: float) -> "_Point":
        """Return the point after these shares of a step of the kernel and of the multipliers."""
        return _Point(
            kernel=self.kernel + of_kernel * step.kernel,
            slacks=self.slacks + of_kernel * step.slacks,
            cones=[x + of_kernel * dx for x, dx in zip(self.cones, step.cones, strict=True)],
            weights=self.weights + of_multipliers * step.weights,
            multipliers=[
                z + of_multipliers * dz
                for z, dz in zip(self.multipliers, step.multipliers, strict=True)
            ],
        )

    def longest(self, step: "_Point") -> tuple[float, float]:
        """Return the shares of a step that the kernel and the multipliers may take."""

        def share(numbers: Array, matrices: list[Array], changes: list[Array]) -> float:
            """Return the share for some relative changes of numbers, and changes of matrices."""
            lowest = (linalg.eigvalsh(*pair)[0] for pair in zip(changes, matrices, strict=True))
            return STEP_SHARE / max(-min(numbers.min(), *lowest), STEP_SHARE)

        return (
            share(step.slacks / self.slacks, self.cones, step.cones),
            share(step.weights / self.weights, self.multipliers, step.multipliers),
        )


class _Newton:
    """The linear equations for a step from one point."""

    def __init__(self, pairs: Pairs, gains: Array, frames: list[Array], point: _Point) -> None:
        """Factorise them. A degree's cone is its matrix between two of its `frames`."""
        self.pairs = pairs
        self.gains = gains
        self.frames = frames
        self.point = point
        self.inverses = [linalg.inv(cone) for cone in point.cones]
        a, b = np.triu_indices(gains.shape[1])
        size = len(a)
        matrix: Array = np.zeros((len(gains), size, len(gains), size))
        for first, second, block in pairs.blocks(point.weights / point.slacks):
            matrix[first, :, second] = block
        for degree, frame in enumerate(frames):
            u = frame @ self.inverses[degree] @ frame.T
            v = frame @ point.multipliers[degree] @ frame.T
            for one, other in (u, v), (v, u):
                matrix[degree, :, degree] += one[a][:, a] * other[b][:, b] / 2
                matrix[degree, :, degree] += one[a][:, b] * other[b][:, a] / 2
        matrix = matrix.reshape(len(gains) * size, -1)
        matrix[np.diag_indices(len(matrix))] *= 1 + RIDGE
        self.factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def step(self, of_pairs: Array | float, of_cones: list[Array]) -> _Point:
        """Return the step that aims at these products of each slack or cone with its multiplier."""
        point = self.point
        aims = [_symmetric(x @ aim) for x, aim in zip(self.inverses, of_cones, strict=True)]
        wanted = self.gains - self.pairs.gradient(of_pairs / point.slacks)
        wanted += [frame @ aim @ frame.T for frame, aim in zip(self.frames, aims, strict=True)]
        a, b = np.triu_indices(wanted.shape[1])
        solution = linalg.cho_solve(self.factor, wanted[:, a, b].ravel(), check_finite=False)
        kernel = np.zeros_like(wanted)
        kernel[:, a, b] = solution.reshape(len(kernel), -1)
        kernel = 2 * _symmetric(kernel)

        slacks = -self.pairs.values(kernel)
        cones = [frame.T @ each @ frame for frame, each in zip(self.frames, kernel, strict=True)]
        weights = (of_pairs - point.weights * slacks) / point.slacks - point.weights
        multipliers = [
            aim - z - _symmetric(inverse @ dx @ z)
            for aim, z, inverse, dx in zip(
                aims, point.multipliers, self.inverses, cones, strict=True
            )
        ]
        return _Point(kernel, slacks, cones, weights, multipliers)


def _first_point(pairs: Pairs, frames: list[Array], total_weight: float) -> _Point:
    """Return a kernel that is far below the cost, with multipliers on the central path."""
    degrees = len(frames)
    kernel = np.array([np.eye(len(frames[0])) / degrees] * degrees)
    kernel[0] -= 2
    slacks = pairs.costs - pairs.values(kernel)
    cones = [frame.T @ each @ frame for frame, each in zip(frames, kernel, strict=True)]
    product = total_weight / np.sum(1 / slacks)
    multipliers = [CONE_WEIGHT * product * linalg.inv(cone) for cone in cones]
    return _Point(kernel, slacks, cones, product / slacks, multipliers)


def improving_kernels(
    pairs: Pairs, overlaps: Array, electrons: int
) -> Iterator[tuple[Array, float]]:
    """Yield ever better kernels, which all lie below the cost at the pairs, each with its gap.

    The `overlaps` (n, n) are the means of the products of the splines over the density.
    """
    degrees = len(pairs.legendre)
    means = overlaps.sum(axis=1)
    gains = np.array([-electrons / 2 * overlaps] * degrees)
    gains[0] += electrons**2 / 2 * np.outer(means, means)
    identity = np.eye(len(means))
    frames = [np.diff(identity), *[identity] * (degrees - 1)]
    point = _first_point(pairs, frames, electrons**2 / 2)
    products = pairs.costs.size + CONE_WEIGHT * degrees * len(means)
    for _ in range(MOST_STEPS):
        checkpoint()
        try:
            newton = _Newton(pairs, gains, frames, point)
            # Mehrotra's method first tries a step straight to a gap of zero, and then corrects it.
            trial = newton.step(0.0, [0 * cone for cone in point.cones])
            shrinkage = point.moved(trial, *point.longest(trial)).gap / point.gap
            aim = max(shrinkage**2, LEAST_CENTRING) * point.gap / products
            of_cones = [
                CONE_WEIGHT * aim * np.eye(len(dx)) - dx @ dz
                for dx, dz in zip(trial.cones, trial.multipliers, strict=True)
            ]
            step = newton.step(aim - trial.slacks * trial.weights, of_cones)
            point = point.moved(step, *point.longest(step))
        except linalg.LinAlgError:  # Rounding has taken over, so the last kernel is the best.
            return
        yield point.kernel, point.gap
