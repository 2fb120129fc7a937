"""The least repulsion among plans with a given density."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from scelab.core.arrays import Array
from scelab.core.cells import cut
from scelab.core.costs import Cost
from scelab.core.density import Density
from scelab.core.settings import Settings
from scelab.errors import InputError
from scelab.sites.coarsen import coarse_problem
from scelab.sites.problems.base import Problem, require_electrons
from scelab.sites.problems.transport import Transport

SITES, SITES_PER_ELECTRON = 1000, 8
"""About so many cells show a density's potential and plan, or stand in for it if the settings ask for sites."""


@dataclass(frozen=True, eq=False)
class DensityProblem:
    """Nothing is solved `on_sites`. They are the centroids of the first cells of every product plan's tree."""

    density: Density
    electrons: int
    cost: Cost
    on_sites: Transport = field(repr=False)

    bounds_for: ClassVar[str] = "density"

    @classmethod
    def of(cls, density: Density, electrons: int, cost: Cost) -> "DensityProblem":
        require_electrons(electrons)
        if cost.matrix is not None:
            raise InputError("A cost matrix is for sites, and a density has none. Give the cost by its `kind`.")
        halvings = round(math.log2(max(SITES / electrons, SITES_PER_ELECTRON)))
        centroids = cut(density.rule, electrons, halvings).means[:, : density.dimension]
        cells = Transport(centroids, int(electrons), cost, np.full(len(centroids), 0.5**halvings), density)
        return cls(density, int(electrons), cost, cells)

    def as_asked(self, settings: Settings) -> "DensityProblem | Problem":
        """Itself, unless the settings name a method for sites."""
        if not settings.ask_for_sites:
            return self
        sites = max(SITES, SITES_PER_ELECTRON * self.electrons)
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
