"""Proved bounds for strictly correlated electrons.

Names load on first use, so that importing the package, and `scelab --help`, cost almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scelab.api import from_pyscf, solve, solve_density, solve_energy, solve_molecule, solve_ot
    from scelab.check.run import verify
    from scelab.core.costs import Cost
    from scelab.core.points import grid
    from scelab.core.progress import Progress, Status
    from scelab.core.settings import Settings
    from scelab.errors import InputError
    from scelab.files.inputs import read_config
    from scelab.files.runs import load
    from scelab.report.output import save
    from scelab.strategy.results import Result

__version__ = "0.3.0"
__all__ = [
    "Cost",
    "InputError",
    "Progress",
    "Result",
    "Settings",
    "Status",
    "from_pyscf",
    "grid",
    "load",
    "read_config",
    "save",
    "solve",
    "solve_density",
    "solve_energy",
    "solve_molecule",
    "solve_ot",
    "verify",
]
_HOMES = {
    "errors": ("InputError",),
    "core.costs": ("Cost",),
    "core.progress": ("Progress", "Status"),
    "strategy.results": ("Result",),
    "core.settings": ("Settings",),
    "core.points": ("grid",),
    "api": ("from_pyscf", "solve", "solve_density", "solve_energy", "solve_molecule", "solve_ot"),
    "files.inputs": ("read_config",),
    "files.runs": ("load",),
    "report.output": ("save",),
    "check.run": ("verify",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"scelab.{module}"), name)
    raise AttributeError(f"module 'scelab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
