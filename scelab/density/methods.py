"""The table of the ways to bound a density."""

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
"""These run in this order. A new way to bound a density is one file, and one line here."""
METHOD_OF_PROOF = {method.proof: method for method in METHODS}
"""This finds the method that reads a stored proof, by the proof's name in result.json."""
