"""The bracket for a density itself, with its proofs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scelab.density.bracket import DensityBracket, Mixture, Potential
from scelab.errors import InputError
from scelab.estimates.correlation import correlation_energies
from scelab.estimates.local import LocalQuantities
from scelab.estimates.models import Semilocal, semilocal
from scelab.model.arrays import Array, frozen
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.progress import w_inf_gap

POINT_ERROR = 0.1
"""Of the bracket, at least.

Cells of a few points do not converge regularly enough to be extrapolated.
"""


@dataclass(frozen=True)
class Continuum:
    """V_ee^SCE of the density itself.

    `lower` and `upper` are bounds, and None where there is no proof.

    `estimate` and `error` lie within them. `resolution` estimates what the spacing of an input's
    grid may cost. The models and the local quantities need a `physical` density: continuous, in 3D,
    and with the Coulomb cost. They are worked out when first asked for, unless a run has stored
    them.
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
    physical: bool = field(default=False, repr=False, compare=False)
    stored_semilocal: Semilocal | None = field(default=None, repr=False, compare=False)
    stored_local: LocalQuantities | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, bracket: DensityBracket | None) -> "Continuum | None":
        """None until there is a plan."""
        if bracket is None or bracket.upper is None:
            return None
        upper, plan, error = bracket.upper
        lower, potential = bracket.lower or (None, None)
        if lower is not None:
            half_width = 0.4999 * (upper - lower)
            if not bracket.density.continuous:
                error = max(error, POINT_ERROR * (upper - lower))
            error = half_width if bracket.on_convex_line else min(error, half_width)
        hartree, margin, tolerance = bracket.hartree or (None, None, 0.0)
        found = cls(
            upper - error, error, hartree, lower, None, margin, bracket.resolution, potential
        )
        found = replace(
            found, density=bracket.density, physical=is_physical(bracket.density, bracket.cost)
        )
        if described := bracket.density.description:
            margins = {"misplaced": bracket.margins.misplaced, "hartree_tolerance": tolerance}
            found = replace(
                found, density=replace(bracket.density, description={**described, **margins})
            )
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
    def w_inf_error(self) -> float | None:
        """This is the error of the estimate `w_inf`: that of V_ee, and that of U."""
        return None if self.hartree_energy is None else self.error + (self.hartree_error or 0)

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

    @cached_property
    def semilocal(self) -> Semilocal | None:
        if self.stored_semilocal or not (self.physical and self.density and self.plan):
            return self.stored_semilocal
        return semilocal(self.density, self.plan.examples.shape[1])

    @cached_property
    def local(self) -> LocalQuantities | None:
        if self.stored_local or not (self.physical and self.density and self.plan):
            return self.stored_local
        return LocalQuantities.fitted(self.density, self.plan, self.error)

    def verdict(self, w_inf: float) -> str:
        """Whether a model's value of W_inf is `below`, `inside` or `above` the bracket."""
        lower, upper = self.w_inf_bounds
        if lower is None or upper is None:
            raise InputError(
                "This run has no bracket on W_inf, and so no verdict. Its notes say why."
            )
        if not np.isfinite(w_inf):
            raise InputError(f"The model's W_inf is {w_inf}. Give a finite number, in hartree.")
        return "below" if w_inf < lower else "above" if w_inf > upper else "inside"

    @property
    def models(self) -> dict[str, dict[str, Any] | None] | None:
        """For lda, pc and hpc: its `w_inf` and `verdict`, or None where its integral diverges."""
        if self.w_inf_gap is None or not self.semilocal:
            return None
        return {
            name: None if value is None else {"w_inf": value, "verdict": self.verdict(value)}
            for name, value in self.semilocal.models.items()
        }

    @property
    def lieb_oxford_lower(self) -> float | None:
        """A bound on -W_inf over the integral of rho^(4/3)."""
        if self.w_inf_upper is None or not self.semilocal:
            return None
        return max(-self.w_inf_upper, 0) / (self.semilocal.rho_4_3 + self.semilocal.rho_4_3_error)

    @property
    def lieb_oxford_upper(self) -> float | None:
        if self.w_inf_lower is None or not self.semilocal:
            return None
        return -self.w_inf_lower / (self.semilocal.rho_4_3 - self.semilocal.rho_4_3_error)

    @property
    def correlation(self) -> dict[str, Any] | None:
        weak = self.density.weak_limit if self.density else None
        lower, upper = self.w_inf_bounds
        if not (weak and self.semilocal and self.w_inf and lower and upper):
            return None
        return correlation_energies(weak, self.semilocal.hpc_zero_point, self.w_inf, lower, upper)

    @property
    def xc_potential_error(self) -> float | None:
        """An estimate, as a root mean square over the density."""
        return float(self.local.errors[0]) if self.local else None

    @property
    def energy_density_error(self) -> float | None:
        return float(self.local.errors[1]) if self.local else None

    def _rows(self, points: ArrayLike, dimension: int) -> Array:
        given = frozen(points, "points")
        given = given[:, None] if given.ndim == dimension == 1 else given
        if given.ndim != 2 or given.shape[1] != dimension:
            raise InputError(
                f"The points have shape {given.shape}. Give a row of {dimension} for each."
            )
        return given

    def potential(self, points: ArrayLike) -> Array:
        """The u behind `lower`, at (K, d) `points` in bohr. It is feasible everywhere."""
        if self.certificate is None or self.density is None:
            raise InputError(
                "This run has no lower bound for the density, and so no potential. Its notes say"
                " why."
            )
        return self.certificate(self._rows(points, self.density.dimension))

    def _required_local(self) -> LocalQuantities:
        if self.local is None:
            raise InputError(
                "v_xc and w need a plan for a continuous density, in 3D and with the Coulomb cost."
            )
        return self.local

    def xc_potential(self, points: ArrayLike) -> Array:
        """An estimate of v_SCE - v_H that vanishes at infinity, at (K, 3) `points` in bohr."""
        return self._required_local().xc_potential(self._rows(points, 3))

    def energy_density(self, points: ArrayLike) -> Array:
        """An estimate of w, in the gauge of the exchange-correlation hole.

        The integral of rho w is W_inf.
        """
        return self._required_local().energy_density(self._rows(points, 3))

    def sample(self, count: int, seed: int = 0) -> Array:
        """(count, N, d) positions, drawn from the plan behind `upper`."""
        if self.plan is None or self.density is None:
            raise InputError(
                "This run has no upper bound for the density, and so no plan. Its notes say why."
            )
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"`count` is {count!r}. Give a whole number that is at least 0.")
        return self.plan.sample(self.density.rule, int(count), np.random.default_rng(seed))


def is_physical(density: Density, cost: Cost) -> bool:
    return (
        density.continuous and density.dimension == 3 and cost.coulomb_like and not cost.softening
    )


def bounds_of(bracket: DensityBracket | None) -> tuple[float | None, ...]:
    """Those on V_ee, and then on W_inf."""
    continuum = Continuum.of(bracket)
    return (continuum.lower, continuum.upper, *continuum.w_inf_bounds) if continuum else (None,) * 4
