"""The bracket for a density itself, with its proofs."""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from scelab.core.arrays import Array, frozen
from scelab.core.rules import Rule, Rules
from scelab.errors import InputError


class Potential(Protocol):
    """A function u with sum of u(x_i) <= E(x_1, ..., x_N) wherever the electrons are."""

    proof: ClassVar[str]

    def __call__(self, points: Array) -> Array: ...

    def integrals(self, rules: Rules) -> tuple[float, float]:
        """Its mean on each rule."""

    def arrays(self) -> dict[str, Array]: ...


class Mixture(Protocol):
    """A plan whose marginal is the density."""

    @property
    def examples(self) -> Array:
        """(K, N, d) typical positions, for pictures."""

    def sample(self, rule: Rule, count: int, rng: np.random.Generator) -> Array: ...

    def arrays(self) -> dict[str, Array]: ...


@dataclass(frozen=True)
class Continuum:
    """V_ee^SCE of the density before coarsening. `lower` and `upper` are bounds, and None where there is no proof.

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
    rules: Rules | None = field(default=None, repr=False, compare=False)
    atoms: Array | None = field(default=None, repr=False, compare=False)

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

    def potential(self, points: ArrayLike) -> Array:
        """The u behind `lower`, at (K, d) `points` in bohr. It is feasible everywhere."""
        if self.certificate is None or self.rules is None:
            raise InputError("This run has no lower bound for the density, and so no potential. Its notes say why.")
        given, dimension = frozen(points, "points"), self.rules[0].dimension
        given = given[:, None] if given.ndim == dimension == 1 else given
        if given.ndim != 2 or given.shape[1] != dimension:
            raise InputError(f"The points have shape {given.shape}. Give a row of {dimension} for each.")
        return self.certificate(given)

    def sample(self, count: int, seed: int = 0) -> Array:
        """(count, N, d) positions, drawn from the plan behind `upper`."""
        if self.plan is None or self.rules is None:
            raise InputError("This run has no upper bound for the density, and so no plan. Its notes say why.")
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"`count` is {count!r}. Give a whole number that is at least 0.")
        return self.plan.sample(self.rules[1], int(count), np.random.default_rng(seed))
