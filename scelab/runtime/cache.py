"""Numba's cache of compiled code, made safe.

What is damaged or stale is rebuilt, and a full disk is bypassed.

Numba itself notices only changes to a function's own file, and trusts whatever it finds on disk.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np


def known_options(**options: Any) -> dict[str, Any]:
    """Return those of these private options that Numba has. They only make a kernel quicker."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
    return {}


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(**options)(function)`.

    It is cached on disk if there is anywhere to write, and Numba has the names that this needs.
    """
    dispatcher = numba.njit(**options)(function)
    ordered = sorted(
        (name, sorted(value) if isinstance(value, set) else value)
        for name, value in options.items()
    )
    with contextlib.suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        from scelab.runtime.cache_files import SafeCache

        dispatcher._cache = SafeCache(function, lambda: (repr(ordered), fingerprint(function)))
    return dispatcher


def fingerprint(function: Callable[..., Any]) -> str:
    """Return a digest of all that is compiled into a function: its source, its helpers', and their
    constants.
    """
    digest = hashlib.sha256()
    package = function.__module__.partition(".")[0]
    waiting = [function]
    seen = {function}
    while waiting:
        current = waiting.pop()
        digest.update(inspect.getfile(current).rpartition(package)[2].encode())
        with contextlib.suppress(OSError):
            digest.update(Path(inspect.getfile(current)).read_bytes())
        for value in _globals_used(current):
            # A dispatcher or an intrinsic wraps its Python function.
            plain = getattr(value, "__wrapped__", value)
            if (
                inspect.isfunction(plain)
                and plain.__module__.partition(".")[0] == package
                and plain not in seen
            ):
                seen.add(plain)
                waiting.append(plain)
            elif isinstance(value, np.ndarray):
                digest.update(value.tobytes())
            elif isinstance(value, int | float | str | tuple | np.generic):
                digest.update(repr(value).encode())
    return digest.hexdigest()


def _globals_used(function: Any) -> Iterator[Any]:
    """Yield the global values that a function names, also as attributes of a module of its own
    package.
    """
    names = sorted(_names_in(function.__code__))
    package = function.__module__.partition(".")[0]
    for name in names:
        value = function.__globals__.get(name)
        if inspect.ismodule(value) and value.__name__.partition(".")[0] == package:
            yield from (getattr(value, attribute, None) for attribute in names)
        else:
            yield value


def _names_in(code: CodeType) -> set[str]:
    """Return the global names and attributes that some code uses, with those of the functions in
    it.
    """
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
