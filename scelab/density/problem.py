"""The least repulsion among plans with a given density."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from scelab.charges.hartree import require_finite_hartree
from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.settings import Settings
from scelab.quadrature.cells import cut
from scelab.sites.coarsen import coarse_problem, require_coarsenable
from scelab.sites.problems.base import Problem, require_electrons
from scelab.sites.problems.transport import Transport

SITES = 1000
"""About this many cells show a density's potential and plan, or stand in for it if the settings ask
for sites."""
SITES_PER_ELECTRON = 8
"""With many electrons there are about this many cells for each."""


@dataclass(frozen=True, eq=False)
class DensityProblem:
    """Nothing is solved `on_sites`.

    They are the centroids of the first cells of every product plan's tree.
    """

    density: Density
    electrons: int
    cost: Cost
    on_sites: Transport = field(repr=False)

    bounds_for: ClassVar[str] = "density"

    @classmethod
    def of(cls, density: Density, electrons: int, cost: Cost) -> "DensityProblem":
        require_electrons(electrons)
        _require_no_matrix(cost)
        halvings = round(math.log2(max(SITES / electrons, SITES_PER_ELECTRON)))
        centroids = cut(density.rule, electrons, halvings).means[:, : density.dimension]
        cells = Transport(
            centroids, int(electrons), cost, np.full(len(centroids), 0.5**halvings), density
        )
        return cls(density, int(electrons), cost, cells)

    def as_asked(self, settings: Settings) -> "DensityProblem | Problem":
        """Itself, unless the settings name a method for sites."""
        if not settings.ask_for_sites:
            return self
        sites = _default_sites(self.electrons)
        return coarse_problem(self.density, self.electrons, sites, self.cost).as_asked(settings)

    @property
    def points(self) -> Array:
        return self.on_sites.points

    @property
    def sites(self) -> int:
        return self.on_sites.sites

    @property
    def occupation(self) -> Array:
        return self.on_sites.occupation

    @property
    def source(self) -> Density:
        return self.density


def require_solvable_in_space(
    electrons: int, cost: Cost, sites: int | None, settings: Settings
) -> None:
    """Refuse what would be refused for any density in 3D, before time is spent on finding one."""
    require_electrons(electrons)
    if settings.w_inf_gap is not None:
        require_finite_hartree(3, cost)
    if not sites:
        _require_no_matrix(cost)
    if sites or settings.ask_for_sites:
        count = sites or _default_sites(electrons)
        require_coarsenable(electrons, count, cost)
        # Which methods apply, and the memory that they need, does not depend on where the sites
        # are.
        anywhere = np.random.default_rng(0).standard_normal((count, 3))
        Transport(anywhere, electrons, cost, np.full(count, electrons / count)).as_asked(settings)


def _default_sites(electrons: int) -> int:
    return max(SITES, SITES_PER_ELECTRON * electrons)


def _require_no_matrix(cost: Cost) -> None:
    if cost.matrix is not None:
        raise InputError(
            "A cost matrix is for sites, and a density has none. Give the cost by its `kind`."
        )
