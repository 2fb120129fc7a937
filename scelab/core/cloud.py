"""A density before coarsening."""

from dataclasses import dataclass, field

import numpy as np

from scelab.core.arrays import Array
from scelab.core.points import describe
from scelab.core.rules import Rule, Rules
from scelab.errors import InputError


@dataclass(frozen=True, eq=False)
class Cloud:
    """`points` (P, d) with `weights` (P). If `voxel` (d, d) is given, each weight fills the cell that its rows span.

    `rules` stand for the continuous density behind the points. `atoms` has rows of number, charge, x, y, z.
    `hartree_energy` is given where it is known exactly. For values on a grid, `shortfall` is the share of the
    electrons that their integral misses.
    """

    points: Array
    weights: Array
    voxel: Array | None = None
    rules: Rules | None = field(default=None, repr=False)
    atoms: Array | None = None
    hartree_energy: float | None = None
    shortfall: float | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.points),):
            raise InputError(
                f"There are {len(self.points)} points and weights of shape {self.weights.shape}. "
                "Give one weight for each point."
            )
        require_density(self.points, self.weights)

    def require_rules(self) -> Rules:
        """Without a continuous density, the points are their own rule, and there is no second one."""
        if self.rules:
            return self.rules
        rule = Rule.of_points(self.points, self.weights)
        return rule, rule

    def occupation(self, electrons: int) -> Array:
        """The weights, scaled to sum to N."""
        relative = self.weights / self.weights.max()
        return relative * (electrons / relative.sum())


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
