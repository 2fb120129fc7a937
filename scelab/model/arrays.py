"""Array types, and the allowance for rounding error."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scelab.errors import InputError

Array = NDArray[Any]

# Every bound gives up this share of the size of the terms that it sums. It is 4500 units of rounding: enough for
# inner products of 2000 terms together with the error in evaluating the cost.
ROUNDING = 1e-12


def frozen(values: ArrayLike, name: str) -> Array:
    """A read-only copy in double precision, with every entry finite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of real numbers.") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise InputError(f"Entry {where[0]} of the {name} is not finite. Remove or replace every NaN and infinity.")
    array.flags.writeable = False
    return array


def squared_norms(vectors: Array) -> Array:
    return np.einsum("...c,...c->...", vectors, vectors)
