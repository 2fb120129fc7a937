"""python whole_run.py JOB: time one run from a density matrix to its saved folder, and print JSON.

It uses only the released interface, so that an earlier release can be timed in the same way.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyscf import gto, scf

import scelab

KEYS = (
    "electrons",
    "w_inf",
    "w_inf_error",
    "w_inf_lower",
    "w_inf_upper",
    "w_prime_inf",
    "w_prime_inf_error",
)


def run(given: object, settings: scelab.Settings) -> dict[str, object]:
    errors = []

    def record(progress: scelab.Progress) -> None:
        error = getattr(progress, "w_inf_error", None)
        if error and (not errors or error != errors[-1][1]):
            errors.append((time.perf_counter() - start, error))

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = scelab.solve_density(given, settings=settings, callback=record)
        summary = scelab.save(result, Path(folder, "run"), figures=False)
        seconds = time.perf_counter() - start
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = kilobytes * (1 if sys.platform == "darwin" else 1024) / 1e9
    summary.setdefault("w_inf_error", summary["continuum_error"] + summary["hartree_error"])
    costs = {"seconds": seconds, "gigabytes": gigabytes, "errors": errors}
    return {key: summary.get(key) for key in KEYS} | costs


def main(job: dict[str, object]) -> None:
    # A small run comes first, so that no kernel is loaded or compiled on the clock.
    small = scf.RHF(gto.M(atom="Be", basis="sto-3g", verbose=0)).run()
    run(small, scelab.Settings(time_limit=4, persist=False))
    molecule = gto.M(atom=job["atoms"], basis=job["basis"], verbose=0)
    print(json.dumps(run((molecule, np.load(job["matrix"])), scelab.Settings(**job["settings"]))))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
