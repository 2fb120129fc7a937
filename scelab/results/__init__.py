"""What a run hands to its caller: one type of result for each kind of problem."""

from scelab.results.continuum import Continuum
from scelab.results.kinds import AnyResult, DensityResult, KohnShamResult, Result, SitesResult
from scelab.results.levels import KohnSham

__all__ = [
    "AnyResult",
    "Continuum",
    "DensityResult",
    "KohnSham",
    "KohnShamResult",
    "Result",
    "SitesResult",
]
