"""Smooth functions R(x) and u(x) that nearly form a pair certificate.

They are a guess, which a mesh then repairs.

Both are sums of inverse multiquadrics. Their coefficients are trained by the augmented Lagrangian
of SDP-Coulomb, on ten times as many points as there are functions, so that they hold between the
points too.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.quadrature.lengths import LocalLengths
from scelab.runtime.clock import Clock
from scelab.runtime.threads import in_parallel, row_blocks
from scelab.sites.problems import Transport
from scelab.sites.relaxations import lbfgs
from scelab.sites.relaxations.native import solve_pairs
from scelab.sites.relaxations.pairs import PairSystem

FUNCTIONS = 448
"""At full effort in 3D the guess has this many functions. The mesh then loses more than the guess
does."""
PAIR_FUNCTIONS = 480
"""The guess for two electrons has this many functions."""
ROUNDS = 12
"""At full effort the guess is trained for this many rounds."""
WIDTH = 2.0
"""Of each function, in spacings."""
POINTS_PER_FUNCTION = 10
RIDGE = 1e-11
MOST_RANK = 62
PENALTIES = 300.0, 4000.0
PAIR_PENALTIES = 1000.0, 100_000.0
"""The first and last. Two electrons have far fewer active pairs, so each needs a stiffer spring."""

Response = Callable[[Array], tuple[float, Array]]
"""From u's coefficients to a concave gain in hartree, and its gradient: how the density gives way
to u.
"""


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, and functions about `centres` (K, d) with `widths` (K)."""

    centres: Array
    widths: Array

    def __call__(self, points: Array) -> Array:
        values = np.ones((len(points), len(self.centres) + 1))
        values[:, 1:] = self.widths / np.sqrt(
            cdist(points, self.centres, "sqeuclidean") + self.widths**2
        )
        return values


@dataclass(frozen=True, eq=False)
class Smooth:
    """`coefficients` (K + 1, r + 1) give R, then u.

    They were trained on `points`, with the hole radii `holes`.
    """

    basis: Basis
    coefficients: Array
    points: Array
    holes: Array

    def __call__(self, points: Array) -> Array:
        blocks = row_blocks(len(points), len(self.coefficients))
        return np.concatenate(
            in_parallel(lambda rows: self.basis(points[rows]) @ self.coefficients, blocks)
        )


def _start(
    lengths: LocalLengths,
    cost: Cost,
    unit: float,
    points: Array,
    clock: Clock,
    rng: np.random.Generator,
) -> Array:
    """R and u at `points`, from SDP-Coulomb on fewer.

    Beyond about N d columns, R is noise. Two electrons need none.
    """
    electrons = lengths.electrons
    if electrons == 2:
        return np.column_stack([np.zeros(len(points)), np.full(len(points), unit / 2)])
    sites, occupation, *_ = lengths.gathered(max(len(points) // 5, 12 * electrons))
    problem = Transport(sites, electrons, cost, np.minimum(occupation, 1))
    (state,) = deque(solve_pairs(problem, unit, 1e-3, clock, rng), maxlen=1)
    vectors = state.certificate.vectors
    potential = state.certificate.potential(electrons)
    axes = np.linalg.eigh(vectors.T * occupation @ vectors)[1][:, ::-1]
    known = np.column_stack(
        [vectors @ axes[:, : min(electrons * points.shape[1] + 4, MOST_RANK)], potential]
    )
    size = np.ptp(sites)
    return RBFInterpolator(sites / size, known, kernel="linear", smoothing=1e-9)(points / size)


def train(
    lengths: LocalLengths,
    cost: Cost,
    unit: float,
    effort: float,
    clock: Clock,
    rng: np.random.Generator,
    earlier: Smooth | None = None,
    respond: Callable[[Basis], Response] | None = None,
) -> Smooth:
    """`unit` is the typical cost of a pair.

    Training starts from the `earlier` functions, if there are any.
    """
    electrons = lengths.electrons
    dimension = lengths.rule.dimension
    most = PAIR_FUNCTIONS if electrons == 2 else FUNCTIONS
    functions = max(int(most * effort**0.4 * 0.6 ** (3 - dimension)), 32, 3 * electrons)
    centres = lengths.points(functions)
    rounds = round(ROUNDS * (0.4 + 0.6 * effort**0.5))
    points, occupation, holes, _ = lengths.gathered(POINTS_PER_FUNCTION * functions)
    spacings = KDTree(centres).query(centres, 4)[0][:, 1:].mean(axis=1)
    basis = Basis(centres, np.maximum(WIDTH * spacings, 0.01 * holes.min()))
    weights = occupation + 0.01 * occupation.mean()
    design = basis(points)
    strengths, axes = np.linalg.eigh(design.T * weights @ design)
    whitening = axes / np.sqrt(np.abs(strengths) + RIDGE * strengths[-1] * (1e3 if respond else 1))
    design = design @ whitening
    values = (
        earlier(points) if earlier else _start(lengths, cost, unit, points, clock.share(0.3), rng)
    )
    scales = np.append(np.full(values.shape[1] - 1, np.sqrt(unit)), unit)
    coefficients = design.T * weights @ (values / scales)
    narrow = design.astype(np.float32)
    system = PairSystem(
        Transport(points, electrons, cost, occupation), unit, occupation, single=True
    )
    response = respond(basis) if respond else None

    def evaluate(flat: Array) -> tuple[float, Array]:
        trial = flat.reshape(coefficients.shape)
        vectors = narrow @ trial[:, :-1].astype(np.float32)
        potential = design @ trial[:, -1]
        pulls = np.empty((len(points), trial.shape[1]), np.float32)
        in_vectors = np.empty(vectors.shape)
        value, supplied = system.penalty(
            np.ascontiguousarray(vectors, float), potential, in_vectors
        )
        pulls[:, :-1] = in_vectors
        pulls[:, -1] = supplied - occupation
        gradient = (narrow.T @ pulls).astype(float)
        gain = 0.0
        if response:
            gain, slope = response(whitening @ trial[:, -1] * unit)
            gradient[:, -1] -= slope @ whitening
        return value - potential @ occupation - gain / unit, gradient.ravel()

    for penalty in np.geomspace(*(PAIR_PENALTIES if electrons == 2 else PENALTIES), rounds):
        vectors = design @ coefficients[:, :-1]
        axes = np.linalg.eigh(vectors.T * occupation @ vectors)[1]
        coefficients[:, :-1] = coefficients[:, :-1] @ axes
        system.weigh(weights, penalty * min(1, len(points) / 3000))
        precondition = _preconditioner(system, design, vectors @ axes, occupation)
        found = lbfgs.minimise(
            evaluate, coefficients.ravel(), precondition, 70, lambda _: False, clock.expired
        )[0]
        coefficients = found.reshape(coefficients.shape)
        if clock.expired():
            break
        system.update(design @ coefficients[:, :-1], design @ coefficients[:, -1])
    return Smooth(basis, whitening @ coefficients * scales, points, holes)


def _preconditioner(
    system: PairSystem, design: Array, vectors: Array, occupation: Array
) -> Callable[[Array], Array]:
    """The curvature at each point and column is taken as a product, so that one small inverse
    serves all columns.
    """
    inverse, site_curvature = system.preconditioner(vectors, occupation, False)
    curvature = np.column_stack([1 / inverse(np.ones_like(vectors)), site_curvature])
    columns = curvature.sum(axis=0)
    shared = (
        design.T * (curvature / columns).mean(axis=1) @ design
        + 1e-3 * np.eye(design.shape[1]) / occupation.sum()
    )
    factor = np.linalg.inv(shared).astype(np.float32)
    columns = columns.astype(np.float32)
    return lambda gradient: (
        factor @ gradient.reshape(-1, len(columns)).astype(np.float32) / columns
    ).ravel()
