"""A density, whatever it was read from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.intervals import Interval
from scelab.model.points import describe
from scelab.model.rules import Rule

Function = Callable[[Array], Array]
"""From points (K, d) in bohr to values (K)."""
POINTS_FOR_FULL_EFFORT = 20_000
"""With fewer point masses, their own spacing costs more than a lower effort does."""


@dataclass(frozen=True, eq=False)
class Source:
    """A density that can be evaluated anywhere.

    It is zero outside `counts` (d) equal boxes from `low` to `high`.

    `enclose` bounds it on boxes, given their centres and half sides. Boxes are first halved
    wherever `coarse` says. `integral` is given where it is known.
    """

    function: Function
    low: Array
    high: Array
    counts: Array
    description: Mapping[str, Any]
    arrays: Mapping[str, Array] = field(default_factory=dict)
    enclose: Callable[[Array, Array], Interval] | None = None
    coarse: Callable[[Array, Array], Array] | None = None
    integral: float | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """An input's own `points` (P, d) and `weights` (P).

    On an even grid, the rows of `voxel` (d, d) span each cell.
    """

    points: Array
    weights: Array
    voxel: Array | None = None

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.points),):
            raise InputError(
                f"There are {len(self.points)} points and weights of shape {self.weights.shape}. "
                "Give one weight for each point."
            )
        require_density(self.points, self.weights)

    def occupation(self, electrons: int) -> Array:
        """Return the weights, scaled so that they sum to the number of electrons."""
        relative = self.weights / self.weights.max()
        return relative * (electrons / relative.sum())


@dataclass(frozen=True, eq=False)
class Quadrature:
    """How far a rule may be from its density, in shares of the mass.

    `error` sums the boxes' errors in mass, with all that was left out. The moments that a brick
    cannot match are its `covariances` and `skews` (B), in units of its half widths. `splits` lists
    the boxes that were halved, in order. `rho_4_3` is the integral of that power at unit mass, with
    its error.
    """

    error: float
    covariances: Array
    skews: Array
    splits: Array
    rho_4_3: tuple[float, float]


class WeakLimit(NamedTuple):
    """The exchange energy and the MP2 correlation energy of a Hartree-Fock state."""

    exchange: float
    mp2: float


@dataclass(frozen=True, eq=False)
class Density:
    """`rule` integrates over it.

    Its `source` evaluates it, in the normalisation that gives `integral`.

    The rest is given where the input has it. `atoms` has rows of number, charge, x, y, z.
    `hartree_energy` is exact. For values on a grid, `shortfall` is the share of the electrons that
    their integral misses. `description` and `arrays` are what a run stores, so that `verify` can
    rebuild it.
    """

    rule: Rule = field(repr=False)
    description: Mapping[str, Any] | None = None
    arrays: Mapping[str, Array] = field(default_factory=dict, repr=False)
    source: Source | None = field(default=None, repr=False)
    quadrature: Quadrature | None = field(default=None, repr=False)
    integral: float = 1.0
    electrons: int | None = None
    atoms: Array | None = field(default=None, repr=False)
    hartree_energy: float | None = None
    samples: Samples | None = field(default=None, repr=False)
    shortfall: float | None = None
    notes: tuple[str, ...] = ()
    weak_limit: WeakLimit | None = None

    continuous: ClassVar[bool] = True

    @property
    def dimension(self) -> int:
        """This is the number of coordinates of a point: 1, 2 or 3."""
        return self.rule.dimension

    @property
    def full_effort(self) -> float:
        """This is the highest effort that the default run spends on the density."""
        return 1.0


class PointMasses(Density):
    """Bare points. They are their own quadrature, and sums over them are exact."""

    continuous = False

    @classmethod
    def of(cls, samples: Samples) -> "PointMasses":
        """Return the density that has its whole mass on the points of the `samples`."""
        rule = Rule.of_points(samples.points, samples.weights)
        note = (
            "Warning: the density is known only on its points, and its bracket takes them as exact."
        )
        return cls(
            rule,
            {"kind": "points"},
            integral=float(samples.weights.sum()),
            samples=samples,
            notes=(note,),
        )

    @property
    def full_effort(self) -> float:
        """This is less than one for few points, whose spacing costs more than a lower
        effort does.
        """
        return min(len(self.rule.masses) / POINTS_FOR_FULL_EFFORT, 1.0)


def require_density(points: Array, values: Array) -> None:
    """Refuse values at the points that are negative, not finite, or zero everywhere."""
    for wrong, what in ((~np.isfinite(values), "not finite"), (values < 0, "negative")):
        if wrong.any():
            site = int(np.argmax(wrong))
            raise InputError(
                f"The density is {what} at site {site}, {describe(points[site])}:"
                f" {values[site]:.6g}. Give a density that is finite and at least zero everywhere."
            )
    if not values.any():
        raise InputError(
            "The density is zero everywhere. Check the formula or file, and that the box covers it."
        )
