"""The potential, the density and the orbitals as files for other programs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scelab.chemistry.gaussians import atoms_of, density_function
from scelab.estimates.continuum import Continuum
from scelab.estimates.potentials import on_many
from scelab.inputs.grids.cube import write_cube
from scelab.inputs.jobs import Job
from scelab.inputs.reading import Cube, Reading
from scelab.inputs.tables.columns import write_table
from scelab.model.arrays import Array
from scelab.model.density import Density
from scelab.report.estimates import comotion
from scelab.report.extend import extend_potential
from scelab.results import KohnSham, Result
from scelab.runtime.threads import pyscf_threads, row_blocks

BOX_POINTS = 64
"""A molecule's cubes have this many points on their longest side."""
BOX_MARGIN = 4.0
"""A molecule's cubes reach this many bohr beyond its atoms."""
LOCAL_TITLES = {
    "xc_potential": "SCE exchange-correlation potential",
    "energy_density": "SCE energy per electron",
}


def write_site_table(staging: Path, result: Result, constant: float | None) -> None:
    problem = result.problem.on_sites
    lower = result.lower
    if problem is None or lower is None or result.occupation is None:
        return
    columns = {
        "occupation": result.occupation,
        "potential": lower.potential,
        "comotion": comotion(result),
    }
    columns["shifted"] = None if constant is None else lower.potential - constant
    if problem.kinetic_operator:
        columns["kohn_sham"] = problem.one_electron_field(lower.potential, lower.multipliers) - (
            constant or 0
        )
    write_table(
        staging / "potential.csv",
        problem.points,
        {k: v for k, v in columns.items() if v is not None},
    )


def write_potentials(
    staging: Path, result: Result, job: Job | None, summary: dict[str, Any]
) -> None:
    reading = job.reading if job else Reading()
    if result.continuum:
        _write_local(staging, result.continuum, reading)
    if result.kohn_sham:
        _write_molecule(staging, result, result.kohn_sham)
        return
    density = result.problem.density
    if cube := _grid_for(density, reading):
        if (
            values := _between_sites(result, _opened(cube, reading))
            if density
            else result.potential
        ) is not None:
            constant = (
                summary["continuum_potential_at_infinity"] or summary["potential_at_infinity"]
            )
            tail = (
                ""
                if constant is None
                else f". Subtract {constant:.8g} to make it vanish at infinity"
            )
            title = f"SCE potential from scelab, in hartree{tail}"
            write_cube(staging / "potential.cube", _filled(cube, reading, values), title)
    elif (
        job
        and density
        and density.samples
        and (values := _between_sites(result, density.samples.points)) is not None
    ):
        write_table(staging / "potential_input.csv", density.samples.points, {"potential": values})


def _grid_for(density: Density | None, reading: Reading) -> Cube | None:
    """The input's own, or else a box about the atoms."""
    has_atoms = density and density.atoms is not None and len(density.atoms)
    return reading.cube or (_about_atoms(density.atoms) if density and has_atoms else None)


def _opened(cube: Cube, reading: Reading) -> Array:
    """The grid's points, in the cell to which a wrapped density was moved."""
    return replace(cube, origin=cube.origin + reading.moved @ cube.voxel).points


def _filled(cube: Cube, reading: Reading, values: Array) -> Cube:
    return replace(
        cube, values=np.roll(values.reshape(cube.values.shape), reading.moved, (0, 1, 2))
    )


def _write_local(staging: Path, continuum: Continuum, reading: Reading) -> None:
    if not ((local := continuum.local) and (density := continuum.density)):
        return
    middle = density.rule.middle
    reach = min(density.rule.radius(0.999), 8 * density.rule.radius(0.6))
    cube = _grid_for(density, reading) or _box(middle - reach, middle + reach, np.zeros((0, 5)))
    for (name, title), error in zip(LOCAL_TITLES.items(), local.errors, strict=True):
        filled = _filled(cube, reading, getattr(local, name)(_opened(cube, reading)))
        write_cube(
            staging / f"{name}.cube",
            filled,
            f"{title} from scelab, in hartree, estimated to {error:.1g}",
        )


def _between_sites(result: Result, points: Array) -> Array | None:
    """The density's own potential. For a cost that has none, an estimate from the sites."""
    continuum = result.continuum
    if continuum and continuum.certificate and continuum.density:
        return on_many(continuum.certificate, continuum.density, result.problem.electrons, points)
    if (
        result.potential is None
        or result.plan is None
        or result.status not in ("optimal", "converged")
    ):
        return None
    return extend_potential(result.problem, result.potential, result.plan, points)


def _about_atoms(atoms: Any) -> Cube:
    return _box(atoms[:, 2:].min(axis=0) - BOX_MARGIN, atoms[:, 2:].max(axis=0) + BOX_MARGIN, atoms)


def _box(low: Array, high: Array, atoms: Array) -> Cube:
    step = (high - low).max() / (BOX_POINTS - 1)
    shape = np.ceil((high - low) / step - 1e-9).astype(int) + 1
    return Cube((low + high - step * (shape - 1)) / 2, step * np.eye(3), atoms, np.zeros(shape))


@pyscf_threads()
def _write_molecule(staging: Path, result: Result, levels: KohnSham) -> None:
    from pyscf.tools import molden

    mole = result.problem.mole
    box = _about_atoms(atoms_of(mole))
    function = density_function(mole, levels.density_matrix)
    points = box.points
    density = np.concatenate([function(points[rows]) for rows in row_blocks(len(points), mole.nao)])
    potential = np.asarray(_between_sites(result, points)) - levels.constant
    for name, values, title in (
        ("density", density, "KS-SCE electron density from scelab"),
        ("potential", potential, "SCE potential from scelab, in hartree, zero at infinity"),
    ):
        write_cube(
            staging / f"{name}.cube", replace(box, values=values.reshape(box.values.shape)), title
        )
    # Molden has no functions beyond g, so PySCF leaves those out.
    molden.from_mo(
        mole,
        str(staging / "orbitals.molden"),
        levels.orbitals,
        ene=levels.eigenvalues,
        occ=levels.fillings,
    )
