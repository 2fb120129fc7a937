"""Densities from tables and formulas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from scelab.errors import InputError
from scelab.inputs.config import GridSection, MarginalSection
from scelab.inputs.reading import Reading
from scelab.inputs.tables.columns import Table, is_numpy, read_table
from scelab.model.arrays import Array
from scelab.model.density import PointMasses, Samples, require_density
from scelab.model.formula import Formula
from scelab.model.points import Lattice, checked_points, grid
from scelab.quadrature.sources import INTERPOLATION, formula_density, grid_density, radial_density
from scelab.runtime.memory import require_memory
from scelab.sites.problems import require_room


def in_bohr(table: Table, keep_order: bool) -> tuple[Array, Array]:
    """The points, and the product of the columns.

    Text rows are sorted, unless a cost matrix refers to their order.
    """
    points = checked_points(table.points * table.scale)
    order = slice(None) if keep_order or is_numpy(table.path) else np.lexsort(points.T[::-1])
    return points[order], np.prod(list(table.columns.values()), axis=0)[order]


def from_table(path: Path, marginal: MarginalSection, electrons: int) -> Reading:
    table = read_table(path, ("density", "weight"), marginal.units, radial=bool(marginal.radial))
    notes = (table.described, *table.notes)
    points, values = in_bohr(table, marginal.ordered)
    if marginal.radial:
        return _sphere(
            points[:, 0],
            values / table.scale ** (1 if marginal.radial == "shell" else 3),
            marginal,
            notes,
        )
    if "weight" in table.columns:
        return _of_points(
            Samples(points, values),
            marginal,
            notes,
            float(values.sum()) if len(table.columns) > 1 else None,
        )
    return _on_lattice(points, values / table.scale ** points.shape[1], marginal, notes)


def _of_points(
    samples: Samples, marginal: MarginalSection, notes: tuple[str, ...], integral: float | None
) -> Reading:
    return Reading(
        notes,
        integral,
        density=PointMasses.of(samples) if marginal.is_density else None,
        samples=samples,
    )


def from_formula(marginal: MarginalSection, section: GridSection | None) -> Reading:
    formula = Formula(marginal.formula or "")
    if section:
        points = grid_points(section, coarsened=marginal.is_density)
        return replace(_on_lattice(points, formula(points), marginal, ()), integral=None)
    if not marginal.dimension:
        raise InputError(
            "A formula needs a `grid`, or else `marginal.dimension` for all of space. Add one."
        )
    require_room(marginal.sites or 0, matrix_free=True)
    return Reading(density=formula_density(formula, marginal.dimension))


def grid_points(section: GridSection, coarsened: bool = False) -> Array:
    sites = section.points**section.dimension
    if coarsened:
        require_memory(400.0 * sites, f"A grid of {sites:,} points", "Use fewer points.")
    else:
        require_room(sites, matrix_free=True)
    return grid(section.points, section.dimension, section.box)


def _on_lattice(
    points: Array, density: Array, marginal: MarginalSection, notes: tuple[str, ...]
) -> Reading:
    """Turn a density per volume into a weight per site, and if asked into a continuous density."""
    lattice = Lattice.of(points)
    require_density(points, density)
    if not (lattice.full or lattice.even):
        raise InputError(
            "The points are not on a grid, so a `density` there gives no mass. Add a column"
            " `weight` with each point's volume, or multiply by it and name the column `weight`."
        )
    spacings = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in lattice.axes]
    voxel = np.diag(spacings) if lattice.even and all(spacings) else None
    samples = Samples(points, density * lattice.volumes(), voxel)
    if voxel is None or not marginal.is_density:
        return _of_points(samples, marginal, notes, float(samples.weights.sum()))
    require_memory(
        40 * np.prod(lattice.shape, dtype=float),
        "Filling in this grid",
        "Give a `weight` for each point.",
    )
    smooth = grid_density(points.min(axis=0), voxel, np.nan_to_num(lattice.arrange(density)))
    # The input's own rows, in their order.
    smooth = replace(smooth, samples=samples) if smooth.samples else smooth
    return Reading((*notes, INTERPOLATION), float(samples.weights.sum()), density=smooth)


def _sphere(
    radii: Array, values: Array, marginal: MarginalSection, notes: tuple[str, ...]
) -> Reading:
    order = np.argsort(radii)
    radii = radii[order]
    values = values[order]
    require_density(radii[:, None], values)
    if radii[0] < 0 or len(radii) < 8:
        raise InputError(
            "A radial table needs eight rows or more, with r from zero upwards. Check its first"
            " column."
        )
    shells = values if marginal.radial == "shell" else 4 * np.pi * radii**2 * values
    peak = int(np.argmax(values))
    vanishes = values[0] < 1e-3 * values[peak] and values[1] < 0.2 * values[peak]
    if marginal.radial == "shell":
        if (radii[0] < 0.02 * radii[peak] + 1e-300 and values[0] > 0.5 * values[peak]) or (
            peak == 0 and radii[0] < 1e-3 * radii[-1]
        ):
            raise InputError(
                "The table is large at r = 0, so it is not 4 pi r^2 times a density. Set `radial:"
                " density`."
            )
        radii, values = radii[radii > 0], values[radii > 0] / (4 * np.pi * radii[radii > 0] ** 2)
    elif vanishes:
        notes += (
            (
                "Warning: the density vanishes at r = 0. If the table holds 4 pi r^2 times it, set"
                " `radial: shell`."
            ),
        )
    if shells[-1] > 1e-3 * shells.max():
        notes += (
            (
                f"Warning: the density has not died away at r = {radii[-1]:.4g} bohr, and is zero"
                " beyond."
            ),
        )
    sphere = radial_density(radii, values)
    return Reading((*notes, INTERPOLATION), sphere.integral, density=sphere)
