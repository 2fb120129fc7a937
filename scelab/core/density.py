"""A density, whatever it was read from."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from scelab.core.arrays import Array
from scelab.core.points import describe
from scelab.core.rules import Rule, Rules
from scelab.errors import InputError

Function = Callable[[Array], Array]
"""From points (K, d) in bohr to values (K)."""
POINTS_FOR_FULL_EFFORT = 20_000
"""With fewer point masses, their own spacing costs more than a lower effort does."""


@dataclass(frozen=True, eq=False)
class Samples:
    """An input's own `points` (P, d) and `weights` (P). On an even grid, the rows of `voxel` (d, d) span each cell."""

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
        """The weights, scaled to sum to N."""
        relative = self.weights / self.weights.max()
        return relative * (electrons / relative.sum())


@dataclass(frozen=True, eq=False)
class Density:
    """`function` evaluates it, in the normalisation that gives `integral`, and `rules` integrate over it.

    The rest is given where the input has it. `atoms` has rows of number, charge, x, y, z. `hartree_energy` is exact.
    For values on a grid, `shortfall` is the share of the electrons that their integral misses.
    """

    rules: Rules = field(repr=False)
    function: Function | None = field(default=None, repr=False)
    integral: float = 1.0
    electrons: int | None = None
    atoms: Array | None = field(default=None, repr=False)
    hartree_energy: float | None = None
    samples: Samples | None = field(default=None, repr=False)
    shortfall: float | None = None
    notes: tuple[str, ...] = ()

    continuous: ClassVar[bool] = True

    @property
    def dimension(self) -> int:
        return self.rules[0].dimension

    @property
    def full_effort(self) -> float:
        return 1.0


class PointMasses(Density):
    """Bare points. They are their own quadrature, and sums over them are exact."""

    continuous = False

    @classmethod
    def of(cls, samples: Samples) -> "PointMasses":
        rule = Rule.of_points(samples.points, samples.weights)
        note = "Warning: the density is known only on its points, and its bracket takes them as exact."
        return cls((rule, rule), integral=float(samples.weights.sum()), samples=samples, notes=(note,))

    @property
    def full_effort(self) -> float:
        return min(len(self.rules[0].masses) / POINTS_FOR_FULL_EFFORT, 1.0)


def require_density(points: Array, values: Array) -> None:
    for wrong, what in ((~np.isfinite(values), "not finite"), (values < 0, "negative")):
        if wrong.any():
            site = int(np.argmax(wrong))
            raise InputError(
                f"The density is {what} at site {site}, {describe(points[site])}: {values[site]:.6g}. "
                "Give a density that is finite and at least zero everywhere."
            )
    if not values.any():
        raise InputError("The density is zero everywhere. Check the formula or file, and that the box covers it.")


def checked_function(function: Callable[[Array], Any]) -> Function:
    """A user's function, which need not be safe to call from several threads."""
    lock = threading.Lock()

    def checked(points: Array) -> Array:
        with lock:
            values = np.asarray(function(points.copy()))
        if values.dtype.kind not in "fiub" or values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"For points of shape {points.shape}, the density's function gave {values.dtype} of shape "
                f"{values.shape}. Return one real number for each row."
            )
        return values.ravel().astype(float)

    return checked
