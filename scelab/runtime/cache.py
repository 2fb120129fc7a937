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
from numba.core.caching import FunctionCache, IndexDataCacheFile

CHECKSUM_BYTES = hashlib.sha256().digest_size
"""A cached file's checksum has this many bytes."""


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends in a checksum, since damaged machine code would crash or, worse, run."""

    def _dump(self, content: Any) -> bytes:
        """Return the bytes of a file of the cache, followed by their checksum."""
        data: bytes = super()._dump(content)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        """Return the content of a file of the cache, unless its checksum is wrong."""
        stored = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(stored[:-CHECKSUM_BYTES]).digest() != stored[-CHECKSUM_BYTES:]:
            raise ValueError(f"{name} is damaged")
        return super()._load_data(name)


class _SafeCache(FunctionCache):
    """A cache whose failures only ever cost the time to compile."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        """Open the cache of a function that is compiled with these options."""
        super().__init__(function)
        self._function = function
        self._options = sorted(
            (name, sorted(value) if isinstance(value, set) else value)
            for name, value in options.items()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached code for a signature, or None if it is missing, stale or damaged."""
        # The stamp is taken now, since the function's helpers may be defined after it.
        stamp = repr(self._options), fingerprint(self._function)
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store compiled code, if the disk allows."""
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(**options)(function)`, cached on disk if there is anywhere to write."""
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _SafeCache(function, options)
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
            # Numba keeps the Python function of a dispatcher, or of an intrinsic, under these
            # names.
            plain = getattr(value, "py_func", None) or getattr(value, "_defn", None) or value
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
