"""What an input holds, in the few forms that all readers hand to the build stage."""

from typing import Any, NamedTuple

from scelab.chemistry.assembly import MoleculeRecipe
from scelab.model.arrays import Array
from scelab.model.density import Samples
from scelab.model.formula import Formula


class DensityFormula(NamedTuple):
    """A density that is given by a formula on all of space."""

    formula: Formula
    dimension: int


class GridValues(NamedTuple):
    """A density that is given by its values on an even grid."""

    origin: Array
    """This (d) is the position of the first value, in bohr."""
    voxel: Array
    """These rows (d, d) are the steps along the axes of `values`, in bohr."""
    values: Array
    atoms: Array | None = None
    """Each row holds an atomic number, a nuclear charge, and x, y, z in bohr."""
    electrons: float | None = None
    """What the values should integrate to, if they have a unit."""
    has_tails: bool = False
    """Whether the density goes on beyond the box."""
    rows: Samples | None = None
    """These are a table's own rows, in their order."""


class RadialValues(NamedTuple):
    """A spherical density that is given by its values at rising radii, in bohr."""

    radii: Array
    values: Array


class DensityMatrix(NamedTuple):
    """A density that is given by a matrix in the Gaussian basis of a PySCF molecule."""

    molecule: Any
    matrix: Array
    atoms: Array
    """Each row holds an atomic number, a nuclear charge, and x, y, z in bohr."""
    electrons: int


class BarePoints(NamedTuple):
    """A density that is known only as masses on points."""

    samples: Samples


class SiteEnergies(NamedTuple):
    """The sites of an energy problem, with the external potential and the constraints on them."""

    points: Array
    """These (L, d) are the sites, in bohr."""
    external: Array | None
    """This (L) is the energy of an electron on each site, in hartree."""
    constraints: tuple[list[Array], list[float]] | None
    """These are the rows F and the values b of the conditions F n = b on the occupation n."""


class TrapFormula(NamedTuple):
    """An external potential that is given by a formula on all of space."""

    formula: str
    dimension: int


InputSource = (
    DensityFormula
    | GridValues
    | RadialValues
    | DensityMatrix
    | BarePoints
    | SiteEnergies
    | TrapFormula
    | MoleculeRecipe
)
"""A reader's findings take one of these forms, unless they are a marginal on its own sites."""
