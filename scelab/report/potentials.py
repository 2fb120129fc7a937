"""The potential, the density and the orbitals as files for other programs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scelab.core.arrays import Array
from scelab.density.estimates import at_infinity, on_many
from scelab.density.gaussians import atoms_of, density_function
from scelab.files.cube import write_cube
from scelab.files.inputs import Job
from scelab.files.reading import Cube, Reading
from scelab.files.runs.densities import levels_summary
from scelab.files.tables import write_table
from scelab.report.extend import extend_potential
from scelab.runtime.threads import pyscf_threads, row_blocks
from scelab.sites.exact.comotion import comotion_potential, potential_error
from scelab.strategy.levels import kohn_sham_levels, potential_at_infinity
from scelab.strategy.results import KohnSham, Result

BOX_POINTS, BOX_MARGIN = 64, 4.0
"""A molecule's cubes have this many points on their longest side, and reach this many bohr beyond its atoms."""


def comotion(result: Result) -> Array | None:
    problem = result.problem.on_sites
    known = problem.marginal is not None and problem.is_convex_line and result.potential is not None
    return comotion_potential(problem) if known else None


def derived_summary(result: Result) -> dict[str, Any]:
    """The entries of result.json that are estimated from the potentials."""
    continuum, problem, far = result.continuum, result.problem, None
    if continuum and continuum.certificate and continuum.density:
        far = at_infinity(continuum.certificate, continuum.density, problem.electrons, problem.cost)
    found = {"potential_error": None, "continuum_potential_at_infinity": far}
    if problem.on_sites is None:
        return found
    if (reference := comotion(result)) is not None and result.potential is not None:
        found["potential_error"] = potential_error(result.potential, reference)
    constant = potential_at_infinity(result) if problem.on_sites is problem else far
    levels = kohn_sham_levels(result, constant)
    return (levels_summary(levels) if levels else {}) | found | {"potential_at_infinity": constant}


def write_site_table(staging: Path, result: Result, constant: float | None) -> None:
    problem, lower = result.problem.on_sites, result.lower
    if lower is None or result.occupation is None:
        return
    columns = {"occupation": result.occupation, "potential": lower.potential, "comotion": comotion(result)}
    columns["shifted"] = None if constant is None else lower.potential - constant
    if problem.kinetic_operator:
        columns["kohn_sham"] = problem.one_electron_field(lower.potential, lower.multipliers) - (constant or 0)
    write_table(staging / "potential.csv", problem.points, {k: v for k, v in columns.items() if v is not None})


def write_potentials(staging: Path, result: Result, job: Job | None, summary: dict[str, Any]) -> None:
    if result.kohn_sham:
        _write_molecule(staging, result, result.kohn_sham)
        return
    write_site_table(staging, result, summary["potential_at_infinity"])
    density, reading = result.problem.density, job.reading if job else Reading()
    if cube := reading.cube or (
        _box(density.atoms) if density and density.atoms is not None and len(density.atoms) else None
    ):
        opened = replace(cube, origin=cube.origin + reading.moved @ cube.voxel)
        if (values := _between_sites(result, opened.points) if density else result.potential) is not None:
            constant = summary["continuum_potential_at_infinity"] or summary["potential_at_infinity"]
            tail = "" if constant is None else f". Subtract {constant:.8g} to make it vanish at infinity"
            on_input = replace(cube, values=np.roll(values.reshape(cube.values.shape), reading.moved, (0, 1, 2)))
            write_cube(staging / "potential.cube", on_input, f"SCE potential from scelab, in hartree{tail}")
    elif job and density and density.samples and (values := _between_sites(result, density.samples.points)) is not None:
        write_table(staging / "potential_input.csv", density.samples.points, {"potential": values})


def _between_sites(result: Result, points: Array) -> Array | None:
    """The density's own potential. For a cost that has none, an estimate from the sites."""
    continuum = result.continuum
    if continuum and continuum.certificate and continuum.density:
        return on_many(continuum.certificate, continuum.density, result.problem.electrons, points)
    if result.potential is None or result.plan is None or result.status not in ("optimal", "converged"):
        return None
    return extend_potential(result.problem, result.potential, result.plan, points)


def _box(atoms: Array) -> Cube:
    low, high = atoms[:, 2:].min(axis=0) - BOX_MARGIN, atoms[:, 2:].max(axis=0) + BOX_MARGIN
    step = (high - low).max() / (BOX_POINTS - 1)
    shape = np.ceil((high - low) / step - 1e-9).astype(int) + 1
    return Cube((low + high - step * (shape - 1)) / 2, step * np.eye(3), atoms, np.zeros(shape))


@pyscf_threads()
def _write_molecule(staging: Path, result: Result, levels: KohnSham) -> None:
    from pyscf.tools import molden

    mole = result.problem.mole
    box, function = _box(atoms_of(mole)), density_function(mole, levels.density_matrix)
    points = box.points
    density = np.concatenate([function(points[rows]) for rows in row_blocks(len(points), mole.nao)])
    potential = np.asarray(_between_sites(result, points)) - levels.constant
    for name, values, title in (
        ("density", density, "KS-SCE electron density from scelab"),
        ("potential", potential, "SCE potential from scelab, in hartree, zero at infinity"),
    ):
        write_cube(staging / f"{name}.cube", replace(box, values=values.reshape(box.values.shape)), title)
    # Molden has no functions beyond g, so PySCF leaves those out.
    molden.from_mo(mole, str(staging / "orbitals.molden"), levels.orbitals, ene=levels.eigenvalues, occ=levels.fillings)
