"""Estimates read off a potential, for files and figures. None of this enters a proof."""

import numpy as np

from scelab.charges.hartree import spread_out
from scelab.density.bracket import Potential
from scelab.density.lower.mesh.certificate import MeshPotential
from scelab.density.lower.mesh.octree import Grading
from scelab.estimates.continuum import Continuum
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.quadrature.lengths import LocalLengths
from scelab.runtime.threads import row_blocks

INTERPOLATED_FROM = 40_000


def on_many(potential: Potential, density: Density, electrons: int, points: Array) -> Array:
    """The potential at `points`.

    Smeared charges are slow to evaluate, so many points are interpolated from a mesh.
    """
    if not potential.slow or len(points) < INTERPOLATED_FROM:
        return np.concatenate([potential(points[rows]) for rows in row_blocks(len(points), 1)])
    mesh = Grading(LocalLengths.of(density, electrons)).mesh(INTERPOLATED_FROM)
    values = potential(mesh.points).astype(np.float32)
    return mesh.potential(
        points, np.zeros((len(values), 0), np.float32), values, 2, float(values.min())
    )


def at_infinity(continuum: Continuum, electrons: int, cost: Cost) -> float | None:
    """The constant in u.

    Far out, u is tight only for two electrons, so for more its mean is set against v_xc's.
    """
    density = continuum.density
    potential = continuum.certificate
    lower = continuum.lower
    hartree = continuum.hartree_energy
    if not (density and potential):
        return None
    if electrons == 2 and isinstance(potential, MeshPotential):
        return potential.outside  # This is -max u, which is read where the density holds u tight.
    if (electrons > 2 or potential.slow) and lower and hartree and (local := continuum.local):
        return (lower - 2 * hartree) / electrons - float(
            local.xc_potential(density.rule.centres) @ density.rule.shares
        )
    return _far_value(potential, density, electrons, cost)


def _far_value(potential: Potential, density: Density, electrons: int, cost: Cost) -> float:
    """u just beyond the density, less the repulsion of N - 1 charges."""
    rule = density.rule
    middle = rule.shares @ rule.centres
    # A power law has no end.
    radius = 3 * min(float(np.abs(rule.centres - middle).max()), 100 * rule.radius(0.99))
    arms = radius * np.vstack([np.eye(rule.dimension), -np.eye(rule.dimension)])
    return float(potential(middle + arms).mean() - (electrons - 1) * cost.at(np.array(radius)))


def resolution_cost(potential: Potential, density: Density, electrons: int) -> float:
    """V_ee changes with the density by the integral of u, and each doubt about an input is weighed
    in that way.

    For a grid: its values as point charges, and the charge that its integral lacks, put where u is
    highest. For bare points: each one spread as far as its neighbours.
    """
    rule = density.rule
    samples = density.samples
    if density.continuous:
        values = on_many(potential, density, electrons, rule.nodes()[0].reshape(-1, rule.dimension))
        mean = float(values.reshape(-1, len(rule.masses)).mean(axis=0) @ rule.shares)
        doubt = 0.0
        if samples:
            values = on_many(potential, density, electrons, samples.points)
            doubt = abs(values @ samples.occupation(1) - mean)
        return float(electrons * (doubt + (density.shortfall or 0) * (values.max() - mean)))
    nodes = np.vstack([rule.centres, *spread_out(rule).nodes()[0]])
    values = on_many(potential, density, electrons, nodes).reshape(-1, len(rule.masses))
    return float(electrons * abs((values[1:].mean(axis=0) - values[0]) @ rule.shares))
