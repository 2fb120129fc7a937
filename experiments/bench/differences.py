"""The interaction of the water dimer."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import scelab
from experiments.bench.measure import CONFIGS, Measured, alone
from experiments.markdown import table

DIMERS = {
    "Seed 0": {},
    "Seed 1": {"seed": 1},
    "Seed 2": {"seed": 2},
    "Turned at random": {"turned": True},
    "20 angstrom further apart": {"apart": 20.0},
}
INTERPOLATIONS = "spl", "lb", "isi", "revisi"


def _dimer(case: dict[str, float]) -> Measured:
    config = yaml.safe_load((CONFIGS / "water_dimer.yaml").read_text())
    molecule = config["molecule"]
    atoms = [entry.split() for entry in molecule["atoms"].split(";")]
    places = np.array([place for _, *place in atoms], float)
    places[3:, 0] += case.get("apart", 0)
    if case.get("turned"):
        places = Rotation.random(random_state=0).apply(places)
    molecule["atoms"] = "; ".join(
        f"{atom[0]} {x:.8f} {y:.8f} {z:.8f}" for atom, (x, y, z) in zip(atoms, places, strict=True)
    )
    molecule["correlation"] = not case or "apart" in case
    config["seed"] = case.get("seed", 0)
    config["solver"] |= {"time_limit": 3600, "persist": False}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "dimer.yaml")
        path.write_text(yaml.safe_dump(config))
        job = scelab.read_config(path)
    result = scelab.solve(job.problem, job.settings)
    found = result.continuum
    return Measured(result.seconds, extra=[found.interaction, len(found.dual.local.basis)])


def in_millihartree(found: dict[str, float], key: str, digits: int) -> str:
    error = found.get(f"{key}_error")
    return f"{1e3 * found[key]:.{digits}f}" + (f" ± {1e3 * error:.{digits}f}" if error else "")


def differences() -> str:
    strong = []
    energies = []
    for name, case in DIMERS.items():
        run = alone(_dimer, case)
        found, functions = run.extra
        estimates = in_millihartree(found, "w_inf", 2), in_millihartree(found, "w_prime_inf", 0)
        strong.append([name, *estimates, functions, f"{run.seconds:.0f}", f"{run.gigabytes:.2f}"])
        if "hf" in found:
            keys = "hf", "mp2", *INTERPOLATIONS
            energies.append([name, *(in_millihartree(found, key, 4) for key in keys)])
    heading = ["the water dimer, in mHa", "W_inf", "W'_inf", "functions of u", "seconds", "GB"]
    methods = ["interaction energy, in mHa", "Hartree-Fock", "MP2", "SPL", "LB", "ISI", "revISI"]
    return "\n".join([table(heading, strong), table(methods, energies)])
