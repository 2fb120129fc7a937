"""The native solver beside cvxpy, on the same relaxation."""

from dataclasses import replace

import scelab
from experiments.bench.measure import Measured, alone, gaussian, label, solve_config, solve_gaussian
from experiments.markdown import table

ACCURACY = 1e-4
CAP = 300.0


def _settings(relaxation: str, backend: str = "native", tolerance: float = 1e-7) -> scelab.Settings:
    return scelab.Settings(
        relaxation, "none", tighten=False, backend=backend, tolerance=tolerance, time_limit=CAP
    )


def _time_to(
    shape: tuple[int, ...], electrons: int, settings: scelab.Settings, target: float
) -> Measured:
    """Stops at the first certified bound that reaches `target`."""

    def watch(progress: scelab.Progress) -> None:
        if progress.lower_bound is not None and progress.lower_bound >= target:
            raise KeyboardInterrupt

    try:
        return Measured.of(
            scelab.solve_ot(*gaussian(*shape), electrons, settings=settings, callback=watch)
        )
    except scelab.InputError:
        return Measured(0, status="refused")


def against_cvxpy() -> str:
    rows = []
    for relaxation, shape, electrons in (
        ("sdp-coulomb", (64,), 8),
        ("sdp-coulomb", (10, 10), 6),
        ("sdp-coulomb", (200,), 8),
        ("sdp-coulomb2", (20,), 4),
    ):
        optimum = alone(
            solve_gaussian, shape, electrons, _settings(relaxation, tolerance=1e-6)
        ).lower
        target = optimum * (1 + 1e-6) * (1 - ACCURACY)
        native, *others = (
            alone(_time_to, shape, electrons, _settings(relaxation, backend), target)
            for backend in ("native", "scs", "clarabel")
        )
        cells = []
        for other in others:
            ratio = other.seconds / native.seconds
            if other.status == "refused":
                cells.append("refused: too much memory")
            elif other.lower >= target:
                cells.append(f"{other.seconds:.1f} s ({ratio:.0f}x)")
            else:
                cells.append(
                    f"stopped at {other.seconds:.0f} s (over {ratio:.0f}x),"
                    f" {1 - other.lower / optimum:.1e} short"
                )
        reached = f"{native.seconds:.2f} s" if native.lower >= target else "not reached"
        rows.append([relaxation, label(shape, electrons), reached, *cells])
    return table(["relaxation", "grid", "native", "cvxpy with SCS", "cvxpy with Clarabel"], rows)


def _relaxation_alone(name: str) -> Measured:
    measured = solve_config(name, "rounding=none")
    return replace(
        measured, upper=solve_config(name, "relaxation=auto", "rounding=auto", "tighten=true").upper
    )


def at_the_papers_sizes() -> str:
    rows = []
    for name, what in (
        ("pairs_gaussian", "SDP-Coulomb2, Gaussian, 64 sites"),
        ("pairs_sine", "SDP-Coulomb2, sine, 64 sites"),
        ("pairs_gaussian2d", "SDP-Coulomb2, 2D Gaussian, 100 sites"),
    ):
        run = alone(_relaxation_alone, f"paper/{name}")
        rows.append(
            [what, f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.gap:.1e}", run.status]
        )
    return table(
        ["to a tolerance of 1e-4", "seconds", "GB", "below the exact energy", "status"], rows
    )
