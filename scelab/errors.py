"""The one exception that scelab raises on purpose."""

from importlib import import_module
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


def optional(module: str, purpose: str, extra: str = "molecules") -> Any:
    """Import a module of one of the extras, or refuse this `purpose` with the advice to
    install it.
    """
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f'{purpose} needs {package}. Install it with: pip install "scelab[{extra}]"'
        ) from None
