"""Bounds on sites, each with its proof."""

from dataclasses import dataclass

from scelab.model.arrays import Array
from scelab.sites.certificates import Certificate, PairCertificate, TripleCertificate
from scelab.sites.kinetic import Orbitals
from scelab.sites.plans import Plan


@dataclass(frozen=True, eq=False)
class LowerBound:
    """A lower bound on the energy in hartree, with its proof.

    `certificate` proves that `potential` is feasible. With the constraints' `multipliers`, that
    gives `value`.
    """

    value: float
    method: str
    potential: Array
    multipliers: Array
    certificate: Certificate | None
    """This is None for a density's cells, where the proof is the density's own."""


@dataclass(frozen=True, eq=False)
class UpperBound:
    """An upper bound in hartree, which is the energy of a feasible `plan`.

    With kinetic energy there are also `orbitals` of the same occupation.
    """

    value: float
    method: str
    plan: Plan
    orbitals: Orbitals | None = None
    note: str = ""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's state: the proved `value`, and the solver's estimates of the optimum and of
    the moments.

    `pair_density` (L, L) and `triple_density` (L, L, L) are the probabilities that distinct sites
    are all occupied.
    """

    method: str
    value: float
    multipliers: Array
    certificate: PairCertificate | TripleCertificate
    estimate: float
    occupation: Array
    pair_density: Array | None
    triple_density: Array | None = None
    seconds: float = 0.0
