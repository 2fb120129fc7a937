"""Array types, and the allowance for rounding error."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scelab.errors import InputError

Array = NDArray[Any]

ROUNDING = 1e-12
"""Certificates give up this share of the size of their terms.

That is enough for inner products of 2000 terms, together with the error in evaluating the cost.
"""
LARGEST = 1e100
"""Beyond this, products of the numbers in a proof could overflow."""


def arrays_of(record: Any) -> dict[str, Array]:
    """Return the fields of a dataclass that are not None, by their names.

    Unlike `vars`, this leaves out its cached properties.
    """
    return {
        field.name: array
        for field in fields(record)
        if (array := getattr(record, field.name)) is not None
    }


def frozen(values: ArrayLike, name: str, infinite: bool = False) -> Array:
    """Return a read-only copy of the values in double precision.

    An entry that is not finite is refused, with the array's `name` in the message. Plus infinity is
    allowed if `infinite` is set.
    """
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of real numbers.") from None
    wrong = np.atleast_1d(~np.isfinite(array) & ~(infinite & (array > 0)))
    if wrong.any():
        where = np.argwhere(wrong)[0].tolist()
        fix = "minus infinity" if infinite else "infinity"
        place = where[0] if len(where) == 1 else tuple(where)
        raise InputError(
            f"Entry {place} of the {name} is not finite. Remove or replace every NaN and {fix}."
        )
    array.flags.writeable = False
    return array


def squared_norms(vectors: Array) -> Array:
    """Return the squared length of each vector, which lies along the last axis."""
    return np.einsum("...c,...c->...", vectors, vectors)


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays with the prefix put before each name."""
    return {prefix + name: array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names start with the prefix, by the rest of their names."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


SINGLE_ROUNDING = 2.0**-24
"""This is the unit of rounding in single precision."""
