"""v_xc and the energy density w, fitted to a product plan. Both are estimates.

Take an electron of a configuration, and the potential of the others less that of the density: its
hole's. The mean of that at r is 2 w(r). If the plan is optimal, its gradient is that of v_xc. Each
function is fitted as the potential of Plummer spheres, whose charges add up to -1 for v_xc and -1/2
for w. That fixes the tails, and leaves no constant free.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.charges.fields import field_of_others, hartree_field, plummer_fields
from scelab.charges.plummer import Plummers
from scelab.density.bracket import Mixture
from scelab.model.arrays import Array, squared_norms
from scelab.model.density import Density
from scelab.quadrature.lengths import TEMPERING, LocalLengths
from scelab.runtime.machine import threads
from scelab.runtime.memory import spare_memory
from scelab.runtime.threads import blas_threads, in_parallel

SPHERES = 750
"""Up to ten electrons are fitted with this many spheres. The fit's time grows as the cube of it."""
SIZE_POWER = 0.3
"""More electrons get more spheres, by this power of their number."""
CELLS_PER_SPHERE = 30
"""A small plan gets only one sphere for this many of its cells."""
MOST_CELLS = 300_000
"""A plan with more cells than this is sampled."""
ROUGH_CONFIGURATIONS = 64
"""A plan with no more than these is too rough to repay more spheres."""
BYTES_PER_SPHERE_SQUARED = 260
GROUPS_PER_SPHERE = 5
"""Cells are fitted in groups, by their means. There are this many groups for each sphere."""
TAIL_TEMPERING = 0.7
"""A quarter of the groups are placed with this tempering. They follow the tail, which sets the
constant of v_xc."""
WIDTH = 1.8
"""Of each sphere, in spacings."""
RIDGE = 1e-5
"""Of the charges' Coulomb energy, against the misfit."""
ROUNDS = 2
"""A group's mean is not the value at its centre. Each round fits what that has left over."""
TOTALS = np.array([-1.0, -0.5])
"""The charges of the two functions."""
OUTERMOST = 100
"""Cells.

There v_xc lies above the hole's potential, by what the others gain in relaxing once the electron is
gone.
"""


class _Fit:
    """Weighted least squares on about `count` spheres, to the `holes` of electrons at `places`."""

    def __init__(self, places: Array, holes: Array, lengths: LocalLengths, count: int) -> None:
        groups = GROUPS_PER_SPHERE * count
        self.places = places
        self.holes = holes
        for_spheres = count, TEMPERING
        for_bulk = (3 * groups // 4, TEMPERING)
        for_tail = (groups // 4, TAIL_TEMPERING)
        centres, *seeds = in_parallel(
            lambda wanted: lengths.points(*wanted), [for_spheres, for_bulk, for_tail]
        )
        labels = KDTree(np.vstack(seeds)).query(places, workers=threads())[1]
        _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
        self.means = csr_array((1 / counts[labels], (labels, np.arange(len(labels)))))
        tree = KDTree(centres)
        self.basis = Plummers(centres, WIDTH * tree.query(centres, 7)[0][:, 1:].mean(axis=1))
        spacings = self.basis.widths[tree.query(self.means @ places, 4)[1]].mean(axis=1) / WIDTH
        # Forces are weighted by volume too, since each step inwards from infinity counts towards
        # the constant.
        self.weights = np.sqrt([counts * spacings**3, counts])
        self.ridges = RIDGE * GROUPS_PER_SPHERE * np.median([counts, counts / spacings], axis=1)

    def _designs(self) -> tuple[Array, Array]:
        """A column for each sphere.

        The rows are the groups' forces for v_xc, and their values for w.
        """
        places = self.means @ self.places
        centres = self.basis.centres
        inverse = 1 / np.sqrt(cdist(places, centres, "sqeuclidean") + self.basis.widths**2)
        cubed = self.weights[0, :, None] * inverse * inverse * inverse
        slopes = np.empty((3, *inverse.shape))
        for axis in range(3):
            np.multiply(centres[:, axis] - places[:, [axis]], cubed, out=slopes[axis])
        return slopes.reshape(-1, len(centres)), self.weights[1, :, None] * inverse

    def _misfits(self, fitted: Array) -> tuple[Array, Array]:
        """In the order of the designs' rows, given the `plummer_fields` so far."""
        forces = self.weights[0] * (self.means @ (self.holes[:, 1:] - fitted[:, 1:4])).T
        return forces.ravel(), self.weights[1] * (
            self.means @ (self.holes[:, 0] / 2 - fitted[:, 4])
        )

    def spheres(self) -> Array:
        designs = self._designs()
        energies = self.basis.matrix()
        widths = self.basis.widths
        spheres = np.array([*self.basis.centres.T, widths, *np.zeros((2, len(widths)))])
        factors = [
            cho_factor(rows.T @ rows + ridge * energies)
            for rows, ridge in zip(designs, self.ridges, strict=True)
        ]
        for done in range(ROUNDS):
            fitted = (
                plummer_fields(spheres, self.places) if done else np.zeros((len(self.places), 5))
            )
            for k, misfit in enumerate(self._misfits(fitted)):
                charges = spheres[4 + k]
                charges += cho_solve(
                    factors[k], misfit @ designs[k] - self.ridges[k] * (energies @ charges)
                )
                response = cho_solve(factors[k], np.ones(len(widths)))
                charges += response * (TOTALS[k] - charges.sum()) / response.sum()
        return spheres


@dataclass(frozen=True, eq=False)
class LocalQuantities:
    """`spheres` has the rows x, y, z, width, and the charges for v_xc and for w.

    `errors` are those of the two.
    """

    spheres: Array
    errors: Array

    @classmethod
    def fitted(cls, density: Density, plan: Mixture, excess: float) -> "LocalQuantities":
        """Each error adds the distance from a fit on half the spheres and cells to the `excess` of
        the plan's energy.

        That of v_xc also has the doubt in its constant, which is how far it ends from the hole's
        potential.
        """
        rng = np.random.default_rng(0)
        electrons = plan.examples.shape[1]
        points, configurations = plan.centroids(density.rule)
        kept = rng.random(len(points)) < MOST_CELLS / len(points)
        lengths = LocalLengths.of(density, electrons)
        places = points[kept]
        holes = field_of_others(points, configurations)[kept] - hartree_field(
            density.rule, electrons, places
        )
        wanted = min(SPHERES * max(electrons / 10, 1) ** SIZE_POWER, len(places) / CELLS_PER_SPHERE)
        wanted = min(wanted, (spare_memory() / BYTES_PER_SPHERE_SQUARED) ** 0.5)
        if len(configurations) <= ROUGH_CONFIGURATIONS:
            wanted = min(wanted, SPHERES)
        count = max(int(wanted), 32)
        half = rng.random(len(places)) < 0.5
        with blas_threads(threads()):
            fine = _Fit(places, holes, lengths, count).spheres()
            rough = _Fit(places[half], holes[half], lengths, count // 2).spheres()
        sample = places[:: 1 + len(places) // 20_000]
        apart = (plummer_fields(fine, sample) - plummer_fields(rough, sample))[:, [0, 4]]
        outermost = np.argsort(-squared_norms(places - density.rule.middle))[:OUTERMOST]
        constant = abs(np.mean(plummer_fields(fine, places[outermost])[:, 0] - holes[outermost, 0]))
        besides = np.array([2 * excess / electrons + constant, excess / electrons])
        return cls(fine, np.sqrt((apart**2).mean(axis=0)) + besides)

    def xc_potential(self, points: Array) -> Array:
        return plummer_fields(self.spheres, points)[:, 0]

    def energy_density(self, points: Array) -> Array:
        return plummer_fields(self.spheres, points)[:, 4]
