"""Compiled kernels. Each is built on first use, and the clocks stand still meanwhile."""

import atexit
import contextlib
import gc
import inspect
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from scelab.runtime.cache import cached_jit, known_options
from scelab.runtime.clock import off_the_clock
from scelab.runtime.kernel_types import (
    EITHER_PRECISION,
    group_converter,
    is_group,
    numba_type,
    numbers_of,
)
from scelab.runtime.machine import threads

Function = TypeVar("Function", bound=Callable[..., Any])

helper = register_jitable(
    error_model="numpy", forceinline=True, **known_options(no_cfunc_wrapper=True, _nrt=False)
)
"""This marks a function that only kernels call.

It allocates nothing, and so counts no references.
"""
_BUILDING = threading.Lock()
"""This lets only one thread compile at a time."""
_AHEAD: dict[Callable[..., Any], "subprocess.Popen[bytes]"] = {}
"""This has the process that is compiling each kernel ahead of its first use."""
_BUILD_ONE = (
    "import sys, pkgutil; sys.path.insert(0, sys.argv[1]);"
    " pkgutil.resolve_name(sys.argv[2]).build('')"
)
"""Such a process runs this program, on the package's folder and the kernel's name."""
LONGEST_WAIT = 30
"""After this many seconds, a kernel is compiled here and that process is no longer waited for."""
LINE_BYTES = 64
"""One line of the processor's cache holds this many bytes."""
FAST = ("reassoc", "contract", "arcp", "afn", "nsz")
"""These are LLVM's fast-math flags, less `ninf` and `nnan`.

Under those two, an infinity or a NaN would be undefined behaviour.
"""


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Turn garbage collection off within this, since it takes a tenth of the compiler's time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def kernel(*, fast: bool = False, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile a function that releases the GIL, and cache it on disk if there is anywhere to write.

    Its arguments are annotated with the types of `kernel_types`. `fast` lets the compiler reorder
    sums and approximate roots to a few units of rounding. Unless it `allocates` arrays it counts no
    references, and compiles sooner.
    """
    flags = set(FAST) if fast else False
    options = {
        "nogil": True,
        "fastmath": flags,
        "error_model": "numpy",
        **known_options(no_cfunc_wrapper=True, _nrt=allocates),
    }

    def decorate(function: Function) -> Function:
        """Return a function that builds the kernel on its first call, and calls it."""
        annotations = [each.annotation for each in inspect.signature(function).parameters.values()]
        first = annotations[0]
        has_either_precision = not is_group(first) and numbers_of(first).code == EITHER_PRECISION
        converters = {
            place: group_converter(annotation)
            for place, annotation in enumerate(annotations)
            if is_group(annotation)
        }
        built: dict[str, Any] = {}

        @_no_collections()
        def build(precision: str) -> Any:
            """Compile the kernel, or load it from the cache.

            `precision` is empty if it has no choice.
            """
            with contextlib.suppress(KeyError, subprocess.TimeoutExpired):
                _AHEAD[function].wait(LONGEST_WAIT)
            compiled = cached_jit(function, **options)
            compiled.compile(tuple(numba_type(annotation, precision) for annotation in annotations))
            compiled.disable_compile()
            return compiled

        @wraps(function)
        def call(*given: Any) -> Any:
            """Run the compiled kernel on the arguments, which must all be positional."""
            precision = f"f{given[0].itemsize}" if has_either_precision else ""
            if precision not in built:
                with _BUILDING, off_the_clock():
                    built[precision] = built.get(precision) or build(precision)
            arguments = list(given)
            for place, convert in converters.items():
                arguments[place] = convert(given[place])
            return built[precision](*arguments)

        vars(call)["build"] = build
        return cast(Function, call)

    return decorate


@cache
def compile_ahead(wanted: Any) -> None:
    """Let a second process put a kernel in the cache on disk, while this one compiles those that it
    needs first.
    """
    function = wanted.__wrapped__
    with contextlib.suppress(AttributeError, RuntimeError, OSError):
        folder = Path(numba.njit(cache=True)(function).stats.cache_path)
        is_cached = any(folder.glob(f"*.{function.__name__}-*.nbi"))
        if threads() > 1 and sys.executable and not is_cached:
            root = str(Path(__file__).parents[2])
            name = f"{function.__module__}:{function.__name__}"
            command = [sys.executable, "-P", "-c", _BUILD_ONE, root, name]
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            _AHEAD[function] = child
            atexit.register(child.wait)
            atexit.register(child.kill)


def aligned(shape: tuple[int, ...], precision: Any) -> Any:
    """Return an array of zeros that starts on a cache line, and so on a vector's boundary."""
    size = int(np.prod(shape)) * np.dtype(precision).itemsize
    space = np.zeros(size + LINE_BYTES, np.uint8)
    return space[-space.ctypes.data % LINE_BYTES :][:size].view(precision).reshape(shape)


def _lesser(context: Any, first: Any, second: Any) -> Any:
    """Return the signature and the code of the intrinsic `lesser`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the call to LLVM's minimum."""
        kind = values[0].type
        function = builder.module.declare_intrinsic(
            "llvm.minnum", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(function, values, fastmath=(*FAST, "nnan"))

    return first(first, first), generate


def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Return the signature and the code of the intrinsic `prefetch`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the call to LLVM's prefetch, for reading and into every level of the cache."""
        entry = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.bitcast(entry, pointer), word(0), word(3), word(1)])

    return numba.void(array, numba.intp), generate


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """Return the code that puts `value` in every lane of a `vector`, for use in an intrinsic."""
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""This asks the processor for the entry of an array at a flat index, which will soon be needed."""
lesser: Callable[[Any, Any], Any] = intrinsic(_lesser)
"""This is min(a, b), where neither is NaN.

Unlike numba's own, its running minimum is vectorised.
"""
