"""The bracket for a density itself, with its proofs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scelab.density.bracket import DensityBracket, DensityPlan, Potential, Upper
from scelab.errors import InputError
from scelab.estimates.density.correlation import correlation_energies
from scelab.estimates.density.local import LocalQuantities
from scelab.estimates.density.models import Semilocal, semilocal
from scelab.estimates.density.resolution import resolution_cost
from scelab.model.arrays import Array, frozen
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.model.progress import w_inf_gap

POINT_ERROR = 0.1
"""For bare points the error is at least this share of the bracket.

Cells of a few points do not converge regularly enough to be extrapolated.
"""


LARGEST_ERROR_SHARE = 0.4999
"""The error is at most this share of the bracket, so that the estimate's range lies within it."""


class DensityBounds(NamedTuple):
    """The bounds on a density's V_ee^SCE and W_inf, in hartree. One that is not proved is None."""

    lower: float | None = None
    upper: float | None = None
    w_inf_lower: float | None = None
    w_inf_upper: float | None = None


@dataclass(frozen=True)
class Continuum:
    """V_ee^SCE of a density itself, in hartree, with its proofs and what follows from it.

    `resolution`, `semilocal` and `local` take time. Each is worked out when it is first asked for,
    unless it has been stored.
    """

    estimate: float
    """This is the estimate of V_ee^SCE. It lies between the bounds."""
    error: float
    """This is the estimated error of `estimate`."""
    hartree_energy: float | None
    """This is U, or None where it is infinite."""
    lower: float | None = None
    """This is the proved lower bound on V_ee^SCE, if there is one."""
    upper: float | None = None
    """This is the proved upper bound on V_ee^SCE, if there is one."""
    hartree_error: float | None = None
    """This is the measured margin of U."""
    stored_resolution: float | None = None
    """This is `resolution`, if it is known already."""
    certificate: Potential | None = field(default=None, repr=False, compare=False)
    """This potential proves `lower`."""
    plan: DensityPlan | None = field(default=None, repr=False, compare=False)
    """This plan proves `upper`."""
    density: Density | None = field(default=None, repr=False, compare=False)
    """This is the density that the bounds are for."""
    physical: bool = field(default=False, repr=False, compare=False)
    """The models and the local quantities are worked out only if this is true."""
    sampled: bool = field(default=False, repr=False, compare=False)
    """The resolution is worked out only if this is true. The input is then a grid or points."""
    stored_semilocal: Semilocal | None = field(default=None, repr=False, compare=False)
    """This is `semilocal`, if it is known already."""
    stored_local: LocalQuantities | None = field(default=None, repr=False, compare=False)
    """This is `local`, if it is known already."""
    electrons: int = field(default=0, repr=False, compare=False)
    """This is the number N of electrons."""
    stored_correlation: dict[str, Any] | None = field(default=None, repr=False, compare=False)
    """This is `correlation`, as a run has stored it."""

    @classmethod
    def of(cls, bracket: DensityBracket | None) -> "Continuum | None":
        """Return what the bracket has proved so far, or None while it has no plan."""
        if bracket is None or bracket.upper is None:
            return None
        upper = bracket.upper
        lower = bracket.lower
        hartree = bracket.hartree
        density = bracket.density
        error = _error_of_estimate(bracket, upper)
        if density.description:
            margins = {
                "misplaced": bracket.margins.misplaced,
                "hartree_tolerance": hartree.tolerance if hartree else 0.0,
            }
            density = replace(density, description={**density.description, **margins})
        return cls(
            estimate=upper.value - error,
            error=error,
            hartree_energy=hartree.value if hartree else None,
            hartree_error=hartree.margin if hartree else None,
            lower=lower.value if lower else None,
            certificate=lower.potential if lower else None,
            upper=upper.value if bracket.integrable else None,
            plan=upper.plan if bracket.integrable else None,
            density=density,
            physical=is_physical(density, bracket.cost),
            sampled=density.shortfall is not None or not density.continuous,
            electrons=bracket.electrons,
        )

    def with_known_estimates(self) -> "Continuum":
        """Return a copy that has the estimates made so far, and never works out another."""
        cached = vars(self)
        return replace(
            self,
            physical=False,
            sampled=False,
            stored_resolution=cached.get("resolution", self.stored_resolution),
            stored_semilocal=cached.get("semilocal", self.stored_semilocal),
            stored_local=cached.get("local", self.stored_local),
        )

    @property
    def gap(self) -> float | None:
        """This is the width of the bracket on V_ee^SCE, relative to its lower bound."""
        if self.lower is None or self.upper is None or self.lower <= 0:
            return None
        return (self.upper - self.lower) / self.lower

    @property
    def w_inf(self) -> float | None:
        """This is the estimate of W_inf = V_ee^SCE - U, in hartree."""
        return None if self.hartree_energy is None else self.estimate - self.hartree_energy

    @property
    def w_inf_error(self) -> float | None:
        """This is the error of the estimate `w_inf`: that of V_ee, and that of U."""
        return None if self.hartree_energy is None else self.error + (self.hartree_error or 0)

    @property
    def w_inf_bounds(self) -> tuple[float | None, float | None]:
        """These are the lower and the upper bound on W_inf.

        They are those on V_ee^SCE less U, widened by the margin of U.
        """
        if self.hartree_energy is None or self.hartree_error is None:
            return None, None
        lower = None
        upper = None
        if self.lower is not None:
            lower = self.lower - self.hartree_energy - self.hartree_error
        if self.upper is not None:
            upper = self.upper - self.hartree_energy + self.hartree_error
        return lower, upper

    @property
    def w_inf_lower(self) -> float | None:
        """This is the proved lower bound on W_inf, in hartree."""
        return self.w_inf_bounds[0]

    @property
    def w_inf_upper(self) -> float | None:
        """This is the proved upper bound on W_inf, in hartree."""
        return self.w_inf_bounds[1]

    @property
    def w_inf_gap(self) -> float | None:
        """This is the width of the bracket on W_inf, relative to the size of W_inf."""
        return w_inf_gap(*self.w_inf_bounds)

    @property
    def proof(self) -> str | None:
        """This names the kind of certificate behind the lower bound."""
        return self.certificate.proof if self.certificate else None

    @cached_property
    def resolution(self) -> float | None:
        """This estimates, in hartree, what the spacing of the input's grid or points may cost."""
        if self.sampled and self.certificate and self.density:
            return resolution_cost(self.certificate, self.density, self.electrons)
        return self.stored_resolution

    @cached_property
    def semilocal(self) -> Semilocal | None:
        """These are the integrals of the semilocal models, if the density is physical."""
        if self.stored_semilocal or not (self.physical and self.density and self.plan):
            return self.stored_semilocal
        return semilocal(self.density, self.electrons)

    @cached_property
    def local(self) -> LocalQuantities | None:
        """These are the fitted v_xc and energy density, if the density is physical."""
        if self.stored_local or not (self.physical and self.density and self.plan):
            return self.stored_local
        return LocalQuantities.fitted(self.density, self.plan, self.error)

    def verdict(self, w_inf: float) -> str:
        """Say whether a model's value of W_inf is `below`, `inside` or `above` the bracket."""
        lower, upper = self.w_inf_bounds
        if lower is None or upper is None:
            raise InputError(
                "This run has no bracket on W_inf, and so no verdict. Its notes say why."
            )
        if not np.isfinite(w_inf):
            raise InputError(f"The model's W_inf is {w_inf}. Give a finite number, in hartree.")
        if w_inf < lower:
            return "below"
        return "above" if w_inf > upper else "inside"

    @property
    def models(self) -> dict[str, dict[str, Any] | None] | None:
        """This maps lda, pc and hpc to their `w_inf` and `verdict`.

        A model whose integral diverges has None.
        """
        if self.w_inf_gap is None or not self.semilocal:
            return None
        return {
            name: None if value is None else {"w_inf": value, "verdict": self.verdict(value)}
            for name, value in self.semilocal.models.items()
        }

    @property
    def lieb_oxford_lower(self) -> float | None:
        """This is a lower bound on the Lieb-Oxford ratio, -W_inf over the integral of rho^(4/3)."""
        if self.w_inf_upper is None or not self.semilocal:
            return None
        return max(-self.w_inf_upper, 0) / (self.semilocal.rho_4_3 + self.semilocal.rho_4_3_error)

    @property
    def lieb_oxford_upper(self) -> float | None:
        """This is an upper bound on the Lieb-Oxford ratio of this density."""
        if self.w_inf_lower is None or not self.semilocal:
            return None
        return -self.w_inf_lower / (self.semilocal.rho_4_3 - self.semilocal.rho_4_3_error)

    @property
    def correlation(self) -> dict[str, Any] | None:
        """These are the interpolated correlation energies, if MP2 was asked for."""
        if self.stored_correlation:
            return self.stored_correlation
        weak = self.density.weak_limit if self.density else None
        lower, upper = self.w_inf_bounds
        if not (weak and self.semilocal and self.w_inf and lower and upper):
            return None
        return correlation_energies(weak, self.semilocal.hpc_zero_point, self.w_inf, lower, upper)

    @property
    def xc_potential_error(self) -> float | None:
        """This estimates the error of v_xc in hartree, as a root mean square over the density."""
        return float(self.local.errors[0]) if self.local else None

    @property
    def energy_density_error(self) -> float | None:
        """This estimates the error of w in hartree, as a root mean square over the density."""
        return float(self.local.errors[1]) if self.local else None

    def _rows(self, points: ArrayLike, dimension: int) -> Array:
        """Return a user's points as an array (K, d), or refuse them if they have another shape."""
        given = frozen(points, "points")
        if given.ndim == dimension == 1:
            given = given[:, None]
        if given.ndim != 2 or given.shape[1] != dimension:
            raise InputError(
                f"The points have shape {given.shape}. Give a row of {dimension} for each."
            )
        return given

    def potential(self, points: ArrayLike) -> Array:
        """Return the u behind `lower`, in hartree, at (K, d) `points` in bohr.

        It is feasible everywhere.
        """
        if self.certificate is None or self.density is None:
            raise InputError(
                "This run has no lower bound for the density, and so no potential. Its notes say"
                " why."
            )
        return self.certificate(self._rows(points, self.density.dimension))

    def _required_local(self) -> LocalQuantities:
        """Return `local`, or tell the user why this run has no local quantities."""
        if self.local is None:
            raise InputError(
                "v_xc and w need a plan for a continuous density, in 3D and with the Coulomb cost."
            )
        return self.local

    def xc_potential(self, points: ArrayLike) -> Array:
        """Estimate v_SCE - v_H, which vanishes at infinity, at (K, 3) `points` in bohr."""
        return self._required_local().xc_potential(self._rows(points, 3))

    def energy_density(self, points: ArrayLike) -> Array:
        """Estimate w at (K, 3) `points` in bohr, in the gauge of the exchange-correlation hole.

        The integral of rho w is W_inf.
        """
        return self._required_local().energy_density(self._rows(points, 3))

    def sample(self, count: int, seed: int = 0) -> Array:
        """Draw positions (count, N, d) in bohr from the plan behind `upper`."""
        if self.plan is None or self.density is None:
            raise InputError(
                "This run has no upper bound for the density, and so no plan. Its notes say why."
            )
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"`count` is {count!r}. Give a whole number that is at least 0.")
        return self.plan.sample(self.density.rule, int(count), np.random.default_rng(seed))


def is_physical(density: Density, cost: Cost) -> bool:
    """Say whether the density is continuous and in 3D, and the cost is the bare Coulomb one."""
    return (
        density.continuous and density.dimension == 3 and cost.coulomb_like and not cost.softening
    )


def _error_of_estimate(bracket: DensityBracket, upper: Upper) -> float:
    """Return how far below the upper bound V_ee^SCE is estimated to lie, which is also
    its error.
    """
    if bracket.lower is None:
        return upper.excess
    width = upper.value - bracket.lower.value
    largest = LARGEST_ERROR_SHARE * width
    if bracket.on_convex_line:
        return largest
    if bracket.density.continuous:
        return min(upper.excess, largest)
    return min(max(upper.excess, POINT_ERROR * width), largest)


def bounds_of(bracket: DensityBracket | None) -> DensityBounds:
    """Return the bracket's present bounds on V_ee^SCE and on W_inf."""
    continuum = Continuum.of(bracket)
    if continuum is None:
        return DensityBounds()
    return DensityBounds(continuum.lower, continuum.upper, *continuum.w_inf_bounds)
