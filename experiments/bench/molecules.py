"""W_inf for molecules of 10 to 500 electrons, beside release 0.2. Each run is a fresh process, on either source tree.

The SCFs and the finished runs are kept in results/bench/runs, so this goes on where it was stopped. Delete that folder
to measure afresh.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments import geometries
from experiments.bench.baseline import ROOT, run_in, tree_of
from experiments.bench.measure import KEPT, PLOTS
from experiments.markdown import table
from scelab.report.words import outwards

LAST_RELEASE = "f826287"
WARM_UP_GAP = "solver.gap=0.03"
"""A short first run compiles the old release's kernels, so that its times leave that out."""
# Atoms, basis, and any published W_inf.
MOLECULES: dict[str, tuple[Any, str, float | None]] = {
    **{element: (element, *known) for element, known in geometries.ATOMS.items()},
    "Water": (geometries.WATER, "cc-pvdz", None),
    "Benzene": (geometries.BENZENE, "cc-pvdz", None),
    "Ten far waters": (geometries.far_waters(10), "cc-pvdz", None),
    "Caffeine": (geometries.CAFFEINE, "cc-pvdz", None),
    "Ice, 50 waters": (geometries.water_cluster(50), "6-31g", None),
}
SERIES = "Water", "Benzene", "Caffeine", "Ice, 50 waters"
# A process inherits its parent's peak memory, so the SCF has one of its own.
SCF_SCRIPT = """
import json, sys, numpy as np
from pyscf import gto, scf
atoms, basis, matrix = json.loads(sys.argv[1])
np.save(matrix, scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(conv_tol=1e-6).make_rdm1())
"""
SCRIPT = """
import json, pathlib, resource, sys, tempfile, time, numpy as np, scelab
from pyscf import gto
atoms, basis, matrix, settings = json.loads(sys.argv[1])
given, start = (gto.M(atom=atoms, basis=basis, verbose=0), np.load(matrix)), time.perf_counter()
if not hasattr(scelab, "solve_density"):
    result = scelab.solve(scelab.from_pyscf(*given, sites=max(1000, 4 * given[0].nelectron)))
else:
    result = scelab.solve_density(given, settings=scelab.Settings(**settings))
found = {"seconds": time.perf_counter() - start, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
found |= {"electrons": given[0].nelectron, "bounds": result.continuum.w_inf_bounds, "estimate": result.continuum.w_inf}
with tempfile.TemporaryDirectory() as folder:
    if hasattr(scelab, "solve_density"):
        scelab.save(result, run := pathlib.Path(folder, "run"), figures=False)
        found["MB"], start = sum(path.stat().st_size for path in run.iterdir()) / 1e6, time.perf_counter()
        if not (verification := scelab.verify(run)):
            sys.exit(str(verification))
        found["verify"] = time.perf_counter() - start
print(json.dumps(found))
"""


def measured(name: str, tree: Path = ROOT, **settings: float) -> dict[str, Any]:
    (atoms, basis, _), stem = MOLECULES[name], "_".join(name.lower().replace(",", "").split())
    matrix, record = (
        KEPT / f"{stem}.npy",
        KEPT / f"{stem}{'_given_time' * bool(settings)}{'_old' * (tree != ROOT)}.json",
    )
    KEPT.mkdir(parents=True, exist_ok=True)
    if not matrix.exists():
        run_in(ROOT, ROOT, "-c", SCF_SCRIPT, json.dumps([atoms, basis, str(matrix)]))
    if not record.exists():
        record.write_text(run_in(tree, tree, "-c", SCRIPT, json.dumps([atoms, basis, str(matrix), settings])))
    found = json.loads(record.read_text())
    lower, upper = found["bounds"]
    return found | {"gap": np.nan if lower is None or upper is None else (upper - lower) / abs(upper)}


def w_inf() -> str:
    runs = [(name, measured(name), value) for name, (*_, value) in MOLECULES.items()]
    rows = []
    for name, run, value in [*runs, ("Water, `time_limit: 600`", measured("Water", time_limit=600), None)]:
        bounds = [outwards(bound, bool(side), 6) for side, bound in enumerate(run["bounds"])]
        against = ", ".join(f"{(bound - value) / abs(value):+.2%}" for bound in run["bounds"]) if value else ""
        costs = f"{run['seconds']:.0f}", f"{run['verify']:.0f}", f"{run['GB']:.2f}", f"{run['MB']:.0f}"
        rows.append(
            [name, str(run["electrons"]), *bounds, f"{run['gap']:.2%}", f"{run['estimate']:.5g}", against, *costs]
        )
    bracket = ["lower", "upper", "`w_inf_gap`", "estimate", "bounds, from the published value"]
    return table(["density", "N", *bracket, "seconds", "to verify", "GB", "MB"], rows)


def against_size() -> str:
    with tree_of(LAST_RELEASE) as old:
        run_in(old, old, "-m", "scelab", "solve-ot", "configs/water.yaml", "--quiet", "--set", WARM_UP_GAP)
        series = {f"release 0.2 ({LAST_RELEASE})": [measured(name, old) for name in SERIES]}
    series["now"] = [measured(name) for name in SERIES]
    figure = Figure(figsize=(10, 3.2), dpi=120, layout="constrained")
    quantities = ("seconds", 1, "seconds"), ("GB", 1, "peak memory (GB)"), ("gap", 100, "w_inf_gap (%)")
    electrons = [run["electrons"] for run in series["now"]]
    for axes, (key, factor, label) in zip(figure.subplots(1, 3), quantities, strict=True):
        for version, runs in series.items():
            axes.plot(electrons, [factor * run[key] for run in runs], marker="o", label=version)
        axes.set(xlabel="electrons", ylabel=label, xscale="log")
        axes.set_xticks(electrons, map(str, electrons))
        axes.set_yscale("log") if key == "seconds" else axes.set_ylim(bottom=0)
    axes.legend()
    figure.savefig(PLOTS / "molecules.png")
    cells = [
        [f"{run['gap']:.2%} in {run['seconds']:.0f} s, {run['GB']:.1f} GB" for run in runs] for runs in series.values()
    ]
    power = np.polyfit(np.log(electrons), np.log([run["seconds"] for run in series["now"]]), 1)[0]
    return (
        table(["`w_inf_gap`", *series], [list(row) for row in zip(SERIES, *cells, strict=True)])
        + f"\nThe time grows as N^{power:.2f}.\n\n![Against the size of the molecule](../results/bench/molecules.png)\n"
    )
