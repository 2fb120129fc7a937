"""Compiled kernels. Each is built when its module is imported, so that compiling never counts as solving."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _argument_type(word: str) -> Any:
    name, _, dimensions = word.rstrip("!").partition(":")
    scalar = getattr(numba.types, name)
    return numba.types.Array(scalar, int(dimensions), "C", readonly=not word.endswith("!")) if dimensions else scalar


def kernel(arguments: str, *, fast: bool = False) -> Callable[[Function], Function]:
    """Compile a function that releases the GIL, and cache it on disk if there is anywhere to write.

    `arguments` has a word for each: `i8` is a scalar, `f8:2` a contiguous matrix, `f8:2!` one that is written to.
    `fast` lets the compiler reorder sums, so it is for kernels on which no proof rests.
    """
    signature = tuple(_argument_type(word) for word in arguments.split())
    options = {"nogil": True, "fastmath": fast, "error_model": "numpy"}

    def build(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, **options)(function))
        except (RuntimeError, OSError):
            return cast(Function, numba.njit(signature, **options)(function))

    return build
