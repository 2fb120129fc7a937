"""SDP-Coulomb with triangle cuts, for classical electrons that fill a good share of the sites.

In spins s = 2 x - 1, with one more that is always up, three spins never sum to zero under any
signs. That gives 1 + e_ab s_a s_b + e_ac s_a s_c + e_bc s_b s_c >= 0, with e the products of the
signs. Violated cuts are added round by round to an augmented Lagrangian on Z = mean of s s', whose
dual is smooth.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import Bounds, minimize

from scelab.model.arrays import Array
from scelab.runtime.clock import Clock, checkpoint
from scelab.runtime.work import spend
from scelab.sites.certificates import CutCertificate, PairCertificate, cut_couplings
from scelab.sites.problems import Problem

MOST_ROUNDS = 400
"""Cuts are added in at most this many rounds."""
EVALUATIONS = 120
"""Each round gets this many evaluations of the dual."""
ADDED_PER_SITE = 8
"""A round looks for this many new cuts for each site."""
FIRST_STEP = 0.05
"""The proximal term starts with this weight, in typical pair costs."""
LAST_STEP = 1e-3
"""The weight of the proximal term never falls below this."""
STEP_RATE = 0.85
"""Each round multiplies the weight of the proximal term by this."""
CALL_NANOSECONDS = 3e5
"""Each evaluation counts as this much work, whatever its size."""
ENTRY_NANOSECONDS = 150
"""An evaluation adds this much work for each pair of sites."""


def _violated(moments: Array, count: int) -> Array:
    """Return about `count` of the cuts that the `moments` Z violate most.

    Each is a row of three signed spin numbers, which count from 1. Each pair of spins gives only
    its worst cut.
    """
    found = []
    values = []
    for a in range(len(moments) - 1):
        checkpoint()
        for sign in (1, -1):
            rest = moments[a] + sign * moments[a + 1 :]
            rest[:, a] = rest[np.arange(len(rest)), np.arange(a + 1, len(moments))] = 0
            third = np.argmax(np.abs(rest), axis=1)
            along = rest[np.arange(len(rest)), third]
            values.append(1 + sign * moments[a, a + 1 :] - np.abs(along))
            seconds = sign * np.arange(a + 2, len(moments) + 1)
            found.append(
                np.column_stack(
                    [np.full(len(rest), a + 1), seconds, np.where(along > 0, -1, 1) * (third + 1)]
                )
            )
    slack = np.concatenate(values)
    worst = np.argsort(slack)[: 3 * count]
    cuts = np.vstack(found)[worst[slack[worst] < -1e-3]]
    cuts = np.take_along_axis(cuts, np.argsort(np.abs(cuts), axis=1), axis=1)
    return cuts * np.sign(cuts[:, :1])


class _Dual:
    """The augmented Lagrangian on Z, with energies in units of a typical pair cost.

    There is a multiplier for each diagonal entry of Z, and then one for each cut.
    """

    def __init__(self, problem: Problem, unit: float) -> None:
        """Write the problem's energy in spins, and start with no cuts and uncorrelated moments."""
        self.sites = problem.sites
        self.spins = problem.sites + 1
        cost = problem.pair_cost
        external = problem.site_energies
        energy = np.pad(cost / 8, (1, 0))
        energy[0, 1:] = energy[1:, 0] = cost.sum(axis=1) / 8 + external / 4
        self.energy = energy / unit
        self.constant = cost.sum() / 8 + external.sum() / 2
        # Every configuration is orthogonal to one vector, which says that there are N electrons.
        count = np.append(self.sites - 2.0 * problem.electrons, np.ones(self.sites))
        self.face = np.linalg.qr(count[:, None], "complete")[0][:, 1:]
        self.moments = np.eye(self.spins)
        self.cuts = np.zeros((0, 3), np.int64)
        self.multipliers = np.zeros(self.spins)

    def slack(self, multipliers: Array) -> Array:
        """Return the energy's matrix less what these multipliers take from it."""
        couplings = cut_couplings(self.cuts, multipliers[self.spins :], self.sites)
        return self.energy - np.diag(multipliers[: self.spins]) - couplings / 2

    def _next_moments(self, multipliers: Array, step: float) -> Array:
        """Return the proximal step from Z, which is projected onto the semidefinite face.

        Z is the matrix of the spins' second moments.
        """
        moved = self.moments - self.slack(multipliers) / step
        strengths, axes = np.linalg.eigh(self.face.T @ moved @ self.face)
        factor = self.face @ (axes[:, strengths > 0] * np.sqrt(strengths[strengths > 0]))
        return factor @ factor.T

    def _evaluate(self, scaled: Array, step: float) -> tuple[float, Array]:
        """Return the negative dual and its gradient, at multipliers of `step` times `scaled`."""
        checkpoint()
        spend(CALL_NANOSECONDS + ENTRY_NANOSECONDS * self.sites**2)
        trial = self._next_moments(step * scaled, step)
        spins = np.abs(self.cuts) - 1
        signs = np.sign(self.cuts)
        surplus = 1 + sum(
            signs[:, a] * signs[:, b] * trial[spins[:, a], spins[:, b]]
            for a, b in ((0, 1), (0, 2), (1, 2))
        )
        value = np.vdot(trial, trial) / 2 - scaled[: self.spins].sum() + scaled[self.spins :].sum()
        return float(value), np.append(trial.diagonal() - 1, surplus)

    def improve(self, step: float) -> None:
        """Take one round with this proximal weight, and drop the cuts that it leaves unused."""
        floors = Bounds(np.append(np.full(self.spins, -np.inf), np.zeros(len(self.cuts))))
        options = {
            "maxfun": EVALUATIONS,
            "maxiter": EVALUATIONS,
            "maxcor": 6,
            "ftol": 0,
            "gtol": 1e-4,
        }
        found = minimize(
            self._evaluate,
            self.multipliers / step,
            args=(step,),
            method="L-BFGS-B",
            jac=True,
            bounds=floors,
            options=options,
        )
        multipliers = step * found.x
        self.moments = self._next_moments(multipliers, step)
        used = multipliers[self.spins :] > 0
        self.cuts = self.cuts[used]
        self.multipliers = np.append(multipliers[: self.spins], multipliers[self.spins :][used])

    def add_violated_cuts(self) -> None:
        """Add the cuts that Z violates most, each with a multiplier of zero.

        Z is the matrix of the spins' second moments.
        """
        known = set(map(tuple, self.cuts.tolist()))
        violated = _violated(self.moments, ADDED_PER_SITE * self.sites)
        new = [cut for cut in dict.fromkeys(map(tuple, violated.tolist())) if cut not in known]
        self.cuts = np.vstack([self.cuts, np.reshape(new, (-1, 3))]).astype(np.int64)
        self.multipliers = np.append(self.multipliers, np.zeros(len(new)))


def solve_with_cuts(
    problem: Problem, unit: float, clock: Clock
) -> Iterator[tuple[CutCertificate, Array, Array]]:
    """Yield after each round a certificate, the potential that it proves, and the moments Z.

    `unit` is the typical cost of a pair, in hartree.
    """
    electrons = problem.electrons
    dual = _Dual(problem, unit)
    for done in range(MOST_ROUNDS):
        dual.improve(step=max(FIRST_STEP * STEP_RATE**done, LAST_STEP))
        of_diagonal, of_cuts = np.split(dual.multipliers, [dual.spins])
        levels, axes = np.linalg.eigh(dual.face.T @ dual.slack(dual.multipliers) @ dual.face)
        bound = dual.constant + unit * (of_diagonal.sum() - of_cuts.sum() + dual.spins * levels[0])
        root = dual.face @ axes * np.sqrt(unit * (levels - levels[0]))
        vectors = 2 * root[1:] + (root[0] - root[1:].sum(axis=0)) / electrons
        guess = bound / electrons - problem.site_energies
        certificate, potential = _certified(problem, dual.cuts, unit * of_cuts, vectors, guess)
        yield certificate, potential, dual.moments
        if clock.expired():
            return
        dual.add_violated_cuts()


def _certified(
    problem: Problem, cuts: Array, strengths: Array, vectors: Array, guess: Array
) -> tuple[CutCertificate, Array]:
    """Return the certificate for cuts with these `strengths`, and the potential that it proves.

    The cuts are never negative, so they may be taken from the energy. A pair certificate, fitted
    from the `vectors` and the `guess` at the potential, covers the rest.
    """
    couplings = cut_couplings(cuts, strengths, problem.sites)
    electrons = problem.electrons
    among = couplings[1:, 1:]
    moved = (
        2 * couplings[0, 1:]
        - 2 * among.sum(axis=1)
        + (strengths.sum() - couplings[0].sum() + among.sum() / 2) / electrons
    )
    rest = PairCertificate.fit(
        problem.pair_cost - 4 * among, electrons, vectors, guess + moved, np.ones(problem.sites)
    )
    margin = 1e-10 * strengths.sum() + 1e-11 * electrons * float(np.abs(problem.pair_cost).max())
    certificate = CutCertificate(rest.vectors, rest.offsets, cuts, strengths)
    return certificate, rest.potential(electrons) - moved - margin
