"""A density before coarsening."""

from dataclasses import dataclass

import numpy as np

from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.sites import describe


@dataclass(frozen=True, eq=False)
class Cloud:
    """`points` (P, d) with `weights` (P). If `voxel` (d, d) is given, each weight fills the cell that its rows span."""

    points: Array
    weights: Array
    voxel: Array | None = None

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.points),):
            raise InputError(
                f"There are {len(self.points)} points and weights of shape {self.weights.shape}. "
                "Give one weight for each point."
            )
        for wrong, what in ((~np.isfinite(self.weights), "not finite"), (self.weights < 0, "negative")):
            if wrong.any():
                site = int(np.argmax(wrong))
                raise InputError(
                    f"The density is {what} at site {site}, {describe(self.points[site])}: {self.weights[site]:.6g}. "
                    "Give a density that is finite and at least zero everywhere."
                )
        if not self.weights.any():
            raise InputError("The density is zero everywhere. Check the formula or file, and that the box covers it.")

    def occupation(self, electrons: int) -> Array:
        """The weights, scaled to sum to N."""
        relative = self.weights / self.weights.max()
        return relative * (electrons / relative.sum())
