"""v_xc and w against exact answers and sum rules, and what they and the scorecard add to a run's
time.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyscf import gto, scf

import scelab
from experiments import geometries, spherical
from experiments.bench.measure import Measured, alone
from experiments.markdown import table

MOLECULES = {
    "He, off centre": ([("He", spherical.CENTRE * geometries.ANGSTROM_PER_BOHR)], "aug-cc-pvqz"),
    "Water": (geometries.WATER, "cc-pvdz"),
    "Benzene": (geometries.BENZENE, "cc-pvdz"),
}


def _seconds_to_save(result: scelab.Result) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        scelab.save(result, Path(folder, "run"))
        return time.perf_counter() - start


def _measured(name: str) -> Measured:
    given = (spherical.HOOKE, 2)
    if name in MOLECULES:
        given = (
            scf.RHF(gto.M(atom=MOLECULES[name][0], basis=MOLECULES[name][1], verbose=0)).run(),
        )
    start = time.perf_counter()
    result = scelab.solve_density(*given)
    solving = time.perf_counter() - start
    continuum = result.continuum
    without = _seconds_to_save(replace(result, continuum=replace(continuum, physical=False)))
    added = _seconds_to_save(result) - without
    pair = result.problem.electrons == 2
    exact = spherical.local_errors(continuum, continuum.density.source.function) if pair else []
    rules = np.array(spherical.sum_rules(continuum)) / continuum.w_inf - 1
    cells = [
        f"{continuum.xc_potential_error:.1e}, {continuum.energy_density_error:.1e}",
        ", ".join(f"{error:.1e}" for error in exact),
        ", ".join(f"{miss:+.2%}" for miss in rules),
        f"{added:.1f} s, on {solving + without:.0f} s",
    ]
    return Measured(added, extra=cells)


def local_quantities() -> str:
    heading = [
        "density",
        "stated errors",
        "true errors",
        "virial and integral of rho w, from `w_inf`",
        "time added",
    ]
    return table(
        heading,
        [
            [name, *alone(_measured, name).extra]
            for name in ("Hooke's atom, off centre", *MOLECULES)
        ],
    )
