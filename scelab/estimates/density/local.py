"""The potential v_xc and the energy density w, fitted to a product plan. Both are estimates.

Take an electron of a configuration. The potential of its hole is that of the other electrons less
that of the density. The mean of that at r is 2 w(r). If the plan is optimal, its gradient is that
of v_xc. Each function is fitted as the potential of Plummer spheres, whose charges add up to -1 for
v_xc and -1/2 for w. That fixes the tails, and leaves no constant free.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scelab.charges.fields import FieldValues, HartreeField, PlummerField, field_of_others
from scelab.charges.plummer import PlummerBasis
from scelab.density.bracket import DensityPlan
from scelab.model.arrays import Array, squared_norms
from scelab.model.density import Density
from scelab.quadrature.lengths import TEMPERING, LocalLengths, spacings_of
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
"""A fit takes this many bytes times the square of the number of spheres."""
GROUPS_PER_SPHERE = 5
"""Cells are fitted in groups, by their means. There are this many groups for each sphere."""
TAIL_TEMPERING = 0.7
"""A quarter of the groups are placed with this tempering. They follow the tail, which sets the
constant of v_xc."""
WIDTH = 1.8
"""Each sphere is this many spacings wide."""
RIDGE = 1e-5
"""The charges' Coulomb energy is added to the misfit with this weight."""
ROUNDS = 2
"""A group's mean is not the value at its centre. Each round fits what that has left over."""
OUTERMOST = 100
"""The constant of v_xc is judged on this many of the outermost cells.

There v_xc lies above the hole's potential, by what the others gain in relaxing once the electron is
gone.
"""


XC_CHARGE = -1.0
"""The spheres of v_xc have this charge in all, so that it falls as -1/r."""
W_CHARGE = -0.5
"""The spheres of w have this charge in all, so that it falls as -1/(2 r)."""
FEWEST_SPHERES = 32
"""Even the smallest plan is fitted with this many spheres."""
COMPARED_CELLS = 20_000
"""Two fits are compared on about this many cells."""


class _Fit:
    """Weighted least squares on about `count` spheres, to the `holes` of electrons at `places`."""

    def __init__(
        self, places: Array, holes: FieldValues, lengths: LocalLengths, count: int
    ) -> None:
        """Place the spheres, and gather the electrons into the groups that are fitted."""
        self.places = places
        self.holes = holes
        groups = GROUPS_PER_SPHERE * count
        for_spheres = (count, TEMPERING)
        for_bulk = (3 * groups // 4, TEMPERING)
        for_tail = (groups // 4, TAIL_TEMPERING)
        centres, *seeds = in_parallel(
            lambda wanted: lengths.points(*wanted), [for_spheres, for_bulk, for_tail]
        )
        _, labels = KDTree(np.vstack(seeds)).query(places, workers=threads())
        _, labels, self.counts = np.unique(labels, return_inverse=True, return_counts=True)
        self.group_means = csr_array((1 / self.counts[labels], (labels, np.arange(len(labels)))))

        self.basis = PlummerBasis(centres, WIDTH * spacings_of(centres, 6))
        self.energies = self.basis.matrix()
        self.group_places = self.group_means @ places
        _, near = KDTree(centres).query(self.group_places, 4)
        self.spacings = self.basis.widths[near].mean(axis=1) / WIDTH
        squared = cdist(self.group_places, centres, "sqeuclidean")
        self.unit_potentials = 1 / np.sqrt(squared + self.basis.widths**2)

    def xc_potential(self) -> PlummerField:
        """Return v_xc, whose gradient is fitted to that of the holes' potential."""
        # Forces are weighted by volume too, since each step inwards from infinity counts towards
        # the constant.
        weights = np.sqrt(self.counts * self.spacings**3)
        inverse = self.unit_potentials
        cubed = weights[:, None] * inverse * inverse * inverse
        slopes = np.empty((3, *inverse.shape))
        for axis in range(3):
            offsets = self.basis.centres[:, axis] - self.group_places[:, [axis]]
            np.multiply(offsets, cubed, out=slopes[axis])

        def misfit(fitted: FieldValues) -> Array:
            """Return the groups' weighted errors in the force, one axis after another."""
            errors = self.group_means @ (self.holes.gradients - fitted.gradients)
            return (weights * errors.T).ravel()

        design = slopes.reshape(-1, inverse.shape[1])
        return self._solved(design, misfit, np.median(self.counts), XC_CHARGE)

    def energy_density(self) -> PlummerField:
        """Return w, which is fitted to half of the holes' potential."""
        weights = np.sqrt(self.counts)

        def misfit(fitted: FieldValues) -> Array:
            """Return the groups' weighted errors in w."""
            return weights * (self.group_means @ (self.holes.values / 2 - fitted.values))

        design = weights[:, None] * self.unit_potentials
        return self._solved(design, misfit, np.median(self.counts / self.spacings), W_CHARGE)

    def _solved(
        self, design: Array, misfit: Callable[[FieldValues], Array], scale: float, total: float
    ) -> PlummerField:
        """Return the field of least `misfit` among those whose charges sum to `total`.

        `design` has a row for each entry of the misfit and a column for each sphere. `scale` is a
        typical row's weight, which sets the ridge.
        """
        ridge = RIDGE * GROUPS_PER_SPHERE * scale
        factor = cho_factor(design.T @ design + ridge * self.energies)
        charges = np.zeros(len(self.energies))
        response = cho_solve(factor, np.ones(len(charges)))
        fitted = FieldValues.of_rows(np.zeros((len(self.places), 4)))
        for done in range(ROUNDS):
            if done:
                fitted = PlummerField(self.basis, charges).with_gradient(self.places)
            charges += cho_solve(
                factor, misfit(fitted) @ design - ridge * (self.energies @ charges)
            )
            charges += response * (total - charges.sum()) / response.sum()
        return PlummerField(self.basis, charges)


def _sphere_count(electrons: int, cells: int, configurations: int) -> int:
    """Return how many spheres a plan of this size repays, and the memory allows."""
    wanted = min(
        SPHERES * max(electrons / 10, 1) ** SIZE_POWER,
        cells / CELLS_PER_SPHERE,
        (spare_memory() / BYTES_PER_SPHERE_SQUARED) ** 0.5,
    )
    if configurations <= ROUGH_CONFIGURATIONS:
        wanted = min(wanted, SPHERES)
    return max(int(wanted), FEWEST_SPHERES)


def _fitted_fields(
    places: Array, holes: FieldValues, lengths: LocalLengths, count: int
) -> tuple[PlummerField, PlummerField]:
    """Return v_xc and w on about `count` spheres, from the `holes` of electrons at `places`."""
    fit = _Fit(places, holes, lengths, count)
    return fit.xc_potential(), fit.energy_density()


@dataclass(frozen=True, eq=False)
class LocalQuantities:
    """The potential v_xc and the energy density w, as a run stores them."""

    spheres: Array
    """This array (6, K) has the rows x, y, z, width, the charges of v_xc and the charges of w."""
    errors: Array
    """These (2) are the estimated errors of v_xc and of w, in hartree."""

    @classmethod
    def fitted(cls, density: Density, plan: DensityPlan, excess: float) -> "LocalQuantities":
        """Fit both functions to a plan whose energy is about `excess` hartree too high.

        Each error adds the distance from a fit on half the spheres and cells to that excess. The
        error of v_xc also has that of its constant, which is how far it ends from the hole's
        potential.
        """
        rng = np.random.default_rng(0)
        electrons = plan.examples.shape[1]
        points, configurations = plan.centroids(density.rule)
        kept = rng.random(len(points)) < MOST_CELLS / len(points)
        places = points[kept]
        others = field_of_others(points, configurations).where(kept)
        holes = others.less(HartreeField(density.rule, electrons).with_gradient(places))

        lengths = LocalLengths.of(density, electrons)
        count = _sphere_count(electrons, len(places), len(configurations))
        half = rng.random(len(places)) < 0.5
        with blas_threads(threads()):
            xc, w = _fitted_fields(places, holes, lengths, count)
            rough_xc, rough_w = _fitted_fields(places[half], holes.where(half), lengths, count // 2)

        sample = places[:: 1 + len(places) // COMPARED_CELLS]
        xc_distance = np.sqrt(np.mean((xc(sample) - rough_xc(sample)) ** 2))
        w_distance = np.sqrt(np.mean((w(sample) - rough_w(sample)) ** 2))
        outermost = np.argsort(-squared_norms(places - density.rule.middle))[:OUTERMOST]
        constant_error = abs(np.mean(xc(places[outermost]) - holes.values[outermost]))
        xc_error = xc_distance + 2 * excess / electrons + constant_error
        w_error = w_distance + excess / electrons
        spheres = np.array([*xc.basis.centres.T, xc.basis.widths, xc.charges, w.charges])
        return cls(spheres, np.array([xc_error, w_error]))

    @property
    def _basis(self) -> PlummerBasis:
        """These are the spheres that both functions share."""
        return PlummerBasis(self.spheres[:3].T, self.spheres[3])

    @property
    def xc_potential(self) -> PlummerField:
        """This is v_xc in hartree, as a function of points (K, 3) in bohr."""
        return PlummerField(self._basis, self.spheres[4])

    @property
    def energy_density(self) -> PlummerField:
        """This is w in hartree for each electron, as a function of points (K, 3) in bohr."""
        return PlummerField(self._basis, self.spheres[5])
