"""The stated errors of W_inf and W'_inf, against densities whose answers are known."""

import numpy as np
from pyscf import gto, scf

import scelab
from experiments.bench.measure import Measured, alone
from experiments.known import ATOMS, NAMES, SPHERES, known
from experiments.markdown import table

GROUPS = {
    "Atoms and spheres": lambda name: "far" not in name and "awkward" not in name,
    "Far copies": lambda name: "far" in name,
    "Awkward, two electrons": lambda name: "awkward" in name,
    "All": lambda name: True,
}


def _estimated(name: str) -> Measured:
    """With `prove: false`, so that no bracket holds the estimate in."""
    case = known(name)
    given = case.given
    if not isinstance(given, str):
        given = scf.RHF(gto.M(atom=given[0], basis=given[1], verbose=0)).run()
    settings = scelab.Settings(prove=False, symmetry=False)
    result = scelab.solve_density(
        given, case.electrons, dimension=case.dimension, settings=settings
    )
    found = result.continuum
    extra = {
        "miss": (found.w_inf - case.w_inf) / abs(case.w_inf),
        "stated": found.w_inf_error / abs(case.w_inf),
        "of_u": (found.w_inf_error - found.error) / abs(case.w_inf),
        "of_dual": found.dual.repulsion.error / abs(case.w_inf),
    }
    if case.w_prime_inf:
        extra["zero_point_miss"] = found.w_prime_inf / case.w_prime_inf - 1
        extra["zero_point_stated"] = found.w_prime_inf_error / case.w_prime_inf
    return Measured(result.seconds, extra=extra)


def _group_row(title: str, runs: list[dict[str, float]]) -> list[str]:
    misses = np.abs([run["miss"] for run in runs])
    stated = np.array([run["stated"] for run in runs])
    return [
        title,
        str(len(runs)),
        str(np.sum(misses <= stated)),
        f"{np.max(misses / stated):.2f}",
        f"{np.median(stated):.1e}",
        f"{np.median(misses):.1e}",
    ]


def _sphere_row(name: str, run: dict[str, float]) -> list[str]:
    zero_point = ["", ""]
    if "zero_point_miss" in run:
        zero_point = [f"{run['zero_point_miss']:+.2%}", f"{run['zero_point_stated']:.1%}"]
    return [name, f"{run['miss']:+.1e}", f"{run['stated']:.1e}", *zero_point]


def honest_errors() -> str:
    runs = {name: alone(_estimated, name).extra for name in NAMES}
    groups = [
        _group_row(title, [run for name, run in runs.items() if belongs(name)])
        for title, belongs in GROUPS.items()
    ]
    spheres = [_sphere_row(name, runs[name]) for name in (*ATOMS, *SPHERES, "Hooke")]
    counts = ["densities", "number", "within the stated error", "worst miss over stated error"]
    misses = ["sphere", "miss of W_inf", "stated", "miss of W'_inf", "stated"]
    return (
        table([*counts, "median stated error", "median miss"], groups)
        + "\n"
        + table(misses, spheres)
    )
