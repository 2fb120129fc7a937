"""The full-size cases that take seconds, against reference values."""

from collections.abc import Iterator

from experiments.markdown import table
from experiments.paper import published
from experiments.paper.study import Study, gap

Comparison = tuple[str, float, float]
"""What is compared, the measured value, and the most that it may be."""


def _transport(study: Study) -> Iterator[Comparison]:
    for (marginal, points, electrons), (*relaxed, exact) in published.TRANSPORT.items():
        name = f"checks/{marginal}_{points}"
        config = f"pairs_{marginal}"
        size = [f"grid.points={points}", f"electrons={electrons}"]
        best = study.best(name, config, size)
        yield (
            f"{marginal}, {points}: upper bound from exact",
            abs(best.upper_bound / exact - 1),
            1e-8,
        )
        yield f"{marginal}, {points}: proved gap", best.relative_gap, 1e-8
        for method, value in zip(("sdp-coulomb", "sdp-coulomb2"), relaxed, strict=True):
            if value:
                changes = [*size, f"relaxation={method}", "rounding=none", "solver.tolerance=1e-5"]
                result = study.run(f"{name}_{method}", config, changes)
                yield (
                    f"{marginal}, {points}: {method} from its optimum",
                    abs(result.relaxation_bound / value - 1),
                    2e-5,
                )


def _potentials(study: Study) -> Iterator[Comparison]:
    for marginal, printed in published.POTENTIAL_ERRORS.items():
        study.run(f"figure_6_{marginal}", f"potential_{marginal}")
        yield (
            f"{marginal}: potential error",
            study.summary(f"figure_6_{marginal}")["potential_error"],
            1.1 * printed,
        )


def _energies(study: Study) -> Iterator[Comparison]:
    for (number, electrons), (energy, known_gap) in published.ENERGY.items():
        changes = [f"electrons={electrons}", "rounding=auto", "tighten=true"]
        result = study.run(f"checks/table_{number}_{electrons}", f"table_{number}", changes)
        name = f"Table {number}, N = {electrons}"
        yield f"{name}: upper bound above the known one", result.upper_bound / energy - 1, 1e-9
        yield (
            f"{name}: gap to SDP-Coulomb",
            gap(result.relaxation_bound, result.upper_bound),
            known_gap + 1e-4,
        )
        yield f"{name}: proved gap", result.relative_gap, 1e-8


def compare(study: Study) -> None:
    comparisons = [*_transport(study), *_potentials(study), *_energies(study)]
    rows = [
        [what, f"{got:.2e}", f"{most:.2e}", "ok" if got <= most else "MISMATCH"]
        for what, got, most in comparisons
    ]
    text = table(["relative", "measured", "at most", ""], rows)
    study.write("checks", f"## Against reference values\n\n{text}")
    print(text)
    if wrong := sum(row[-1] != "ok" for row in rows):
        raise SystemExit(f"{wrong} of {len(rows)} comparisons do not match.")
