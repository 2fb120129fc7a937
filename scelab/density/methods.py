"""The ways to bound a density, in the order in which they run.

Each is one file, and one line of this table.
"""

from scelab.density.bracket import Proof
from scelab.density.lower.comotion import LinePotential
from scelab.density.lower.mesh.certificate import MeshPotential
from scelab.density.lower.smeared import SmearedPotential
from scelab.density.lower.swept.potential import SweptPotential
from scelab.density.upper.product import ProductPlan

METHODS: tuple[type[Proof], ...] = (
    ProductPlan,
    LinePotential,
    SweptPotential,
    SmearedPotential,
    MeshPotential,
)
PROOFS = {method.proof: method for method in METHODS}
