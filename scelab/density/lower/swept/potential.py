"""A potential that is feasible everywhere because swept charges repel less than points do.

Let D be the Coulomb energy between two charges, and eta any charge. A charge mu_x is swept from x
if its potential is nowhere above 1/|z - x|. Then D(mu_x, mu_y) <= 1/|x - y|, and D is positive
definite. So there is no pair to check in

    u(x) = D(mu_x, eta) - D(mu_x, mu_x) / 2 - D(eta, eta) / (2 N).

Here eta is a sum of Plummer spheres, and `spheres.sweep` finds each mu_x. The best eta is the mean
of the mu_x over the density, so the two are improved in turn. The loss for each electron does not
grow with the molecule.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from scelab.charges.plummer import Plummers
from scelab.density.bracket import ROUGH_EFFORT, DensityBracket, Potential
from scelab.density.lower.swept.spheres import GROUP, sweep
from scelab.model.arrays import Array, squared_norms
from scelab.model.costs import Cost
from scelab.model.rules import Rule
from scelab.quadrature.cells import cut
from scelab.quadrature.octants import adaptive_means, light_nodes
from scelab.runtime.clock import Clock
from scelab.runtime.threads import in_parallel, row_blocks

TYPICAL_ELECTRONS = 100
"""The constants below are for this many electrons at full effort."""
SIZE_POWER = 0.6
"""Fewer electrons are each treated more finely, by this power of their number."""
GROUPS = 2
"""For each electron. Twice as many gain 0.02% of W_inf, and half as many lose up to 0.2%."""
WIDTH = 1.4
"""Of each Plummer sphere, in spacings."""
STEP = 0.03
"""The spheres of a swept charge are this far apart in log L, which loses 0.03% of W_inf."""
TRAINING_STEP = 0.12
"""In training the spheres are this far apart in log L. The charge eta does not feel the
difference."""
TOLERANCE = 4e-4
"""One box of the integral may be off by this share of an electron's energy with its hole."""
TOLERANCE_POWER = 0.65
"""The tolerance falls by this power of the effort, so that the integral's margin keeps pace with
the other losses."""
HEAVIEST_BOX = 0.5
"""A box of the integral holds at most this many electrons."""
HEAVIEST_LATE_BOX = 4.0
"""A first bound on many electrons that is already late has boxes of this many, and a wider
margin."""
BOXES_PER_GROUP = 10
"""For training.

Each has eight nodes, and on average a third of the greatest mass. With a quarter as many the
charges fit the nodes and not the density, which loses 0.2% of W_inf.
"""
ROUNDS = 4
MOMENTUM = 0.3
FEW_ELECTRONS = 4
"""With at most this many electrons the mesh is tighter, so swept charges are only a quick first
bound."""
QUICK_EFFORT = 0.1
"""That quick first bound is tried up to this effort."""
MOST_FINENESS = 200
"""Off-centre spheres have then nothing left to give."""


def _fineness(bracket: DensityBracket, effort: float) -> float:
    return effort * (TYPICAL_ELECTRONS / bracket.electrons) ** SIZE_POWER


@dataclass(frozen=True, eq=False)
class SweptPotential(Potential):
    """`plummers` (5, K) has the rows x, y, z, width and charge.

    One electron lies within `holes` (K / 16) of a group.

    `step` is that of `sweep`, and `tolerance` that of the integral.
    """

    plummers: Array
    holes: Array
    step: float
    tolerance: float
    electrons: int
    heaviest: float = HEAVIEST_BOX
    """No box of the integral holds more electrons than this."""

    proof = "swept"
    title = "swept charges"
    description = "a potential from swept charges"
    slow = True

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        outdone = bracket.guess or (bracket.electrons <= FEW_ELECTRONS and effort > QUICK_EFFORT)
        return bracket.obeys_newton and not outdone and _fineness(bracket, effort) <= MOST_FINENESS

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> float:
        fineness = _fineness(bracket, effort)
        rule = bracket.density.rule
        electrons = bracket.electrons
        training = Training.of(rule, electrons, fineness)
        nodes, shares = light_nodes(
            rule, 1 / (BOXES_PER_GROUP * min(fineness, 1) ** 0.2 * len(training.start.holes))
        )
        rounds = max(2, round(ROUNDS * fineness**0.15))
        potential = training.trained(
            training.start, nodes, electrons * shares, rounds, clock.share(0.4)
        )
        if not bracket.density.continuous:
            return bracket.offer_potential(potential)
        rough = potential.tolerance * max(effort / ROUGH_EFFORT, 1) ** TOLERANCE_POWER
        if electrons > TYPICAL_ELECTRONS and bracket.lower is None and clock.expired():
            potential = replace(potential, heaviest=HEAVIEST_LATE_BOX)
        on_boxes, met = adaptive_means(
            potential, rule, potential.heaviest / electrons, potential.tolerance, rough, clock
        )
        return bracket.offer_potential(replace(potential, tolerance=met), on_boxes)

    @cached_property
    def _groups(self) -> Array:
        """Each as one Plummer sphere, and the radius of its hole."""
        centres, widths, charges = np.split(self.plummers.T.reshape(-1, GROUP, 5), [3, 4], axis=2)
        middles = centres.mean(axis=1)
        sizes = np.sqrt(
            (((centres - middles[:, None]) ** 2).sum(axis=2) / 1.5 + widths[..., 0] ** 2).mean(
                axis=1
            )
        )
        return np.array([*middles.T, sizes, charges.sum(axis=(1, 2)), self.holes])

    @cached_property
    def _constant(self) -> float:
        return (
            Plummers(self.plummers[:3].T, self.plummers[3]).energy(self.plummers[4])
            / self.electrons
        )

    def swept(self, points: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """u but for its constant, and the potential on each Plummer sphere of the mu_x with these
        `weights`.
        """
        values = np.empty(len(points))
        points = np.ascontiguousarray(points)
        groups = self._groups

        def block(rows: slice) -> Array:
            pull = np.zeros(0 if weights is None else self.plummers.shape[1])
            given = pull if weights is None else weights[rows]
            sweep(points[rows], given, self.plummers, groups, self.step, values[rows], pull)
            return pull

        return values, np.sum(in_parallel(block, row_blocks(len(points), 512)), axis=0)

    def __call__(self, points: Array) -> Array:
        return self.swept(points)[0] - self._constant

    def arrays(self) -> dict[str, Array]:
        return {
            name: np.asarray(getattr(self, name))
            for name in ("plummers", "holes", "step", "tolerance", "heaviest")
        }

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> "SweptPotential":
        plummers = np.ascontiguousarray(arrays["plummers"], float)
        heaviest = float(arrays.get("heaviest", HEAVIEST_BOX))
        return cls(
            plummers,
            arrays["holes"],
            float(arrays["step"]),
            float(arrays["tolerance"]),
            electrons,
            heaviest,
        )


@dataclass(frozen=True, eq=False)
class Training:
    """The Plummer spheres for a density. At the `start` they all have the same charge."""

    basis: Plummers
    start: SweptPotential

    @classmethod
    def of(cls, rule: Rule, electrons: int, fineness: float) -> "Training":
        groups = electrons * max(round(GROUPS * fineness**0.35), 1)
        centres = cut(rule, groups, GROUP.bit_length() - 1).means
        tree = KDTree(centres)
        middles = centres.reshape(groups, GROUP, 3).mean(axis=1)
        holes = tree.query(middles, [len(centres) // electrons])[0][:, 0]
        least = 1e-4 * max(
            float(np.median(holes)), float(np.sqrt(squared_norms(rule.halves)).min())
        )
        widths = np.maximum(WIDTH * tree.query(centres, 7)[0][:, 1:].mean(axis=1), least)
        plummers = np.array([*centres.T, widths, np.full(len(widths), electrons / len(widths))])
        holes = holes + least
        step = STEP * fineness**-0.25
        hole_energy = float(np.mean(1 / holes))
        tolerance = TOLERANCE * fineness**-TOLERANCE_POWER * hole_energy / electrons
        return cls(
            Plummers(centres, widths), SweptPotential(plummers, holes, step, tolerance, electrons)
        )

    def trained(
        self, earlier: SweptPotential, nodes: Array, weights: Array, rounds: int, clock: Clock
    ) -> SweptPotential:
        """For the density with these `weights`, in electrons, at the `nodes`."""
        charges = settled = earlier.plummers[4]
        for done in range(rounds):
            trial = replace(
                earlier, plummers=np.vstack([earlier.plummers[:4], charges]), step=TRAINING_STEP
            )
            best = self.basis.fitted(trial.swept(nodes, weights)[1], charges)
            charges = best + MOMENTUM * (done > 0) * (best - settled)
            settled = best
            if done + 1 < rounds and clock.expired():
                break
        return replace(earlier, plummers=np.vstack([earlier.plummers[:4], settled]))
