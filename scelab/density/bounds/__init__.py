"""The ways to bound a density, in the order in which they run. Each is one file, and one line of this table."""

from scelab.density.bounds.comotion import LinePotential
from scelab.density.bounds.mesh import MeshPotential
from scelab.density.bounds.product import ProductPlan
from scelab.density.bounds.smeared import SmearedPotential
from scelab.density.bounds.swept import SweptPotential
from scelab.density.bracket import Proof

METHODS: tuple[type[Proof], ...] = (
    ProductPlan,
    LinePotential,
    SweptPotential,
    SmearedPotential,
    MeshPotential,
)
PROOFS = {method.proof: method for method in METHODS}
