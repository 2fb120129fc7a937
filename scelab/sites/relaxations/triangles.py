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
EVALUATIONS = 120
ADDED_PER_SITE = 8
FIRST_STEP = 0.05
"""The proximal term starts with this weight, in typical pair costs."""
LAST_STEP = 1e-3
"""The weight of the proximal term never falls below this."""
STEP_RATE = 0.85
"""Each round multiplies the weight of the proximal term by this."""
CALL_NANOSECONDS = 3e5
ENTRY_NANOSECONDS = 150


def _violated(moments: Array, count: int) -> Array:
    """Up to `count` cuts, as rows of signed spin numbers from 1.

    Each pair of spins gives only its worst.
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


def solve_with_cuts(
    problem: Problem, unit: float, clock: Clock
) -> Iterator[tuple[CutCertificate, Array, Array]]:
    """After each round: a certificate, its potential, and Z."""
    sites = problem.sites
    electrons = problem.electrons
    cost = problem.pair_cost
    external = problem.site_energies
    energy = np.pad(cost / 8, (1, 0))
    energy[0, 1:] = energy[1:, 0] = cost.sum(axis=1) / 8 + external / 4
    constant = cost.sum() / 8 + external.sum() / 2
    energy = energy / unit
    # Every configuration is orthogonal to one vector, which says that there are N electrons.
    face = np.linalg.qr(np.append(sites - 2.0 * electrons, np.ones(sites))[:, None], "complete")[0][
        :, 1:
    ]
    moments = np.eye(sites + 1)
    cuts = np.zeros((0, 3), np.int64)
    duals = np.zeros(sites + 1)

    def slack(duals: Array) -> Array:
        return (
            energy
            - np.diag(duals[: sites + 1])
            - cut_couplings(cuts, duals[sites + 1 :], sites) / 2
        )

    def next_moments(duals: Array, step: float) -> Array:
        strengths, axes = np.linalg.eigh(face.T @ (moments - slack(duals) / step) @ face)
        factor = face @ (axes[:, strengths > 0] * np.sqrt(strengths[strengths > 0]))
        return factor @ factor.T

    def evaluate(scaled: Array, step: float) -> tuple[float, Array]:
        checkpoint()
        spend(CALL_NANOSECONDS + ENTRY_NANOSECONDS * sites**2)
        trial = next_moments(step * scaled, step)
        spins = np.abs(cuts) - 1
        signs = np.sign(cuts)
        surplus = 1 + sum(
            signs[:, a] * signs[:, b] * trial[spins[:, a], spins[:, b]]
            for a, b in ((0, 1), (0, 2), (1, 2))
        )
        value = np.vdot(trial, trial) / 2 - scaled[: sites + 1].sum() + scaled[sites + 1 :].sum()
        return float(value), np.append(trial.diagonal() - 1, surplus)

    for done in range(MOST_ROUNDS):
        step = max(FIRST_STEP * STEP_RATE**done, LAST_STEP)
        floors = Bounds(np.append(np.full(sites + 1, -np.inf), np.zeros(len(cuts))))
        options = {
            "maxfun": EVALUATIONS,
            "maxiter": EVALUATIONS,
            "maxcor": 6,
            "ftol": 0,
            "gtol": 1e-4,
        }
        duals = (
            step
            * minimize(
                evaluate, duals / step, (step,), "L-BFGS-B", True, bounds=floors, options=options
            ).x
        )
        moments = next_moments(duals, step)
        used = duals[sites + 1 :] > 0
        cuts = cuts[used]
        duals = np.append(duals[: sites + 1], duals[sites + 1 :][used])
        strengths, axes = np.linalg.eigh(face.T @ slack(duals) @ face)
        bound = constant + unit * (
            duals[: sites + 1].sum() - duals[sites + 1 :].sum() + (sites + 1) * strengths[0]
        )
        root = face @ axes * np.sqrt(unit * (strengths - strengths[0]))
        vectors = 2 * root[1:] + (root[0] - root[1:].sum(axis=0)) / electrons
        yield (
            *_certified(
                problem, cuts, unit * duals[sites + 1 :], vectors, bound / electrons - external
            ),
            moments,
        )
        if clock.expired():
            return
        known = set(map(tuple, cuts.tolist()))
        new = [
            cut
            for cut in dict.fromkeys(
                map(tuple, _violated(moments, ADDED_PER_SITE * sites).tolist())
            )
            if cut not in known
        ]
        cuts = np.vstack([cuts, np.reshape(new, (-1, 3))]).astype(np.int64)
        duals = np.append(duals, np.zeros(len(new)))


def _certified(
    problem: Problem, cuts: Array, strengths: Array, vectors: Array, guess: Array
) -> tuple[CutCertificate, Array]:
    """The cuts are never negative, so they may be taken from the energy.

    A pair certificate covers the rest.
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
    return CutCertificate(rest.vectors, rest.offsets, cuts, strengths), rest.potential(
        electrons
    ) - moved - margin
