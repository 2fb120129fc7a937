"""The integrals of the semilocal models of W_inf and W'_inf over a density."""

from typing import Any, NamedTuple

import numpy as np

from scelab.chemistry.stored_state import GaussianState, has_orbitals, molecular_grid
from scelab.estimates.density import enhancements
from scelab.estimates.density.enhancements import (
    PC_LOCAL,
    WIGNER_CRYSTAL,
    WIGNER_ZERO_POINT,
    ZERO_POINT_LOCAL,
)
from scelab.model.arrays import Array
from scelab.model.density import Density, Function
from scelab.model.ingredients import FERMI, Ingredients
from scelab.model.rules import LEAST_MARGIN, Rule
from scelab.quadrature.adaptive import integrate
from scelab.quadrature.margins import SAFETY
from scelab.runtime.threads import in_parallel, row_blocks

STEP = 1e-4
"""The differences that give the gradient span this share of a brick's half width."""
HEAVIEST_TERM = 1e-3
"""One node adds more than this share to PC only where the integral diverges, or nearly so."""
BECKE_LEVELS = 4, 3
"""A molecule's models are integrated on the first of these levels of Becke's grid."""
COARSER = 0.15
"""Any other density's are integrated on its bricks, and again on this share of them."""
ERROR_SAFETY = 1.5
"""A model's error is this many times its change between the two quadratures."""
LEAST_ERROR = 2e-7
"""It is at least this share of the model's value, since the two may agree by chance."""
MOST_ERROR = 0.1
"""If the integral of rho^(4/3) has a larger relative error than this, as at a strong pole, there
are no models.
"""


class Semilocal(NamedTuple):
    """The integral of rho^(4/3) with its margin, and each model's W_inf and W'_inf in hartree.

    A model is None if it diverges or lacks an ingredient. An older run has only the first five.
    """

    rho_4_3: float
    rho_4_3_error: float
    pc: float | None
    hpc: float
    hpc_zero_point: float
    lda_zero_point: float | None = None
    pc_zero_point: float | None = None
    mpc: float | None = None
    mpc_zero_point: float | None = None
    epc: float | None = None
    epc_zero_point: float | None = None
    errors: dict[str, float] | None = None
    """The errors of the models' integrals for W_inf, by name. Before release 0.4 there are none."""

    @property
    def is_older(self) -> bool:
        """This says whether these are the integrals of an older run."""
        return self.mpc is None

    @property
    def entries(self) -> dict[str, Any]:
        """These are the fields that the run stores."""
        later = self._field_defaults if self.is_older else ["errors"] * (self.errors is None)
        return {name: value for name, value in self._asdict().items() if name not in later}

    @property
    def models(self) -> dict[str, float | None]:
        """These are the models' values of W_inf in hartree, by name."""
        models = {"lda": WIGNER_CRYSTAL * self.rho_4_3, "pc": self.pc, "hpc": self.hpc}
        return models if self.is_older else models | {"mpc": self.mpc, "epc": self.epc}

    def zero_point_of(self, model: str) -> float | None:
        """Return a model's W'_inf in hartree, if it is known."""
        return getattr(self, f"{model}_zero_point")


def _at_nodes(function: Function, rule: Rule) -> Array:
    """Return rho and |grad log rho|^2 (2, B, 2) at two opposite Gauss points of each brick."""
    arms = np.random.default_rng(0).choice([-1, 1], rule.halves.shape) * rule.halves.astype(float)
    sides = np.array([[1], [-1]])

    @np.errstate(all="ignore")
    def block(rows: slice) -> Array:
        """Return both quantities for the bricks in these rows."""
        nodes = rule.centres[rows, None] + arms[rows, None] * sides / 3**0.5
        points = nodes[:, :, None] + STEP * arms[rows, None, None] * np.eye(4, 3, -1)
        values = function(points.reshape(-1, 3)).reshape(-1, 2, 4)
        slopes = np.log(values[..., 1:] / values[..., :1]) / (STEP * arms[rows, None])
        return np.nan_to_num([values[..., 0], (slopes**2).sum(axis=2)], posinf=0)

    return np.concatenate(in_parallel(block, row_blocks(len(arms), 64)), axis=1)


class _Nodes(NamedTuple):
    """A quadrature of a density. Each of its nodes stands for so many `electrons`."""

    electrons: Array
    cube_roots: Array
    """The cube root of the density at each node."""
    s_squared: Array
    rho_4_3: float
    """The integral of rho^(4/3), which may be sharper than the sum over the nodes."""
    orbitals: Ingredients | None = None

    def w_inf(self, factors: Array) -> float:
        """Return the W_inf of an enhancement factor that has these values."""
        beyond_local = np.sum(self.electrons * self.cube_roots * (factors - 1))
        return float(PC_LOCAL * (self.rho_4_3 + beyond_local))

    def zero_point(self, factors: Array | float) -> float:
        """Return the W'_inf of an enhancement factor that has these values."""
        return float(ZERO_POINT_LOCAL * np.sum(self.electrons * self.cube_roots**1.5 * factors))


def _on_bricks(density: Density, electrons: float) -> _Nodes:
    """Return the nodes in a density's bricks. A jump adds nothing to their gradients."""
    assert density.source
    assert density.quadrature
    values, steepness = _at_nodes(density.source.function, density.rule)
    roots = np.cbrt(values / density.integral * electrons)
    s_squared = np.divide(
        steepness, (FERMI * roots) ** 2, out=np.zeros_like(roots), where=roots > 0
    )
    rho_4_3 = electrons ** (4 / 3) * density.quadrature.rho_4_3
    return _Nodes(electrons / 2 * density.rule.shares[:, None], roots, s_squared, rho_4_3)


def _on_becke_grid(state: GaussianState, atoms: Array, level: int) -> _Nodes:
    """Return the nodes of Becke's grid, with the orbitals' ingredients."""
    grid = molecular_grid(atoms, level)
    at, weights = state.ingredients(grid.points).with_weights(grid.weights)
    rho_4_3 = float(weights @ at.rho ** (4 / 3))
    return _Nodes(weights * at.rho, np.cbrt(at.rho), at.s**2, rho_4_3, at)


def _quadratures(density: Density, electrons: float) -> list[_Nodes]:
    """Return the quadrature of the models, and a coarser one that shows its error."""
    assert density.source
    if has_orbitals(density) and density.atoms is not None and len(density.atoms):
        state = GaussianState.of(density, electrons)
        return [_on_becke_grid(state, density.atoms, level) for level in BECKE_LEVELS]
    coarser = integrate(density.source, COARSER)
    return [_on_bricks(each, electrons) for each in (density, coarser)]


def _integrals(nodes: _Nodes, margin: float) -> Semilocal:
    """Return the models on one quadrature, given the `margin` of the integral of rho^(4/3)."""
    s_squared = nodes.s_squared
    found = Semilocal(
        rho_4_3=float(nodes.rho_4_3),
        rho_4_3_error=margin,
        lda_zero_point=nodes.zero_point(WIGNER_ZERO_POINT / ZERO_POINT_LOCAL),
        pc=nodes.w_inf(enhancements.pc(s_squared)),
        pc_zero_point=nodes.zero_point(enhancements.pc_zero_point(s_squared)),
        hpc=nodes.w_inf(enhancements.hpc(s_squared)),
        hpc_zero_point=nodes.zero_point(enhancements.hpc_zero_point(s_squared)),
        mpc=nodes.w_inf(enhancements.mpc(s_squared)),
        mpc_zero_point=nodes.zero_point(enhancements.mpc_zero_point(s_squared)),
    )
    pc_terms = PC_LOCAL * nodes.electrons * nodes.cube_roots * (enhancements.pc(s_squared) - 1)
    if not pc_terms.max() < HEAVIEST_TERM * nodes.rho_4_3:
        found = found._replace(pc=None, pc_zero_point=None)
    if at := nodes.orbitals:
        found = found._replace(epc=nodes.w_inf(enhancements.epc(s_squared, at.z)))
        if at.zeta is not None:
            factors = enhancements.epc_zero_point(s_squared, at.z, at.zeta)
            found = found._replace(epc_zero_point=nodes.zero_point(factors))
    return found


def semilocal(density: Density, electrons: float) -> Semilocal | None:
    """Return the semilocal models of a density in 3D. Bare points have none."""
    if not (density.source and density.quadrature):
        return None
    local = electrons ** (4 / 3) * density.quadrature.rho_4_3
    margin = electrons ** (4 / 3) * density.quadrature.rho_4_3_error
    margin = SAFETY * margin + LEAST_MARGIN * local
    if not margin < MOST_ERROR * local:
        return None
    nodes, coarser = _quadratures(density, electrons)
    # The Lieb-Oxford ratio needs the integral that has a margin.
    found = _integrals(nodes, margin)._replace(rho_4_3=local)
    others = _integrals(coarser, margin).models | {
        "pc": coarser.w_inf(enhancements.pc(coarser.s_squared))
    }
    errors = {
        name: ERROR_SAFETY * abs(value - (others[name] or 0)) + LEAST_ERROR * abs(value)
        for name, value in found.models.items()
        if value is not None
    }
    return found._replace(errors=errors)
