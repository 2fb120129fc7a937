"""The public functions. They import the solvers only once the input has been accepted."""

import os
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from numpy.typing import ArrayLike

from scelab.charges.hartree import require_w_inf
from scelab.chemistry.calculations import molecular_density, require_molecule
from scelab.chemistry.molecules import Molecule
from scelab.density.problem import DensityProblem
from scelab.errors import InputError
from scelab.model.arrays import frozen
from scelab.model.costs import Cost
from scelab.model.density import Density, PointMasses, Samples
from scelab.model.formula import Formula
from scelab.model.points import checked_points
from scelab.model.progress import Callback
from scelab.model.settings import Settings
from scelab.quadrature.sources import formula_density, function_density
from scelab.results import Result
from scelab.sites.coarsen import coarse_problem
from scelab.sites.kinetic import KineticKind
from scelab.sites.problems import Energy, Problem, Transport
from scelab.sites.problems.base import require_electrons

SOLVERS = {
    "sites": "scelab.strategy.sites.solve:solve_sites",
    "density": "scelab.strategy.density.solve:solve_alone",
    "molecule": "scelab.kohn_sham.solve:solve_kohn_sham",
}
"""This names the function that solves each kind of problem.

It is imported only when it is needed.
"""


def solve(
    problem: Problem | DensityProblem | Molecule,
    settings: Settings | None = None,
    callback: Callback | None = None,
) -> Result:
    """Bracket a problem's energy.

    Silent, but for `callback`. Ctrl-C returns the bounds so far, as `interrupted`.
    """
    settings = _checked_settings(settings)
    if not isinstance(problem, Problem | DensityProblem | Molecule):
        raise InputError(
            f"`problem` is a {type(problem).__name__}. Give one from `read_config` or `from_pyscf`."
        )
    if callback is not None and not callable(callback):
        raise InputError(
            f"`callback` is a {type(callback).__name__}. Give a function that takes the progress."
        )
    problem = problem.as_asked(settings)
    if settings.w_inf_gap is not None and problem.bounds_for != "molecule":
        require_w_inf(getattr(problem, "density", None), problem.cost)
    return resolve_name(SOLVERS[problem.bounds_for])(problem, settings, callback)


def _checked_settings(settings: Settings | None) -> Settings:
    if settings and not isinstance(settings, Settings):
        raise InputError(
            f"`settings` is a {type(settings).__name__}. Give a scelab.Settings, such as"
            " Settings(gap=1e-3)."
        )
    return settings or Settings()


def _checked_cost(cost: Cost | None) -> Cost:
    if cost is not None and not isinstance(cost, Cost):
        raise InputError(
            f"`cost` is a {type(cost).__name__}. Give a scelab.Cost, such as Cost('yukawa',"
            " screening=1). Any other function can be given by its values on the sites, as"
            " Cost('matrix', matrix=values)."
        )
    return cost or Cost()


def solve_density(
    density: Any,
    electrons: int | None = None,
    *,
    dimension: int = 3,
    centres: ArrayLike | None = None,
    cost: Cost | None = None,
    settings: Settings | None = None,
    callback: Callback | None = None,
) -> Result:
    """Bracket V_ee^SCE for a density itself.

    It is a PySCF calculation, a (molecule, density matrix) pair, a Path, a formula, or a function
    of (K, d) points in bohr. `electrons` is needed where the density does not know them, and
    `dimension` for the last two. A function is only sampled, most finely about the origin and the
    (K, d) `centres`.
    """
    if electrons is not None:
        require_electrons(electrons)
    cost = _checked_cost(cost)
    settings = _checked_settings(settings)
    found = _density_of(density, electrons, dimension, centres)
    if not (count := found.electrons or electrons):
        raise InputError("This density does not state its number of electrons. Give `electrons`.")
    if electrons not in (None, count):
        raise InputError(
            f"The density has {count} electrons, not {electrons}. Leave `electrons` out."
        )
    return solve(DensityProblem.of(found, count, cost), settings, callback)


def _density_of(
    given: Any, electrons: int | None, dimension: int, centres: ArrayLike | None
) -> Density:
    if isinstance(given, os.PathLike):
        from scelab.inputs.jobs import density_in

        return density_in(Path(given), electrons)
    if isinstance(given, tuple) and len(given) == 2:
        return molecular_density(*given)
    if (
        hasattr(given, "mol")
        or hasattr(given, "nelectron")
        or not (callable(given) or isinstance(given, str))
    ):
        return molecular_density(given, None)
    if dimension not in (1, 2, 3):
        raise InputError(f"`dimension` is {dimension!r}. Give 1, 2 or 3.")
    if isinstance(given, str) and os.path.isfile(given):
        raise InputError(f"A string is read as a formula. For the file, give Path({given!r}).")
    if isinstance(given, str):
        return formula_density(Formula(given), int(dimension))
    return function_density(given, int(dimension), centres)


def solve_ot(
    points: ArrayLike,
    weights: ArrayLike,
    electrons: int,
    *,
    cost: Cost | None = None,
    sites: int | None = None,
    settings: Settings | None = None,
    callback: Callback | None = None,
) -> Result:
    """Bracket V_ee^SCE for `weights` (L), in any normalisation, on `points` (L, d) in bohr.

    With `sites`, the points are first coarsened to that many, and `continuum` brackets the points
    as given.
    """
    if sites is None:
        return solve(
            Transport.of(points, weights, electrons, _checked_cost(cost)), settings, callback
        )
    masses = PointMasses.of(Samples(checked_points(points), frozen(weights, "weights")))
    return solve(coarse_problem(masses, electrons, sites, _checked_cost(cost)), settings, callback)


def solve_energy(
    points: ArrayLike,
    external: ArrayLike | None,
    electrons: int,
    *,
    cost: Cost | None = None,
    kinetic: KineticKind = "none",
    constraints: tuple[ArrayLike, ArrayLike] | None = None,
    settings: Settings | None = None,
    callback: Callback | None = None,
) -> Result:
    """Bracket the lowest total energy, where an electron on a site has the energy `external` (L) in
    hartree.

    `constraints` is (F, b), for F n = b on the occupation n. Kinetic energy needs an even grid.
    """
    return solve(
        Energy.of(points, external, electrons, _checked_cost(cost), kinetic, constraints),
        settings,
        callback,
    )


def solve_molecule(
    molecule: Any, *, settings: Settings | None = None, callback: Callback | None = None
) -> Result:
    """Self-consistent KS-SCE for a PySCF molecule, with the total energy in its basis bracketed."""
    return solve(Molecule.of(require_molecule(molecule)), settings, callback)


def from_pyscf(
    source: Any, density_matrix: Any = None, *, sites: int = 1000, cost: Cost | None = None
) -> Transport:
    """The transport problem for a finished PySCF calculation, or for a molecule and its
    `density_matrix`.
    """
    density = molecular_density(source, density_matrix)
    return coarse_problem(density, density.electrons or 0, sites, _checked_cost(cost))
