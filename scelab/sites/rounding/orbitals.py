"""The master problem with kinetic energy, solved in its dual by a proximal Newton method.

The dual maximises y.b plus the occupied levels of T + v + u - F'y, over potentials u that are
feasible on the pool. Its gradient in u is the orbitals' density and its Hessian is minus their
response, so this is self-consistent KS-SCE with no density mixing. The multipliers of the pool's
inequalities are the plan.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock
from scelab.runtime.work import spend
from scelab.sites.comb import comb
from scelab.sites.constraints import Constraints
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan, energies
from scelab.sites.problems import Quantum
from scelab.sites.rounding.master import Master
from scelab.sites.rounding.quadratic import maximise
from scelab.sites.rounding.repair import repair

EMPTY = 1e-13
"""An orbital with a smaller filling is left out."""
WARMEST = 0.02
"""The smearing starts at this many typical pair costs. It halves whenever a step promises less than
it."""
COLDEST = 1e-8
"""The smearing ends at this many typical pair costs."""
DEGENERATE = 1e-4
"""Levels closer than this share of the smearing respond as one, since their difference quotient is
noise.
"""
LEAST_ROOM = 1e-6
"""An orbital is partly filled if it could both lose and gain this many electrons."""
MOST_FITTED = 12
"""More partly filled orbitals than this are the smearing's doing, and are left as they are."""
DENSITY_FLOOR = 1e-5
"""This share of the even occupation damps the potential on empty sites, where the
response is zero.
"""
POOR = 0.3
"""A step is poor if it gains less than this share of what it promised, as is usual for a trust
region."""
GOOD = 0.7
"""A step is good if it gains more than this share of what it promised."""
STEP_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
"""A poor step is shortened to these shares in turn. Where levels cross, a step overshoots in a few
directions only, and more damping would hold back all the others too."""
STIFFEN = 6
"""After a step that is poor at every length, the damping grows by this factor."""
LEAST_DAMPING = 1e-4
"""After a good step the damping halves, but never below this."""
ACCURACY = 1e-11
"""The quadratic program is solved to this accuracy, which is so the relative noise in a step's
gain.
"""
COLUMNS_PER_SITE = 8
"""The pool is thinned once it has this many configurations for each site."""
NEWTON_STEPS = 8
"""The multipliers of a finished state get at most this many of Newton's steps."""
CONSTRAINT_MISS = 1e-14
"""The steps end once the constraints are missed by less than this. The upper bound pays for what
remains."""
RESPONSE_NANOSECONDS = 0.03
"""Each orbital's response counts as this much work, times the cube of the number of sites."""


@dataclass(frozen=True, eq=False)
class _Point:
    """Dual variables (u, y), with the full spectrum there."""

    variables: Array
    levels: Array
    vectors: Array


class OrbitalMaster(Master):
    """The best orbitals together with the best mixture of the pool that has their occupation."""

    def __init__(self, problem: Quantum, unit: float, guide: Array | None) -> None:
        """Start with an empty pool, and with warm levels in the potential `guide` if
        there is one.
        """
        super().__init__(problem, unit, guide)
        self._energy = problem
        self._kinetic = problem.kinetic
        rows, values = problem.constraints.with_count()
        self._rows = rows[1:]
        self._values = values[1:]
        self._temperature = WARMEST * unit
        self._damping = 1 / unit
        start = np.concatenate([self.potential, np.zeros(len(self._values))])
        self._centre = self._trial = self._at(start)
        self.settled = False

    def _at(self, variables: Array) -> _Point:
        """Return the point with these variables (u, y), by diagonalising T + v + u - F'y.

        T is the kinetic energy. The external potential is v, and y are the multipliers of the
        constraints F n = b.
        """
        sites = self.problem.sites
        field = self._energy.external + variables[:sites] - variables[sites:] @ self._rows
        return _Point(variables, *self._kinetic.levels(field))

    def _fill(self, point: _Point) -> tuple[Array, float]:
        """Return the smeared fillings of a point's levels, and the dual's value there
        in hartree.
        """
        fillings, free_energy = self._kinetic.smeared(point.levels, self._temperature)
        return fillings, free_energy + float(point.variables[self.problem.sites :] @ self._values)

    def _slack(self, point: _Point) -> Array:
        """Return E(s) - sum(u[s]) for each configuration of the pool, at this point."""
        return energies(self.problem.pair_cost, self.pool) - point.variables[self.pool].sum(axis=1)

    def _response(self, point: _Point, fillings: Array) -> Array:
        """Return minus the derivative (L, L) of the density in the potential, at a fixed number of
        electrons.
        """
        vectors = point.vectors
        occupied = fillings > EMPTY
        softness = fillings * (1 - fillings / self._kinetic.capacity) / self._temperature
        response = np.zeros_like(vectors)
        for p in np.flatnonzero(occupied):
            spend(RESPONSE_NANOSECONDS * len(vectors) ** 3)
            spacing = point.levels - point.levels[p]
            apart = np.abs(spacing) > DEGENERATE * self._temperature
            coupling = np.where(
                apart, (fillings[p] - fillings) / np.where(apart, spacing, 1), softness[p]
            )
            products = (
                vectors * vectors[:, p, None] * np.sqrt(np.maximum(coupling, 0) * (2 - occupied))
            )
            response += products @ products.T
        shift = vectors**2 @ (softness * occupied)
        return response - np.outer(shift, shift) / max(float(softness @ occupied), 1e-300)

    def solve(self, clock: Clock) -> bool:
        """Take one damped Newton step, and say whether it was finished.

        The last trial becomes the centre if it is still the better point now that it has been
        priced.
        """
        sites = self.problem.sites
        electrons = self.problem.electrons
        unit = self.unit
        at_trial, at_centre = (
            self._fill(at)[1] + self._slack(at).min() for at in (self._trial, self._centre)
        )
        if at_trial > at_centre - ACCURACY * (abs(at_centre) + unit):
            self._centre = self._trial
        centre = self._centre
        fillings, dual = self._fill(centre)
        density = centre.vectors**2 @ fillings
        self.add(comb(np.minimum(density, 1), electrons, self.order).configurations)
        slack = self._slack(centre)

        response = self._response(centre, fillings)
        coupled = -self._rows @ response
        curvature = np.block([[response, coupled.T], [coupled, -coupled @ self._rows.T]])
        gradient = np.concatenate([density, self._values - self._rows @ density])
        floor = density + DENSITY_FLOOR * electrons / sites
        metric = self._damping * np.concatenate([floor, self._rows**2 @ floor + 1e-12])
        # The step is taken from the centre lowered until it is feasible, which changes no orbital.
        lowered = np.concatenate(
            [np.full(sites, slack.min() / electrons), np.zeros(len(self._values))]
        )
        hessian = (curvature + np.diag(metric)) * unit
        step, weights = maximise(
            gradient, hessian, self.pool, (slack - slack.min()) / unit, ACCURACY, clock
        )
        if clock.expired() or not np.isfinite(step).all():
            return False

        step *= unit
        promised = max(float(gradient @ step - step @ curvature @ step / 2), 0.0)
        noise = ACCURACY * (abs(dual) + unit)
        for length in STEP_LENGTHS:
            self._trial = self._at(centre.variables + lowered + length * step)
            gained = self._fill(self._trial)[1] - dual - slack.min()
            is_poor = gained < POOR * length * promised - noise
            if not is_poor:
                break
        if is_poor:
            self._damping *= STIFFEN
        elif gained > GOOD * promised - noise:
            self._damping = max(self._damping / 2, LEAST_DAMPING / unit)
        self.weights = weights
        self.potential = self._trial.variables[:sites]
        self.value = dual + slack.min() + promised
        coldest = COLDEST * unit
        self.settled = promised < 10 * noise and self._temperature <= coldest
        if length == 1 and promised < self._temperature:
            self._temperature = max(self._temperature / 2, coldest)
        self._drop(self._stale(COLUMNS_PER_SITE * sites))
        return True

    def state(self) -> tuple[Plan, Orbitals | None]:
        """Return orbitals that meet the constraints, and a plan with their occupation."""
        problem = self._energy
        point = self._trial
        for _ in range(NEWTON_STEPS):
            fillings = self._fill(point)[0]
            miss = self._rows @ (point.vectors**2 @ fillings) - self._values
            if np.abs(miss).max(initial=0) < CONSTRAINT_MISS:
                break
            stiffness = self._rows @ self._response(point, fillings) @ self._rows.T
            correction = np.linalg.lstsq(stiffness, miss)[0]
            point = self._at(
                point.variables - np.concatenate([np.zeros(problem.sites), correction])
            )
        fillings = np.where(fillings > EMPTY, fillings, 0)
        fillings *= problem.electrons / fillings.sum()
        occupied = Orbitals(point.vectors[:, fillings > 0], fillings[fillings > 0])
        plan = Plan.of(self.pool, np.where(self.weights > 1e-14, self.weights, 0))
        fitted = _fitted(occupied, plan.occupation(problem.sites), self._kinetic.capacity)
        orbitals = _admissible(fitted, problem.constraints)
        return repair(
            plan, np.minimum(orbitals.occupation, 1), problem.pair_cost, self.order
        ), orbitals

    @property
    def multipliers(self) -> Array:
        """These are the constraints' multipliers at the latest trial."""
        return self._trial.variables[self.problem.sites :] / self._energy.constraints.scales


def _fitted(orbitals: Orbitals, occupation: Array, capacity: int) -> Orbitals:
    """Return the orbitals, with the partly filled ones mixed so that they come nearest to an
    `occupation`.

    Their levels are equal to within the smearing, so any mixture has nearly the same energy in the
    potential. The potential therefore cannot fix the mixture, and the plan has to.
    """
    room = np.minimum(orbitals.fillings, capacity - orbitals.fillings)
    partial = np.flatnonzero(room > LEAST_ROOM)
    count = len(partial)
    if not 2 <= count <= MOST_FITTED:
        return orbitals
    frontier = orbitals.vectors[:, partial]
    scales = np.sqrt(np.outer(room[partial], room[partial]))
    products = (frontier[:, :, None] * frontier[:, None, :] * scales).reshape(len(frontier), -1)
    solution = np.linalg.lstsq(products, occupation - orbitals.occupation, rcond=LEAST_ROOM)[0]
    change = scales * solution.reshape(count, count)
    change -= np.diag(room[partial]) * np.trace(change) / room[partial].sum()
    shares, rotation = np.linalg.eigh(np.diag(orbitals.fillings[partial]) + change)
    if shares[0] <= 0 or shares[-1] > capacity:
        return orbitals
    vectors = orbitals.vectors.copy()
    fillings = orbitals.fillings.copy()
    vectors[:, partial] = frontier @ rotation
    fillings[partial] = shares
    return Orbitals(vectors, fillings)


def _admissible(orbitals: Orbitals, constraints: Constraints) -> Orbitals:
    """Return the orbitals mixed with the least share t of electrons that are pinned to sites.

    The mixture meets the constraints, and leaves no site with more than one electron.
    """
    occupation = orbitals.occupation
    rows, values = constraints.with_count()
    miss = values - rows @ occupation
    size = max(np.abs(miss[1:]).max(initial=0) - 1e-11, occupation.max() - 1)
    if size <= 0:
        return orbitals
    # The variables are the pinned occupation m <= t, and t, in units of the fault's size.
    size = max(size, 1e-11)
    each = sparse.eye_array(len(occupation))
    miss[0] = 0  # The number of electrons is already right, but for rounding.
    shares = -np.concatenate([np.ones(len(occupation)), occupation])[:, None]
    room = np.concatenate([np.zeros(len(occupation)), np.minimum((1 - occupation) / size, 1e6)])
    limits = sparse.hstack([sparse.vstack([each, each]), shares])
    equalities = np.column_stack([rows, miss - values])
    only_the_share = np.append(np.zeros(len(occupation)), 1)
    answer = linprog(only_the_share, A_ub=limits, b_ub=room, A_eq=equalities, b_eq=miss / size)
    if answer.x is None or answer.x[-1] * size > 1:
        return orbitals
    pinned = size * np.maximum(answer.x[:-1], 0)
    share = size * answer.x[-1]
    factor = np.column_stack(
        [
            orbitals.vectors * np.sqrt((1 - share) * orbitals.fillings),
            np.diag(pinned**0.5)[:, pinned > 0],
        ]
    )
    vectors, strengths, _ = np.linalg.svd(factor, full_matrices=False)
    return Orbitals(vectors, strengths**2)
