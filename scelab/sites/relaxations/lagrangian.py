"""The inner problem of the augmented Lagrangian, for either relaxation and any objective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scelab.model.arrays import Array, squared_norms
from scelab.sites.relaxations import lbfgs
from scelab.sites.relaxations.objectives import Objective
from scelab.sites.relaxations.pairs import PairSystem
from scelab.sites.relaxations.triples import TripleSystem

SPARE_COLUMNS = 4
"""R keeps at least this many columns beyond those in use, so that its rank can grow."""
MOST_COLUMNS = 254
"""R has at most this many columns. With two more, its rows fill whole vector registers."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """R and z, with the augmented Lagrangian's `value` there.

    At an exact inner solution, `value` lies above the relaxation's optimum. `residual` says how
    inexact this one is: the squared gradient, in a norm that does not grow with the penalty, so
    that it has the units of an energy.
    """

    vectors: Array
    variables: Array
    value: float = np.inf
    residual: float = np.inf


def descend(
    system: PairSystem | TripleSystem,
    objective: Objective,
    start: Iterate,
    penalty: float,
    evaluations: int,
    enough: float,
    stop: Callable[[], bool],
) -> Iterate:
    """Improve (R, z) at fixed multipliers, until the residual is below `enough`."""
    shape = start.vectors.shape
    split = start.vectors.size
    occupation = objective.occupation
    constant = system.weigh(occupation, penalty)
    for_vectors, site_curvature = system.preconditioner(start.vectors, occupation, objective.sparse)
    for_variables = objective.inverse_curvature(site_curvature)
    vector_norm = 1 / system.stiffness(occupation)
    variable_norm = objective.inverse_curvature(occupation)

    def evaluate(point: Array) -> tuple[float, Array]:
        """Return the inner objective at a point, which is R and z laid end to end, and its
        gradient.

        R holds a vector for each site, in the certificate that proves the potential u feasible. The
        variables z give u.
        """
        gradient = np.empty_like(point)
        vectors = point[:split].reshape(shape)
        potential = objective.potential(point[split:])
        value, supplied = system.penalty(vectors, potential, gradient[:split].reshape(shape))
        gain, variable_gradient = objective.evaluate(point[split:], supplied)
        gradient[split:] = variable_gradient
        return value - gain, gradient

    def precondition(gradient: Array) -> Array:
        """Return a gradient divided by the rough curvature."""
        parts = (
            for_vectors(gradient[:split].reshape(shape)).ravel(),
            for_variables(gradient[split:]),
        )
        return np.concatenate(parts, dtype=np.float32)

    def residual(gradient: Array) -> float:
        """Return the squared norm of a gradient, in units of energy."""
        in_vectors = np.vdot(squared_norms(gradient[:split].reshape(shape)), vector_norm)
        return float(in_vectors + gradient[split:] @ variable_norm(gradient[split:]))

    point = np.concatenate([start.vectors.ravel(), start.variables])
    found = lbfgs.minimise(
        evaluate,
        point,
        precondition,
        evaluations,
        solved=lambda gradient: residual(gradient) < enough,
        stop=stop,
    )
    return Iterate(
        vectors=found.point[:split].reshape(shape),
        variables=found.point[split:],
        value=constant - found.value,
        residual=residual(found.gradient),
    )


def principal_axes(
    vectors: Array, occupation: Array, gap: float, rng: np.random.Generator
) -> Array:
    """Rotate R to its principal axes, drop the idle columns, and seed spare ones so that the rank
    can grow.

    R holds a vector for each site, in the certificate that proves the potential u feasible. A
    column's gradient is proportional to the column, so one that has collapsed to zero would never
    return.
    """
    sites = len(occupation)
    covariance = np.swapaxes(vectors, -1, -2) * (occupation / occupation.sum()) @ vectors
    strengths, axes = np.linalg.eigh(covariance)
    strengths = strengths[..., ::-1]
    vectors = vectors @ axes[..., ::-1]
    faint = 1e-3 * min(gap, 1e-2) / (1 if vectors.ndim == 2 else occupation.sum())
    used = int(np.quantile((strengths > faint).sum(axis=-1), 0.9))
    rank = min(sites, MOST_COLUMNS, used + max(SPARE_COLUMNS, used // 6))
    seeded = np.sqrt(0.3 * faint) * rng.standard_normal((*vectors.shape[:-1], rank))
    kept = min(rank, vectors.shape[-1])
    seeded[..., :kept] *= strengths[..., None, :kept] < 0.1 * faint
    seeded[..., :kept] += vectors[..., :kept]
    if vectors.ndim == 3:
        seeded[np.arange(sites), np.arange(sites)] = 0
    return seeded
