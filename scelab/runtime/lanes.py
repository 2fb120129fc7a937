"""Vectors of numbers in single precision, for kernels that are written one vector at a time.

A kernel gets a vector from `load` or `filled`, and combines it with vectors and numbers by the
operators +, -, * and /. Left to itself the compiler vectorises only the innermost loop, and on many
processors at half the width of their registers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from scelab.runtime.compiled import FAST, broadcast

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
"""A vector has this many numbers, which fill one of the processor's registers."""
Vector = Any
"""A kernel's helpers are annotated with this where they take or return a vector."""
_CODE_TYPE = ir.VectorType(ir.FloatType(), LANES)
"""This is LLVM's type for a vector."""


class _VectorType(types.Type):
    """Numba's type for a vector."""


_VECTOR = _VectorType("lanes")
"""This is the one instance of that type."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """The statement that a vector is held in registers, like a number."""

    def __init__(self, manager: Any, kind: Any) -> None:
        """Tie numba's type to LLVM's."""
        super().__init__(manager, kind, _CODE_TYPE)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the code of a call's arguments as vectors. A number goes into every lane."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _VECTOR:
            value = broadcast(
                builder, context.cast(builder, value, kind, types.float32), _CODE_TYPE
            )
        vectors.append(value)
    return vectors


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Let an operator of Python act lane by lane, as this instruction of LLVM."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        """The rule that the operator gives a vector if either side is one."""

        def generic(self, kinds: Any, _: Any) -> Any:
            """Return the operator's signature for these types, if it is ours to handle."""
            return _VECTOR(*kinds) if _VECTOR in kinds else None

    @lower_builtin(function, _VectorType, _VectorType)
    @lower_builtin(function, _VectorType, types.Number)
    @lower_builtin(function, types.Number, _VectorType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the instruction. Sums may be fused with products, but are never reordered."""
        flags = [flag for flag in FAST if flag != "reassoc"]
        return getattr(builder, instruction)(
            *_as_vectors(context, builder, signature, values), flags=flags
        )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the code of a pointer to the vector at a flat index of an array."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _CODE_TYPE.as_pointer())


def _call(builder: Any, name: str, vectors: list[Any]) -> Any:
    """Return the code that applies one of LLVM's own functions lane by lane."""
    kind = ir.FunctionType(_CODE_TYPE, [_CODE_TYPE] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors, fastmath=(*FAST, "nnan", "ninf"))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the vector that starts at a flat index of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the load."""
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return _VECTOR(array, numba.intp), generate


@intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """Return the number at a flat index of a contiguous array, with no test for a negative one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the load."""
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, numba.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the store."""
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)

    return numba.void(array, numba.intp, _VECTOR), generate


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """Return the vector with this number in every lane."""
    return _VECTOR(number), lambda *call: _as_vectors(*call)[0]


@intrinsic
def inverse_root(_: Any, vector: Any) -> Any:
    """Return 1 / sqrt of each lane, to a few units of rounding.

    Each must be finite and positive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the quotient, which LLVM turns into an estimate and one of Newton's steps."""
        root = _call(builder, "sqrt", list(values))
        return builder.fdiv(_CODE_TYPE([1.0] * LANES), root, flags=(*FAST, "nnan", "ninf"))

    return _VECTOR(_VECTOR), generate


@intrinsic
def least(_: Any, first: Any, second: Any) -> Any:
    """Return the lesser of two vectors or numbers, lane by lane."""
    return _VECTOR(first, second), lambda *call: _call(call[1], "minnum", _as_vectors(*call))


@intrinsic
def greatest(_: Any, first: Any, second: Any) -> Any:
    """Return the greater of two vectors or numbers, lane by lane."""
    return _VECTOR(first, second), lambda *call: _call(call[1], "maxnum", _as_vectors(*call))


@intrinsic
def any_above(_: Any, vector: Any, number: Any) -> Any:
    """Say whether any lane of a vector is above a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the comparison, and the test of its bits."""
        above = builder.fcmp_ordered(">", *_as_vectors(context, builder, signature, values))
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(above, bits), bits(0))

    return numba.boolean(_VECTOR, number), generate


@intrinsic
def where_above(_: Any, vector: Any, limit: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where a vector is above a limit, and `other` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the comparison, and the choice."""
        vectors = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", *vectors[:2]), *vectors[2:])

    return _VECTOR(vector, limit, chosen, other), generate
