"""From a config, and the files that it names, to a problem."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from scelab.density.coarsen import coarse_problem
from scelab.density.quadrature import integrate
from scelab.errors import InputError
from scelab.files.config import Config, GridSection, MarginalSection, read_document, validate
from scelab.files.cube import Cube, is_cube, read_density_cube
from scelab.files.formula import parse_formula
from scelab.files.tables import BOHR_PER_ANGSTROM, Table, is_numpy, read_matrix, read_table
from scelab.files.text import read_bytes
from scelab.machine import require_memory
from scelab.model.arrays import Array
from scelab.model.cloud import Cloud
from scelab.model.costs import Cost
from scelab.model.problems import Energy, Problem, Transport, require_electrons, require_room
from scelab.model.settings import Settings
from scelab.model.sites import Lattice, checked_points, grid


@dataclass(frozen=True, eq=False)
class Reading:
    """What was found in the input: `notes` for the user, the density's `integral` before rescaling, and the `cube`."""

    notes: tuple[str, ...] = ()
    integral: float | None = None
    cube: Cube | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """A config made ready to solve. `folder` is where its paths start from."""

    problem: Problem
    config: Config = field(repr=False)
    folder: Path
    checksum: str
    reading: Reading

    @property
    def settings(self) -> Settings:
        return self.config.settings


def read_config(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a config file, with `key.path=value` overrides. It is a transport problem if it has a `marginal`."""
    return prepare(validate(read_document(Path(path), overrides)), Path(path).parent)


def input_checksum(config: Config, folder: Path) -> str:
    """SHA-256 of the keys that define the problem, with each file's content in place of its name."""
    described = config.filled()
    for section, name in config.files.items():
        described[section]["file"] = hashlib.sha256(read_bytes(folder / name)).hexdigest()
    ignored = ["relaxation", "rounding", "tighten", "solver"] + (
        [] if config.external and config.external.noise else ["seed"]
    )
    kept = {key: value for key, value in described.items() if key not in ignored}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()


def prepare(config: Config, folder: Path) -> Job:
    require_electrons(config.electrons)
    matrix = read_matrix(folder / config.cost.file) if config.cost.file else None
    cost = Cost(**config.cost.model_dump(exclude={"file"}), matrix=matrix)
    if config.marginal is None:
        return Job(_energy_problem(config, folder, cost), config, folder, input_checksum(config, folder), Reading())
    if config.external or config.kinetic != "none" or config.constraints:
        raise InputError(
            "`external`, `kinetic` and `constraints` are for solve-energy. Remove them, or the `marginal`."
        )
    cloud, reading = _density(config, config.marginal, folder)
    if config.marginal.dimension not in (None, cloud.points.shape[1]):
        raise InputError(
            f"The density has {cloud.points.shape[1]} dimension(s). Correct or remove `marginal.dimension`."
        )
    if config.marginal.sites:
        problem = coarse_problem(cloud, config.electrons, config.marginal.sites, cost)
    else:
        problem = Transport.of(cloud.points, cloud.weights, config.electrons, cost)
    if reading.integral is not None:
        far = abs(reading.integral / config.electrons - 1) > 0.01
        note = f"density integrates to {reading.integral:.5g} and was rescaled to {config.electrons} electrons."
        warning = f"Warning: the {note} That is more than 1%: check `electrons`, the units and the grid."
        reading = replace(reading, notes=(*reading.notes, warning if far and reading.cube else f"The {note}"))
    return Job(problem, config, folder, input_checksum(config, folder), reading)


def _density(config: Config, marginal: MarginalSection, folder: Path) -> tuple[Cloud, Reading]:
    if marginal.file is None:
        formula = parse_formula(marginal.formula or "")
        if config.grid:
            points = _grid_points(config.grid, coarsened=bool(marginal.sites))
            return _on_lattice(points, formula(points)), Reading()
        if not (marginal.dimension and marginal.sites):
            raise InputError("A formula needs a `grid`, or else `marginal.dimension` and `marginal.sites`. Add one.")
        require_room(marginal.sites)
        return integrate(formula, marginal.dimension), Reading()
    if config.grid:
        raise InputError("The marginal's file gives the sites. Remove `grid`.")
    path = folder / marginal.file
    if is_cube(path):
        cube, notes = read_density_cube(path, marginal.units)
        cloud = Cloud(cube.points, cube.values.ravel() * cube.voxel_volume, cube.voxel)
        if (heaviest := cloud.occupation(config.electrons).max()) > 1 and marginal.sites:
            notes.append(f"Warning: one voxel holds {heaviest:.3g} electrons, and was spread evenly. Use a finer cube.")
        return cloud, Reading(tuple(notes), float(cloud.weights.sum()), cube)
    table = _sites_table(config, path, ("density", "weight"), marginal.units)
    if table.quantity == "weight":
        return Cloud(table.points, table.values), Reading()
    cloud = _on_lattice(table.points, table.values)
    return cloud, Reading(integral=float(cloud.weights.sum()))


def _sites_table(config: Config, path: Path, quantities: tuple[str, ...], units: str | None = None) -> Table:
    """In bohr. Text rows are sorted, unless a cost matrix refers to their order."""
    table = read_table(path, quantities)
    if units and table.units and units != table.units:
        raise InputError(f"The header of {path} says {table.units} and `marginal.units` says {units}. Correct one.")
    points = checked_points(table.points * (BOHR_PER_ANGSTROM if "angstrom" in (units, table.units) else 1))
    order = slice(None) if config.cost.file or is_numpy(path) else np.lexsort(points.T[::-1])
    return Table(points[order], table.values[order], table.quantity)


def _on_lattice(points: Array, density: Array) -> Cloud:
    """Turn a density per volume into a weight per site."""
    lattice = Lattice.of(points)
    Cloud(points, density)
    if not (lattice.full or lattice.even):
        raise InputError(
            "The points are not on a grid, so a `density` there gives no mass. "
            "Multiply by each point's volume, and name the column `weight`."
        )
    spacings = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in lattice.axes]
    return Cloud(points, density * lattice.volumes(), np.diag(spacings) if lattice.even and all(spacings) else None)


def _grid_points(section: GridSection, coarsened: bool = False) -> Array:
    sites = section.points**section.dimension
    if coarsened:
        require_memory(400.0 * sites, f"A grid of {sites:,} points", "Use fewer points.")
    else:
        require_room(sites)
    return grid(section.points, section.dimension, section.box)


def _energy_problem(config: Config, folder: Path, cost: Cost) -> Energy:
    external, values = config.external, None
    if external and external.file:
        table = _sites_table(config, folder / external.file, ("potential",))
        points, values = table.points, table.values
        if config.grid:
            points = _grid_points(config.grid)
            if points.shape != table.points.shape or np.abs(points - table.points).max() > 1e-4 * np.ptp(points):
                raise InputError(f"The points of {external.file} are not those of `grid`. Remove `grid`.")
    elif config.grid:
        points = _grid_points(config.grid)
    else:
        raise InputError("The config has no sites. Add a `marginal` with its `grid` or file, or a `grid` alone.")
    if external and external.formula is not None:
        values = parse_formula(external.formula)(points)
    rows = [parse_formula(constraint.formula)(points) for constraint in config.constraints]
    constraints = (rows, [constraint.value for constraint in config.constraints]) if rows else None
    problem = Energy.of(points, values, config.electrons, cost, config.kinetic, constraints)
    if external and external.noise:
        smallest = min(row[site + 1 :].min() for site, row in enumerate(problem.pair_cost[:-1]))
        values = external.noise * smallest * np.random.default_rng(config.seed).standard_normal(problem.sites)
        return Energy.of(points, values, config.electrons, cost, config.kinetic, constraints)
    return problem
