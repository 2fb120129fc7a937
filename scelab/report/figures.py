"""A run's figures."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from scelab.model.arrays import Array
from scelab.model.plans import Plan
from scelab.model.problems import Energy, Transport
from scelab.model.results import Result
from scelab.model.sites import Lattice, spatial_order
from scelab.report.fields import PLANES, canvas, density_of, draw_field, label_plane

MOST_PIXELS = 400


def figures_of(result: Result, reference: Array | None = None) -> Iterator[tuple[str, Figure]]:
    """Each figure that the result has data for, with its name. `reference` is a potential to compare with."""
    problem, occupation = result.problem, result.occupation
    if occupation is not None:
        source = problem.source if isinstance(problem, Transport) else None
        points, values, label = density_of(problem.points, occupation, source)
        centre = _centre(problem.points, occupation)
        figure = draw_field(points, values, label, centre, logarithmic=isinstance(problem, Transport))
        figure.suptitle("Density")
        yield "density", figure
        if result.potential is not None:
            yield "potential", _potential(result, result.potential, centre, reference)
        if result.plan and problem.points.shape[1] > 1:
            yield "configurations", _configurations(problem.points, result.plan)
    if result.plan or (result.relaxation and result.relaxation.pair_density is not None):
        yield "pair_density", _pair_density(result)
    if result.history:
        yield "convergence", _convergence(result)


def _centre(points: Array, occupation: Array) -> Array:
    """Where to slice: the centre of mass, or an electron if they sit on a few sites."""
    return points[np.argmax(occupation)] if occupation.max() > 0.5 else occupation @ points / occupation.sum()


def _potential(result: Result, potential: Array, centre: Array, reference: Array | None) -> Figure:
    problem, title = result.problem, "Kantorovich potential"
    if isinstance(problem, Energy) and not problem.kinetic:
        potential, title = problem.external, "External potential"
    figure = draw_field(problem.points, potential, "hartree", centre)
    figure.suptitle(title)
    if reference is not None:
        axes, order = figure.axes[0], np.argsort(problem.points[:, 0])
        axes.plot(problem.points[order, 0], reference[order], "--")
        axes.legend([f"proved feasible ({result.lower.method if result.lower else ''})", "co-motion functions"])
    return figure


def _configurations(points: Array, plan: Plan) -> Figure:
    """Configurations at evenly spaced quantiles of the plan's weight. In 3D, each is seen along the three axes."""
    count = 3 if points.shape[1] == 3 else 6
    rows = np.unique(np.searchsorted(np.cumsum(plan.weights), (np.arange(count) + 0.5) / count))
    views = [(row, plane) for row in rows for plane in (PLANES if points.shape[1] == 3 else PLANES[:1])]
    figure, panels = canvas(min(3, len(views)), -(-len(views) // 3))
    for axes, (row, plane) in zip(panels, views, strict=False):
        axes.scatter(*points[:, plane].T, s=3, color="0.8", linewidths=0)
        axes.scatter(*points[plan.configurations[row]][:, plane].T, s=45, color=f"C{list(rows).index(row)}", alpha=0.8)
        axes.set_title(f"weight {plan.weights[row]:.2g}", fontsize=10)
        label_plane(axes, plane)
    for axes in panels[len(views) :]:
        axes.set_axis_off()
    figure.suptitle("Typical configurations" if len(plan.weights) > 1 else "The best configuration")
    return figure


def _pair_density(result: Result) -> Figure:
    points = result.problem.points
    densities = {name: state.pair_density for name, state in result.relaxations.items()}
    if result.upper:
        densities[f"plan ({result.upper.method})"] = result.upper.plan.pair_density(len(points))
    shown = {name: density for name, density in densities.items() if density is not None}
    order = np.lexsort(points.T[::-1]) if Lattice.of(points).full else spatial_order(points)
    # Neighbouring sites share a pixel, or thin lines would vanish.
    pixel = np.argsort(order) // -(-len(points) // MOST_PIXELS)
    pooling = (pixel == np.arange(pixel.max() + 1)[:, None]).astype(np.float32)
    on_even_line = points.shape[1] == 1 and Lattice.of(points).even
    ends, label = ((points.min(), points.max()), "x (bohr)") if on_even_line else ((0, len(points)), "site")
    figure, panels = canvas(len(shown))
    for axes, (name, density) in zip(panels, shown.items(), strict=True):
        image = pooling @ (density @ pooling.T)
        drawn = axes.imshow(image, origin="lower", extent=ends * 2, cmap="magma_r", norm=PowerNorm(0.5, 0))
        axes.set(xlabel=label, ylabel=label)
        axes.set_title(name, fontsize=10)
        figure.colorbar(drawn, ax=axes, shrink=0.7)
    figure.suptitle("Pair density")
    return figure


def _convergence(result: Result) -> Figure:
    steps = [(step.seconds, step.lower_bound, step.upper_bound) for step in result.history]
    seconds, lower, upper = np.array([*steps, (result.seconds, result.lower_bound, result.upper_bound)], float).T
    figure, (bounds, gap) = canvas(2)
    bounds.step(seconds, upper, where="post", label="upper", marker=".", markersize=3)
    bounds.step(seconds, lower, where="post", label="lower", marker=".", markersize=3)
    final = np.array([value for value in (lower[-1], upper[-1]) if np.isfinite(value)] or [0.0])
    reach = max(3 * np.ptp(final), 0.02 * np.abs(final).max(), 1e-300)
    bounds.set(xlabel="seconds", ylabel="hartree", ylim=(final.min() - reach, final.max() + reach))
    bounds.legend()
    with np.errstate(all="ignore"):
        widths = np.maximum((upper - lower) / abs(final[0]), 1e-16)
    if np.isfinite(widths).any():
        gap.step(seconds, widths, where="post", color="C2", marker=".", markersize=3)
        gap.set(xlabel="seconds", ylabel="relative gap", yscale="log")
    else:
        gap.set_axis_off()
    figure.suptitle("Proved bounds")
    return figure
