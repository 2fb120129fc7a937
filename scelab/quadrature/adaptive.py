"""Adaptive quadrature: halve boxes until the mass is found, its error is small, and there are
enough of them.

No symmetry is assumed. Boxes are numbered as they are made, so the list of those that were halved
gives them all.
"""

import numpy as np

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.density import Density, Quadrature, Source, require_density
from scelab.model.points import describe
from scelab.model.rules import LEAST_SHARE, Rule, corners
from scelab.quadrature.cubature import Boxes, measured

BRICKS = {1: 30_000, 2: 80_000, 3: 160_000}
"""About as many as a product plan can tell apart."""
BUDGETS = (1e-6, 1.5), (1e-4, 4.0)
"""While the error in the mass is above the first, boxes are halved up to the second
times BRICKS.
"""
HEAVIEST = 20
"""Times the mean. No brick is heavier, even where a jump has used up the boxes."""
MOST_ERROR = 0.5
"""Of the mass. With more, nothing can be bounded."""
FOUND_ERROR = 0.05
"""With a larger error than this, mass may still be hidden, so no box is halved only for being
heavy.
"""
GROWTH = 0.28
"""A round adds about this share of new boxes, where the mass is greatest."""
ERROR_SHARE = 0.7
"""A round also halves the worst boxes, which together hold this share of the error."""
SUSPECT = 1e3
"""A box is searched if it could hide this many times the mass found so far.

That may be a peak, a pole, or only the pessimism of intervals, which no halving cures.
"""
SEARCHED_AT_ONCE = 4000
MOST_SEARCHED = 200_000
FINEST = 2.0**-44
"""No box is halved below this share of its distance from the origin, where rounding would move its
nodes."""
FINEST_AT_ORIGIN = 2.0**-90
"""No box is halved below this many bohr, even at the origin."""
OUTERMOST = 2.0**90
"""Bohr.

Mass beyond this is counted ten times as error, for the tail that lies outside every box.
"""
TAIL_SHARE = 1e-9
"""This share of the mass is left out if it lies far enough away. No method could resolve both it
and the rest."""
TAIL_RADII = 1e3
"""The tail is far enough away to be left out beyond this many median radii."""
MOST_ROUNDS = 1000


def integrate(source: Source, fineness: float = 1.0) -> Density:
    mesh = _Mesh(source)
    wanted = fineness * BRICKS[len(source.low)]
    for _ in range(MOST_ROUNDS):
        if not len(chosen := mesh.to_halve(wanted)):
            break
        mesh.halve(chosen)
    boxes = mesh.boxes
    errors = mesh.errors()
    require_density(boxes.centres, boxes.masses)
    total = float(boxes.masses.sum())
    distances = np.abs(boxes.centres).max(axis=1)
    outermost = float(boxes.masses[distances > OUTERMOST].sum())
    if outermost > 1e-6 * total:
        raise InputError(
            f"The density has not died away {OUTERMOST:.0e} bohr from the origin, so it does not"
            " integrate. Give one that decays faster, or confine it with `grid`."
        )
    kept = _kept(boxes)
    missing = 0.0 if source.integral is None else abs(source.integral - total)
    error = (errors.sum() + boxes.masses[~kept].sum() + 10 * outermost + missing) / total
    worst = describe(boxes.centres[np.argmax(errors)])
    if not error < MOST_ERROR:
        raise InputError(
            f"The density does not integrate, or has a feature too sharp to resolve, near {worst}. "
            "Soften the pole or widen the feature there."
        )
    notes = []
    if error > BUDGETS[-1][0]:
        notes.append(
            f"Warning: the density's mass is known only to {error:.1g} of it, and the bracket is"
            f" wider for that. It has a jump, a pole or a sharp feature, as near {worst}."
        )
    if (unbounded := mesh.suspect() & mesh.divisible()).any():
        nearest = describe(boxes.centres[unbounded][np.argmin(distances[unbounded])])
        notes.append(
            f"Warning: intervals cannot bound the density near {nearest} and beyond. It was only"
            " sampled there."
        )
    power, doubt = boxes.rho_4_3.sum(axis=0) / total / np.cbrt(total)
    boxes = boxes.where(kept)
    splits = np.concatenate(mesh.splits)
    rule = Rule.of(
        boxes.centres + boxes.halves * boxes.means,
        boxes.halves * np.sqrt(3 * boxes.variances),
        boxes.masses,
    )
    rho_4_3 = float(power), float(doubt + 4 / 3 * power * error / (1 - error))
    quadrature = Quadrature(
        float(error / (1 - error)), boxes.covariances, boxes.skews, splits, rho_4_3
    )
    arrays = {
        **source.arrays,
        "corners": np.array([source.low, source.high]),
        "counts": source.counts,
        "splits": splits,
    }
    return Density(rule, source.description, arrays, source, quadrature, total, notes=tuple(notes))


def _kept(boxes: Boxes) -> Array:
    """The boxes that become bricks."""
    shares = boxes.masses / boxes.masses.sum()
    heaviest = boxes.centres[np.argmax(boxes.masses)]
    distances = np.abs(boxes.centres - heaviest).max(axis=1)
    median, tail = np.quantile(
        distances, [0.5, 1 - TAIL_SHARE], weights=shares, method="inverted_cdf"
    )
    return (shares > 2 * LEAST_SHARE) & (distances <= max(tail, TAIL_RADII * median))


class _Mesh:
    """The boxes that have not been halved."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.splits = [np.zeros(0, np.int32)]
        self.searched = 0
        sides = (source.high - source.low) / source.counts
        centres = (
            source.low + (np.indices(tuple(source.counts)).reshape(len(sides), -1).T + 0.5) * sides
        )
        self.count = len(centres)
        first = []
        numbers = np.arange(len(centres))
        halves = np.tile(sides / 2, (len(centres), 1))
        while len(numbers):
            coarse = (
                source.coarse(centres, halves) if source.coarse else np.zeros(len(numbers), bool)
            )
            first.append((numbers[~coarse], centres[~coarse], halves[~coarse]))
            numbers, centres, halves = self._children(
                numbers[coarse], centres[coarse], halves[coarse]
            )
        self.boxes = measured(source, *map(np.concatenate, zip(*first, strict=True)))

    def _children(
        self, numbers: Array, centres: Array, halves: Array
    ) -> tuple[Array, Array, Array]:
        signs = 2 * corners(centres.shape[1]) - 1
        places = (centres[:, None] + signs * halves[:, None] / 2).reshape(-1, centres.shape[1])
        self.splits.append(numbers.astype(np.int32))
        self.count += len(places)
        return (
            np.arange(self.count - len(places), self.count),
            places,
            np.repeat(halves / 2, len(signs), axis=0),
        )

    def halve(self, chosen: Array) -> None:
        """A box in which there is nothing, and can be nothing, is forgotten."""
        boxes = self.boxes
        children = measured(self.source, *self._children(*(column[chosen] for column in boxes[:3])))
        stays = (boxes.masses > 0) | (boxes.errors > 0)
        stays[chosen] = False
        self.boxes = Boxes(*map(np.concatenate, zip(boxes.where(stays), children, strict=True)))

    def suspect(self) -> Array:
        return ~(self.boxes.unseen <= SUSPECT * self.boxes.masses.sum())

    def divisible(self) -> Array:
        return self.boxes.halves[:, 0] > np.maximum(
            FINEST * np.abs(self.boxes.centres).max(axis=1), FINEST_AT_ORIGIN
        )

    def errors(self) -> Array:
        return np.where(self.suspect(), self.boxes.sampled_errors, self.boxes.errors)

    def to_halve(self, wanted: float) -> Array:
        """First the suspects, nearest first.

        Then the boxes of most error, and those too heavy or steep for a brick.
        """
        boxes = self.boxes
        divisible = self.divisible()
        dimension = len(self.source.low)
        if self.searched < MOST_SEARCHED and len(
            suspects := np.flatnonzero(self.suspect() & divisible)
        ):
            chosen = suspects[
                _largest(-np.abs(boxes.centres[suspects]).max(axis=1), SEARCHED_AT_ONCE)
            ]
            self.searched += len(chosen) << dimension
            return chosen
        if not (total := boxes.masses.sum()):
            return np.zeros(0, int)
        shares = boxes.masses / total
        errors = np.where(divisible, self.errors(), 0) / total
        bricks = int(np.count_nonzero(shares > LEAST_SHARE))
        chosen = np.zeros(0, int)
        most = int(1 + GROWTH * max(bricks, wanted / 10) / (2**dimension - 1))
        spent = np.count_nonzero(shares + errors > LEAST_SHARE) / wanted
        if any(errors.sum() > error and spent < budget for error, budget in BUDGETS):
            chosen = _largest(errors, most)
            chosen = chosen[
                : 1 + np.searchsorted(np.cumsum(errors[chosen]), ERROR_SHARE * errors.sum())
            ]
        if errors.sum() > FOUND_ERROR and len(chosen):
            return chosen
        chosen = np.union1d(chosen, np.flatnonzero(divisible & (shares > HEAVIEST / wanted)))
        if bricks < wanted:
            steepness = 2 * np.abs(boxes.means).sum(axis=1) * 3**0.5
            coarseness = divisible * shares * (steepness + 2 * shares ** (1 / dimension)) ** 3
            heavy = _largest(coarseness, min(most, 1 + bricks // 2**dimension))
            chosen = np.union1d(chosen, heavy[coarseness[heavy] > 0])
        return chosen


def _largest(values: Array, count: int) -> Array:
    """The places of up to `count` values, from the largest down."""
    some = (
        np.argpartition(-values, count)[:count] if count < len(values) else np.arange(len(values))
    )
    return some[np.argsort(-values[some], kind="stable")]
