"""The potential, the density and the orbitals as files for other programs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scelab.core.arrays import Array
from scelab.density.estimates import at_infinity, on_many
from scelab.density.gaussians import density_function
from scelab.density.molecules import MoleculeResult
from scelab.files.cube import write_cube
from scelab.files.inputs import Job
from scelab.files.reading import Cube
from scelab.files.runs.densities import levels_summary
from scelab.files.runs.records import AnyResult
from scelab.files.tables import write_table
from scelab.runtime.threads import pyscf_threads, row_blocks
from scelab.sites.exact.comotion import comotion_potential, potential_error
from scelab.strategy.levels import kohn_sham_levels, potential_at_infinity
from scelab.strategy.results import Result

BOX_POINTS, BOX_MARGIN = 64, 4.0
"""A molecule's cubes have this many points on their longest side, and reach this many bohr beyond its atoms."""


def comotion(result: Result) -> Array | None:
    problem = result.problem
    known = problem.marginal is not None and problem.is_convex_line and result.potential is not None
    return comotion_potential(problem) if known else None


def derived_summary(result: AnyResult) -> dict[str, Any]:
    """The entries of result.json that are estimated from the potentials."""
    if isinstance(result, MoleculeResult):
        return {"potential_error": None, "continuum_potential_at_infinity": result.kohn_sham.constant}
    reference, constant, continuum = comotion(result), potential_at_infinity(result), result.continuum
    levels, far = kohn_sham_levels(result, constant), None
    if continuum and continuum.certificate and continuum.rules:
        far = at_infinity(continuum.certificate, continuum.rules[1], result.problem.electrons, result.problem.cost)
    error = None if reference is None or result.potential is None else potential_error(result.potential, reference)
    found = {"potential_error": error, "potential_at_infinity": constant, "continuum_potential_at_infinity": far}
    return (levels_summary(levels) if levels else {}) | found


def write_potentials(staging: Path, result: AnyResult, job: Job | None, summary: dict[str, Any]) -> None:
    if isinstance(result, MoleculeResult):
        _write_molecule(staging, result)
        return
    problem, lower, occupation = result.problem, result.lower, result.occupation
    if lower is None or occupation is None:
        return
    constant = summary["potential_at_infinity"]
    columns = {"occupation": occupation, "potential": lower.potential, "comotion": comotion(result)}
    columns["shifted"] = None if constant is None else lower.potential - constant
    if problem.kinetic_operator:
        columns["kohn_sham"] = problem.one_electron_field(lower.potential, lower.multipliers) - (constant or 0)
    write_table(staging / "potential.csv", problem.points, {k: v for k, v in columns.items() if v is not None})
    cloud, cube, moved = problem.density, job.reading.cube if job else None, job.reading.moved if job else (0, 0, 0)
    if cloud is not None and cloud.atoms is not None and cube is None:
        cube = _box(cloud.atoms)
    if cloud is not None and result.continuum and result.continuum.certificate:
        constant = summary["continuum_potential_at_infinity"]
    if cube:
        opened = replace(cube, origin=cube.origin + moved @ cube.voxel)
        values = lower.potential if cloud is None else _between_sites(result, opened.points)
        if values is not None:
            tail = "" if constant is None else f". Subtract {constant:.8g} to make it vanish at infinity"
            on_input = replace(cube, values=np.roll(values.reshape(cube.values.shape), moved, (0, 1, 2)))
            write_cube(staging / "potential.cube", on_input, f"SCE potential from scelab, in hartree{tail}")
    elif cloud is not None and job and (job.config.files.get("marginal") or job.config.grid):
        values = None if job.reading.coarsen else _between_sites(result, cloud.points)
        if values is not None:
            write_table(staging / "potential_input.csv", cloud.points, {"potential": values})


def _between_sites(result: Result, points: Array) -> Array | None:
    """The density's own potential. For a cost that has none, an estimate from the sites."""
    continuum = result.continuum
    if continuum and continuum.certificate and continuum.rules:
        return on_many(continuum.certificate, continuum.rules[1], result.problem.electrons, points)
    if result.potential is None or result.plan is None or result.status not in ("optimal", "converged"):
        return None
    from scelab.report.extend import extend_potential

    return extend_potential(result.problem, result.potential, result.plan, points)


def _box(atoms: Array) -> Cube:
    low, high = atoms[:, 2:].min(axis=0) - BOX_MARGIN, atoms[:, 2:].max(axis=0) + BOX_MARGIN
    step = (high - low).max() / (BOX_POINTS - 1)
    shape = np.ceil((high - low) / step - 1e-9).astype(int) + 1
    return Cube((low + high - step * (shape - 1)) / 2, step * np.eye(3), atoms, np.zeros(shape))


@pyscf_threads()
def _write_molecule(staging: Path, result: MoleculeResult) -> None:
    from pyscf.tools import molden

    mole, continuum = result.problem.mole, result.continuum
    if continuum.atoms is None or continuum.certificate is None or continuum.rules is None:
        return
    box, density = _box(continuum.atoms), density_function(mole, result.density_matrix)
    points = box.points
    potential = on_many(continuum.certificate, continuum.rules[1], result.problem.electrons, points)
    for name, values, title in (
        (
            "density",
            np.concatenate([density(points[rows]) for rows in row_blocks(len(points), mole.nao)]),
            "KS-SCE electron density from scelab",
        ),
        ("potential", potential - result.kohn_sham.constant, "SCE potential from scelab, in hartree, zero at infinity"),
    ):
        write_cube(staging / f"{name}.cube", replace(box, values=values.reshape(box.values.shape)), title)
    # Molden has no functions beyond g, so PySCF leaves those out.
    molden.from_mo(mole, str(staging / "orbitals.molden"), result.orbitals, ene=result.eigenvalues, occ=result.fillings)
