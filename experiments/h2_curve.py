"""python -m experiments.h2_curve: the runs of configs/h2_curve.yaml beside restricted Hartree-Fock
and full CI.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pyscf import fci, scf

import scelab
from experiments.markdown import table

RUNS = Path("results", "h2_curve")
OUT = Path("results", "bench")


def main() -> None:
    rows = []
    for path in RUNS.glob("*/result.json"):
        run = scelab.load(path.parent)
        field = scf.RHF(run.problem.mole).run()
        length = float(np.linalg.norm(np.diff(field.mol.atom_coords(), axis=0)))
        rows.append(
            [length, run.lower_bound, run.upper_bound, field.e_tot, fci.FCI(field).kernel()[0]]
        )
    lengths, lower, upper, mean_field, exact = np.array(sorted(rows)).T
    figure = Figure(figsize=(6, 4), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(lengths, mean_field, "s--", markersize=3, label="restricted Hartree-Fock")
    axes.plot(lengths, exact, "ko-", markersize=3, label="full CI")
    axes.errorbar(
        lengths,
        (lower + upper) / 2,
        (upper - lower) / 2,
        capsize=3,
        color="C3",
        label="KS-SCE, proved bracket",
    )
    axes.set(xlabel="bond length (bohr)", ylabel="total energy (hartree)", title="H$_2$ in cc-pVTZ")
    axes.legend()
    figure.savefig(OUT / "h2_curve.png")
    cells = [[f"{row[0]:g}", *(f"{value:.5f}" for value in row[1:])] for row in sorted(rows)]
    print(table(["bohr", "KS-SCE lower", "KS-SCE upper", "Hartree-Fock", "full CI"], cells))
    if not (upper < exact).all():
        raise SystemExit("KS-SCE is not below full CI everywhere")


if __name__ == "__main__":
    main()
