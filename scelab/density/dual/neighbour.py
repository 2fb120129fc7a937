"""The places of a basis's scattered functions, taken over from a neighbouring geometry.

Bases that are laid out one by one differ by chance, and so does what each loses. Geometries that
start from one neighbour have the same functions, which move with the atoms.
"""

from dataclasses import dataclass

from scelab.model.arrays import Array
from scelab.model.density import Density
from scelab.model.motions import carried
from scelab.quadrature.lengths import LocalLengths


@dataclass(frozen=True, eq=False)
class Neighbour:
    """Another geometry of a molecule, in bohr, and the way from there to the molecule's own."""

    lengths: LocalLengths
    """These are the bricks and the local lengths of the neighbour's density."""
    atoms: Array
    """These (A, 5) are the atoms where the neighbour has them."""
    own_atoms: Array
    """These (A, 5) are the atoms where the molecule has them."""

    @classmethod
    def of(cls, density: Density, slots: int) -> "Neighbour | None":
        """Return the neighbour that a density starts from, if it has one."""
        start = density.start
        if start is None or start.atoms is None or density.atoms is None:
            return None
        return cls(LocalLengths.of(start, slots), start.atoms, density.atoms)

    def points(self, count: int) -> Array:
        """Return about `count` points (P, 3) of the neighbour's density, moved to the molecule."""
        return carried(self.lengths.points(count, rough=True), self.atoms, self.own_atoms)
