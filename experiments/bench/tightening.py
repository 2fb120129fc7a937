"""What narrows the bracket beyond SDP-Coulomb, where the search cannot finish at once."""

import scelab
from experiments.bench.measure import Measured, alone, gaussian, label
from experiments.markdown import table

SECONDS = 60.0
METHODS = {
    "SDP-Coulomb": {"relaxation": "sdp-coulomb", "rounding": "none", "tighten": False},
    "SDP-Coulomb2": {"relaxation": "sdp-coulomb2", "rounding": "none", "tighten": False},
    "defaults": {},
}


def _solve(kind: str, shape: tuple[int, ...], electrons: int, method: str) -> Measured:
    points, weights = gaussian(*shape)
    settings = scelab.Settings(time_limit=SECONDS, persist=False, **METHODS[method])
    if kind == "marginal":
        result = scelab.solve_ot(points, weights, electrons, settings=settings)
    else:
        result = scelab.solve_energy(points, None, electrons, settings=settings)
    return Measured(
        result.seconds, result.lower_bound, result.upper_bound, extra=result.lower.method
    )


def beyond_the_relaxation() -> str:
    rows = []
    for kind, shape, electrons in (
        ("marginal", (10, 10), 9),
        ("marginal", (10, 10), 16),
        ("no marginal", (10, 10), 30),
        ("no marginal", (12, 12), 40),
    ):
        runs = [alone(_solve, kind, shape, electrons, method) for method in METHODS]
        cells = [f"{runs[-1].upper / run.lower - 1:.1e}, {run.seconds:.1f} s" for run in runs]
        rows.append([f"{kind}, {label(shape, electrons)}", *cells, runs[-1].extra])
    return table(["gap to the best plan", *METHODS, "their bound came from"], rows)
