"""From a config, and the files that it names, to a problem."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scelab.chemistry.molecules import Molecule
from scelab.density.problem import DensityProblem, require_solvable_in_space
from scelab.errors import InputError
from scelab.inputs.config import FILE_KEYS, Config, MarginalSection, read_document, validate
from scelab.inputs.formats import read_density
from scelab.inputs.marginals import from_formula, grid_points, in_bohr
from scelab.inputs.molecules import build, from_molecule, with_stated_keys
from scelab.inputs.reading import Reading
from scelab.inputs.tables.columns import read_matrix, read_table
from scelab.inputs.text import read_bytes
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.formula import Formula
from scelab.model.settings import Settings
from scelab.sites.coarsen import coarse_problem
from scelab.sites.problems import Energy, Problem, Transport, require_electrons

AnyProblem = Problem | DensityProblem | Molecule


@dataclass(frozen=True, eq=False)
class Job:
    """A config made ready to solve. `folder` is where its paths start from."""

    problem: AnyProblem
    config: Config = field(repr=False)
    folder: Path
    checksum: str
    reading: Reading
    digests: dict[str, str] = field(default_factory=dict, repr=False)
    """SHA-256 of each input file, by the section that names it."""
    path: Path | None = None
    """The config's own file."""

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @property
    def inputs(self) -> list[Path]:
        return [self.folder / name for name in self.config.files.values()] + (
            [self.path] if self.path else []
        )


def read_config(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a config or a density's file, with `key.path=value` overrides.

    It is a transport problem if it has a `marginal`, or a `molecule` with a `method`.
    """
    return replace(
        prepare(validate(read_document(Path(path), overrides)), Path(path).parent), path=Path(path)
    )


def density_in(path: Path, electrons: int | None) -> Density:
    """The density of a file or a config, with the notes on how it was read."""
    document = read_document(
        path, ["marginal.continuous=true", *([f"electrons={electrons}"] if electrons else [])]
    )
    job = prepare(validate(document), path.parent)
    density: Any = job.reading.density
    return replace(
        density, electrons=job.problem.electrons, notes=(*job.reading.notes, *density.notes)
    )


def digests_of(config: Config, folder: Path) -> dict[str, str]:
    return {
        section: hashlib.sha256(read_bytes(folder / name)).hexdigest()
        for section, name in config.files.items()
    }


def input_checksum(config: Config, digests: dict[str, str]) -> str:
    """SHA-256 of the keys that define the problem, with each file's digest in place of its name."""
    described = config.filled()
    for section, digest in digests.items():
        described[section][FILE_KEYS[section]] = digest
    ignored = ["relaxation", "rounding", "tighten", "solver"] + (
        [] if config.external and config.external.noise else ["seed"]
    )
    kept = {key: value for key, value in described.items() if key not in ignored}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()


def prepare(config: Config, folder: Path) -> Job:
    config = with_stated_keys(config, folder)
    if config.electrons is not None:
        require_electrons(config.electrons)
    matrix = read_matrix(folder / config.cost.file) if config.cost.file else None
    cost = Cost(**config.cost.model_dump(exclude={"file"}), matrix=matrix)
    if (config.is_transport or config.molecule) and (
        config.external or config.kinetic != "none" or config.constraints
    ):
        source = "molecule" if config.molecule else "marginal"
        raise InputError(
            "`external`, `kinetic` and `constraints` are for solve-energy on sites. Remove them,"
            f" or the `{source}`."
        )
    if config.grid and (config.molecule or (config.marginal and config.marginal.file)):
        raise InputError("The density's file or molecule gives the sites. Remove `grid`.")
    digests = digests_of(config, folder)
    read = _transport if config.is_transport else _kohn_sham if config.molecule else _energy
    problem, reading = read(config, folder, cost)
    _require_as_stated(problem.electrons, config)
    return Job(problem, config, folder, input_checksum(config, digests), reading, digests)


def _require_as_stated(electrons: int, config: Config) -> None:
    if config.electrons not in (None, electrons):
        raise InputError(
            f"The input has {electrons} electrons, not {config.electrons}. Remove `electrons`."
        )


def _require_dimension(dimension: int, marginal: MarginalSection) -> None:
    if marginal.dimension not in (None, dimension):
        raise InputError(
            "The density has another dimension. Correct or remove `marginal.dimension`."
        )


def _transport(config: Config, folder: Path, cost: Cost) -> tuple[AnyProblem, Reading]:
    marginal = (config.marginal or MarginalSection()).keeping_order(bool(config.cost.file))
    if config.molecule:
        molecule, notes = build(config.molecule, folder)
        _require_as_stated(molecule.nelectron, config)
        _require_dimension(3, marginal)
        require_solvable_in_space(molecule.nelectron, cost, marginal.sites, config.settings)
        reading = from_molecule(molecule, config.molecule)
        reading = replace(reading, notes=(*notes, *reading.notes))
    elif marginal.file:
        reading = read_density(folder / marginal.file, marginal, config.electrons)
    else:
        reading = from_formula(marginal, config.grid)
    density = reading.density
    samples = reading.samples
    electrons = config.electrons or 0
    problem: Problem | DensityProblem
    if density:
        electrons = density.electrons or electrons
        if marginal.sites:
            problem = coarse_problem(density, electrons, marginal.sites, cost)
        else:
            problem = DensityProblem.of(density, electrons, cost).as_asked(config.settings)
    elif samples:
        problem = Transport.of(samples.points, samples.weights, electrons, cost)
    _require_dimension(problem.points.shape[1], marginal)
    if reading.integral is None:
        return problem, reading
    note = (
        f"The density integrates to {reading.integral:.6g} and was rescaled to {electrons}"
        " electrons."
    )
    if abs(reading.integral / electrons - 1) > 0.01:
        note = (
            f"Warning: t{note[1:]} That is more than 1%: check `electrons`, the units and the grid."
        )
    return problem, reading.noting(note)


def _kohn_sham(config: Config, folder: Path, cost: Cost) -> tuple[AnyProblem, Reading]:
    if cost.kind != "coulomb" or config.molecule is None:
        raise InputError("KS-SCE for a molecule has the Coulomb cost. Remove `cost`.")
    molecule, notes = build(config.molecule, folder)
    return Molecule.of(molecule), Reading(tuple(notes))


def _energy(config: Config, folder: Path, cost: Cost) -> tuple[AnyProblem, Reading]:
    external = config.external
    values = None
    reading = Reading()
    electrons = config.electrons or 0
    if external and external.file:
        table = read_table(folder / external.file, ("potential",))
        points, values = in_bohr(table, bool(config.cost.file))
        reading = Reading((table.described, *table.notes))
        if config.grid:
            given = points
            points = grid_points(config.grid)
            if points.shape != given.shape or np.abs(points - given).max() > 1e-4 * np.ptp(points):
                raise InputError(
                    f"The points of {external.file} are not those of `grid`. Remove `grid`."
                )
    elif config.grid:
        points = grid_points(config.grid)
    else:
        raise InputError(
            "The config has no sites. Add a `marginal` with its `grid` or file, or a `grid` alone."
        )
    if external and external.formula is not None:
        values = Formula(external.formula)(points)
    rows = [Formula(constraint.formula)(points) for constraint in config.constraints]
    constraints = (rows, [constraint.value for constraint in config.constraints]) if rows else None
    problem = Energy.of(points, values, electrons, cost, config.kinetic, constraints)
    if external and external.noise:
        smallest = min(row[site + 1 :].min() for site, row in enumerate(problem.pair_cost[:-1]))
        values = (
            external.noise
            * smallest
            * np.random.default_rng(config.seed).standard_normal(problem.sites)
        )
        problem = Energy.of(points, values, electrons, cost, config.kinetic, constraints)
    return problem, reading
