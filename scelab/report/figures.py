"""A run's figures."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from scelab.estimates.continuum import Continuum
from scelab.estimates.potentials import at_infinity, on_many
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.points import Lattice, describe, spatial_order
from scelab.report.configurations import conditional, typical
from scelab.report.fields import canvas, density_of, draw_field, draw_function
from scelab.report.local import along_bond, frame_of, in_plane
from scelab.report.potentials import comotion
from scelab.report.scorecard import scorecard
from scelab.results import Result
from scelab.strategy.sites.levels import kohn_sham_levels, potential_at_infinity

MOST_PIXELS = 400


def figures_of(result: Result) -> Iterator[tuple[str, Figure]]:
    """Each figure that the result has data for, with its name.

    Those of the density itself come first.
    """
    own = (
        dict(_of_density(result.continuum, result.problem.electrons, result.problem.cost))
        if result.continuum
        else {}
    )
    yield from own.items()
    if result.problem.on_sites:
        yield from _of_sites(replace(result, problem=result.problem.on_sites), set(own))
    if result.history:
        yield "convergence", _convergence(result)


def _of_density(continuum: Continuum, electrons: int, cost: Cost) -> Iterator[tuple[str, Figure]]:
    if not (given := continuum.density) or given.dimension == 1:
        return
    if continuum.models:
        keys = "w_inf", "w_inf_lower", "w_inf_upper", "models"
        yield "w_inf", scorecard([("", {key: getattr(continuum, key) for key in keys})])
    if local := continuum.local:
        frame = frame_of(given)
        yield from (("along_bond", along_bond(local, frame)), ("in_plane", in_plane(local, frame)))
    rule = given.rule
    atoms = given.atoms
    certificate = continuum.certificate
    centre = rule.middle
    shares = rule.shares
    reach = 1.15 * min(rule.radius(0.99), 8 * rule.radius(0.6))
    if given.continuous:
        tree = KDTree(rule.centres)
        values = electrons * shares / np.prod(2.0 * rule.halves.astype(float), axis=1)

        def density(points: Array) -> Array:
            apart, near = tree.query(points, 8)
            weights = np.exp(-3 * (apart / apart[:, -1:]) ** 2)
            return np.exp((np.log(values[near]) * weights).sum(axis=1) / weights.sum(axis=1))

        figure = draw_function(
            density, centre, reach, f"electrons per bohr$^{rule.dimension}$", atoms, True
        )
        figure.suptitle("Density")
        yield "density", figure
    if certificate:
        constant = at_infinity(continuum, electrons, cost) or 0.0
        figure = draw_function(
            lambda points: on_many(certificate, given, electrons, points) - constant,
            centre,
            reach,
            "hartree",
            atoms,
        )
        figure.suptitle("SCE potential of the density, zero at infinity")
        yield "potential", figure
    if continuum.plan:
        places = continuum.plan.examples
        shown = places, np.ones(len(places)), atoms, places.reshape(-1, rule.dimension)[:2000]
        yield from (("configurations", typical(*shown)), ("pair_density", conditional(*shown)))


def _of_sites(result: Result, drawn: set[str]) -> Iterator[tuple[str, Figure]]:
    problem = result.problem
    occupation = result.occupation
    plan = result.plan
    if occupation is None:
        return
    centre = _centre(problem.points, occupation)
    if "density" not in drawn:
        points, values, label = density_of(
            problem.points, occupation, problem.density and problem.density.samples
        )
        figure = draw_field(points, values, label, centre, logarithmic=problem.marginal is not None)
        figure.suptitle("Density")
        yield "density", figure
    if result.potential is not None and "potential" not in drawn:
        yield "potential", _potential(result, result.potential, centre)
    if "configurations" in drawn:
        return
    if plan and problem.points.shape[1] > 1:
        backdrop = problem.points[np.random.default_rng(0).permutation(problem.sites)[:2000]]
        shown = problem.points[plan.configurations], plan.weights, None, backdrop
        yield from (("configurations", typical(*shown)), ("pair_density", conditional(*shown)))
    elif problem.points.shape[1] == 1 and (
        plan or (result.relaxation and result.relaxation.pair_density is not None)
    ):
        yield "pair_density", _pair_density(result)
    elif result.relaxation and (pairs := result.relaxation.pair_density) is not None:
        site = int(np.argmax(occupation))
        figure = draw_field(
            problem.points,
            pairs[site] / occupation[site],
            "electrons per site",
            problem.points[site],
        )
        figure.suptitle(f"The others, given one electron at {describe(problem.points[site])}")
        yield "pair_density", figure


def _centre(points: Array, occupation: Array) -> Array:
    """Where to slice: the centre of mass, or an electron if they sit on a few sites."""
    return (
        points[np.argmax(occupation)]
        if occupation.max() > 0.5
        else occupation @ points / occupation.sum()
    )


def _potential(result: Result, potential: Array, centre: Array) -> Figure:
    problem = result.problem
    title = "Kantorovich potential"
    reference = comotion(result)
    constant = potential_at_infinity(result)
    if (levels := kohn_sham_levels(result, constant)) and result.lower:
        field = problem.one_electron_field(potential, result.lower.multipliers) - levels.constant
        figure = draw_field(problem.points, field, "hartree", centre)
        figure.suptitle("Kohn-Sham potential, with its SCE part zero at infinity")
        if problem.points.shape[1] == 1:
            axes = figure.axes[0]
            order = np.argsort(problem.points[:, 0])
            axes.plot(
                problem.points[order, 0],
                np.column_stack([problem.site_energies, potential - levels.constant])[order],
                "--",
            )
            filled = levels.eigenvalues[levels.fillings > 0.01]
            axes.hlines(filled, problem.points.min(), problem.points.max(), "0.4", ":")
            axes.legend(["Kohn-Sham", "external", "SCE", "occupied levels"], fontsize=8)
            top = max(
                filled.max() + 2 * (filled.max() - field.min()),
                (potential - levels.constant).max() * 1.1,
            )
            axes.set_ylim(
                top=min(top, axes.get_ylim()[1]),
                bottom=min(problem.site_energies.min(), 0) - 0.05 * abs(top),
            )
        return figure
    if problem.marginal is None:
        potential = problem.site_energies
        title = "External potential"
    figure = draw_field(problem.points, potential, "hartree", centre)
    figure.suptitle(title)
    if reference is not None:
        axes = figure.axes[0]
        order = np.argsort(problem.points[:, 0])
        axes.plot(problem.points[order, 0], reference[order], "--")
        axes.legend(["proved feasible", "co-motion functions"])
    return figure


def _pair_density(result: Result) -> Figure:
    points = result.problem.points
    densities = {name: state.pair_density for name, state in result.relaxations.items()}
    if result.upper:
        densities["the best plan"] = result.upper.plan.pair_density(len(points))
    shown = {name: density for name, density in densities.items() if density is not None}
    order = spatial_order(points)
    # Neighbouring sites share a pixel, or thin lines would vanish.
    pixel = np.argsort(order) // -(-len(points) // MOST_PIXELS)
    pooling = (pixel == np.arange(pixel.max() + 1)[:, None]).astype(np.float32)
    on_even_line = Lattice.of(points).even
    ends, label = (
        ((points.min(), points.max()), "x (bohr)")
        if on_even_line
        else ((0, len(points)), "site, from the left")
    )
    figure, panels = canvas(len(shown))
    for axes, (name, density) in zip(panels, shown.items(), strict=True):
        image = pooling @ (density @ pooling.T)
        drawn = axes.imshow(
            image, origin="lower", extent=ends * 2, cmap="magma_r", norm=PowerNorm(0.5, 0)
        )
        axes.set(xlabel=label, ylabel=label)
        axes.set_title(name, fontsize=10)
        figure.colorbar(drawn, ax=axes, shrink=0.7)
    figure.suptitle("Pair density")
    return figure


def _convergence(result: Result) -> Figure:
    own = (
        result.continuum
        if any(step.continuum_upper is not None for step in result.history)
        else None
    )
    steps = [
        (
            step.seconds,
            *(
                (step.continuum_lower, step.continuum_upper)
                if own
                else (step.lower_bound, step.upper_bound)
            ),
        )
        for step in result.history
    ]
    last = (own.lower, own.upper) if own else (result.lower_bound, result.upper_bound)
    seconds, lower, upper = np.array([*steps, (result.seconds, *last)], float).T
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
    figure.suptitle("Proved bounds for the density itself" if own else "Proved bounds")
    return figure
