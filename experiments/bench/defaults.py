"""What the default settings reach."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

import scelab
from experiments.bench.measure import Measured, alone, solve_config, solve_gaussian
from experiments.markdown import table

# From the data of DerkKooi/jaxsce (MIT; arXiv 2211.07512). The atoms are Hartree-Fock densities in aug-cc-pVQZ.
FORMULAS = {"exp(-2*r)": (2, 0.3391804769), "sqrt(r)*exp(-r)": (4, 1.1057528399)}
ATOMS = {"He": 0.5517250906, "Be": 3.1516816492, "Ne": 46.0638018149}


def _help_seconds() -> float:
    start = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("scelab"), "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def typical_problems() -> str:
    cases = {
        "Gaussian, 1600 sites on a line, N = 8": (solve_gaussian, (1600,), 8),
        "The paper's 2D Gaussian, 10 x 10, N = 6": (solve_config, "gaussian2d"),
        "Gaussian, 10 x 10 x 10, N = 10": (solve_gaussian, (10, 10, 10), 10),
        "Gaussian, 40 x 40, N = 30": (solve_gaussian, (40, 40), 30),
        "Lowest energy, 9 x 9 x 9, N = 13": (
            solve_config,
            "dot",
            "grid={dimension: 3, points: 9}",
            "external=",
            "electrons=13",
        ),
        "KS-SCE wire, 200 sites, N = 4, strong": (solve_config, "wire", "external.formula=(0.5*x)**2/2"),
        "KS-SCE wire, 200 sites, N = 4, weak": (solve_config, "wire", "external.formula=(0.015*x)**2/2"),
    }
    runs = {name: alone(*case) for name, case in cases.items()}
    rows = [
        [name, run.status, f"{run.gap:.1e}", f"{run.seconds:.2f}", f"{run.gigabytes:.2f}"] for name, run in runs.items()
    ]
    start_up = statistics.median(_help_seconds() for _ in range(9))
    return (
        table(["problem", "status", "proved gap", "seconds", "GB"], rows)
        + f"\n`scelab --help` takes {start_up:.2f} s.\n"
    )


def _atom(symbol: str) -> Measured:
    from pyscf import gto, scf

    field = scf.RHF(gto.M(atom=symbol, basis="aug-cc-pvqz", verbose=0)).run()
    return Measured.of(scelab.solve(scelab.from_pyscf(field, sites=1000)))


def continuum() -> str:
    runs = {
        f"`{formula}`, N = {electrons}": (
            alone(solve_config, "hydrogenic", f"marginal.formula={formula}", f"electrons={electrons}"),
            value,
        )
        for formula, (electrons, value) in FORMULAS.items()
    } | {symbol: (alone(_atom, symbol), value) for symbol, value in ATOMS.items()}
    rows = [
        [
            name,
            value,
            f"{run.extra.estimate:.6g} +- {run.extra.error:.1g}",
            f"{run.extra.estimate / value - 1:+.1e}",
            f"{run.gap:.1e}",
            f"{run.seconds:.0f}",
        ]
        for name, (run, value) in runs.items()
    ]
    return table(
        ["density", "reference", "estimate", "relative difference", "proved gap on the sites", "seconds"], rows
    )
