"""The public functions. They import the solvers only once the input has been accepted."""

from typing import Any, overload

from numpy.typing import ArrayLike

from scelab.core.arrays import frozen
from scelab.core.cloud import Cloud
from scelab.core.costs import Cost
from scelab.core.points import checked_points
from scelab.core.progress import Callback
from scelab.core.settings import Settings
from scelab.density.molecules import Molecule, MoleculeResult
from scelab.sites.coarsen import coarse_problem
from scelab.sites.kinetic import KineticKind
from scelab.sites.problems import Energy, Problem, Transport
from scelab.strategy.results import Result


@overload
def solve(problem: Problem, settings: Settings | None = None, callback: Callback | None = None) -> Result: ...
@overload
def solve(problem: Molecule, settings: Settings | None = None, callback: Callback | None = None) -> MoleculeResult: ...
def solve(problem: Any, settings: Settings | None = None, callback: Callback | None = None) -> Any:
    """Bracket a problem's energy. Silent, but for `callback`. Ctrl-C returns the bounds so far, as `interrupted`."""
    settings = settings or Settings()
    if problem.bounds_for == "molecule":
        from scelab.strategy.kohn_sham import solve_kohn_sham

        return solve_kohn_sham(problem, settings, callback)
    from scelab.strategy.sites import solve_sites

    return solve_sites(problem, settings, callback)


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

    With `sites`, the points are first coarsened to that many, and `continuum` brackets the points as given.
    """
    if sites is None:
        return solve(Transport.of(points, weights, electrons, cost or Cost()), settings, callback)
    cloud = Cloud(checked_points(points), frozen(weights, "weights"))
    return solve(coarse_problem(cloud, electrons, sites, cost or Cost()), settings, callback)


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
    """Bracket the lowest total energy, where an electron on a site has the energy `external` (L) in hartree.

    `constraints` is (F, b), for F n = b on the occupation n. Kinetic energy needs an even grid.
    """
    return solve(Energy.of(points, external, electrons, cost or Cost(), kinetic, constraints), settings, callback)


def solve_molecule(
    molecule: Any, *, settings: Settings | None = None, callback: Callback | None = None
) -> MoleculeResult:
    """Self-consistent KS-SCE for a PySCF molecule, with the total energy in its basis bracketed."""
    from scelab.density.gaussians import require_molecule

    return solve(Molecule.of(require_molecule(molecule)), settings, callback)


def from_pyscf(source: Any, density_matrix: Any = None, *, sites: int = 1000, cost: Cost | None = None) -> Transport:
    """The transport problem for a finished PySCF calculation, or for a molecule and its `density_matrix`."""
    from scelab.density.gaussians import molecular_cloud

    return coarse_problem(*molecular_cloud(source, density_matrix), sites, cost or Cost())
