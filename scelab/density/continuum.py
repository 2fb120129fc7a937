"""The bracket for a density itself, with its proofs."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from scelab.core.arrays import Array, frozen
from scelab.core.density import Density
from scelab.core.progress import w_inf_gap
from scelab.density.bracket import DensityBracket, Mixture, Potential
from scelab.errors import InputError

POINT_ERROR = 0.1
"""Of the bracket, at least. Cells of a few points do not converge regularly enough to be extrapolated."""


@dataclass(frozen=True)
class Continuum:
    """V_ee^SCE of the density itself. `lower` and `upper` are bounds, and None where there is no proof.

    `estimate` and `error` lie within them. `resolution` estimates what the spacing of an input's grid may cost.
    """

    estimate: float
    error: float
    hartree_energy: float | None
    lower: float | None = None
    upper: float | None = None
    hartree_error: float | None = None
    resolution: float | None = None
    certificate: Potential | None = field(default=None, repr=False, compare=False)
    plan: Mixture | None = field(default=None, repr=False, compare=False)
    density: Density | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, bracket: DensityBracket | None) -> "Continuum | None":
        """None until there is a plan."""
        if bracket is None or bracket.upper is None:
            return None
        (upper, plan, error), (lower, potential) = bracket.upper, bracket.lower or (None, None)
        if lower is not None:
            half_width = 0.4999 * (upper - lower)
            if not bracket.density.continuous:
                error = max(error, POINT_ERROR * (upper - lower))
            error = half_width if bracket.on_convex_line else min(error, half_width)
        hartree, margin, tolerance = bracket.hartree or (None, None, 0.0)
        found = cls(
            upper - error, error, hartree, lower, None, margin, bracket.resolution, potential, None, bracket.density
        )
        if described := bracket.density.description:
            margins = {"misplaced": bracket.margins.misplaced, "hartree_tolerance": tolerance}
            found = replace(found, density=replace(bracket.density, description={**described, **margins}))
        return replace(found, upper=upper, plan=plan) if bracket.integrable else found

    @property
    def gap(self) -> float | None:
        if self.lower is None or self.upper is None or self.lower <= 0:
            return None
        return (self.upper - self.lower) / self.lower

    @property
    def w_inf(self) -> float | None:
        return None if self.hartree_energy is None else self.estimate - self.hartree_energy

    @property
    def w_inf_bounds(self) -> tuple[float | None, float | None]:
        """V_ee - U, widened by the measured margin of U."""
        if self.hartree_energy is None or self.hartree_error is None:
            return None, None
        return (
            None if self.lower is None else self.lower - self.hartree_energy - self.hartree_error,
            None if self.upper is None else self.upper - self.hartree_energy + self.hartree_error,
        )

    @property
    def w_inf_lower(self) -> float | None:
        return self.w_inf_bounds[0]

    @property
    def w_inf_upper(self) -> float | None:
        return self.w_inf_bounds[1]

    @property
    def w_inf_gap(self) -> float | None:
        return w_inf_gap(*self.w_inf_bounds)

    @property
    def proof(self) -> str | None:
        return self.certificate.proof if self.certificate else None

    def potential(self, points: ArrayLike) -> Array:
        """The u behind `lower`, at (K, d) `points` in bohr. It is feasible everywhere."""
        if self.certificate is None or self.density is None:
            raise InputError("This run has no lower bound for the density, and so no potential. Its notes say why.")
        given, dimension = frozen(points, "points"), self.density.dimension
        given = given[:, None] if given.ndim == dimension == 1 else given
        if given.ndim != 2 or given.shape[1] != dimension:
            raise InputError(f"The points have shape {given.shape}. Give a row of {dimension} for each.")
        return self.certificate(given)

    def sample(self, count: int, seed: int = 0) -> Array:
        """(count, N, d) positions, drawn from the plan behind `upper`."""
        if self.plan is None or self.density is None:
            raise InputError("This run has no upper bound for the density, and so no plan. Its notes say why.")
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"`count` is {count!r}. Give a whole number that is at least 0.")
        return self.plan.sample(self.density.rule, int(count), np.random.default_rng(seed))


def bounds_of(bracket: DensityBracket | None) -> tuple[float | None, ...]:
    """Those on V_ee, and then on W_inf."""
    continuum = Continuum.of(bracket)
    return (continuum.lower, continuum.upper, *continuum.w_inf_bounds) if continuum else (None,) * 4
