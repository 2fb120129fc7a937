"""Compiled kernels. Each is built on first use, and the clocks stand still meanwhile."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, register_jitable

from scelab.machine import off_the_clock

Function = TypeVar("Function", bound=Callable[..., Any])

helper = register_jitable(error_model="numpy")
"""Marks a function that only kernels call."""
_BUILDING = threading.Lock()


def _argument_type(word: str, real: str) -> Any:
    name, _, dimensions = word.rstrip("!").partition(":")
    scalar = getattr(numba.types, real if name == "real" else name)
    return numba.types.Array(scalar, int(dimensions), "C", readonly=not word.endswith("!")) if dimensions else scalar


def kernel(arguments: str, *, fast: bool = False) -> Callable[[Function], Function]:
    """Compile a function that releases the GIL, and cache it on disk if there is anywhere to write.

    `arguments` has a word for each: `i8` is a scalar, `f8:2` a contiguous matrix, `f8:2!` one that is written to.
    `real` is the precision of the first argument. `fast` lets the compiler reorder sums and approximate roots to a
    few units of rounding.
    """
    options = {"nogil": True, "fastmath": fast, "error_model": "numpy"}

    def decorate(function: Function) -> Function:
        built: dict[str, Any] = {}

        def build(real: str) -> Any:
            signature = tuple(_argument_type(word, real) for word in arguments.split())
            try:
                return numba.njit(signature, cache=True, **options)(function)
            except (RuntimeError, OSError):
                return numba.njit(signature, **options)(function)

        @wraps(function)
        def call(*given: Any) -> Any:
            real = given[0].dtype.name if arguments.startswith("real") else ""
            if real not in built:
                with _BUILDING, off_the_clock():
                    built[real] = built.get(real) or build(real)
            return built[real](*given)

        return cast(Function, call)

    return decorate


def _lesser(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic("llvm.minnum", [kind], _binary(kind))
        return builder.call(function, values, fastmath=("fast",))

    return first(first, first), generate


def _binary(kind: Any) -> Any:
    from llvmlite import ir

    return ir.FunctionType(kind, [kind, kind])


lesser: Callable[[Any, Any], Any] = intrinsic(_lesser)
"""min(a, b) for finite floats. Unlike numba's own, a running minimum of these is vectorised."""
