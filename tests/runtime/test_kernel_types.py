"""Tests of `scelab/runtime/kernel_types.py`."""

from typing import NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError

from scelab.runtime.compiled import kernel
from scelab.runtime.kernel_types import Doubles1D, Out


class Scaling(NamedTuple):
    values: Doubles1D
    factor: float
    scaled: Out[Doubles1D]


@kernel()
def scale(group: Scaling) -> None:
    for k in range(len(group.values)):
        group.scaled[k] = group.factor * group.values[k]


@kernel()
def overwrite(group: Scaling) -> None:
    group.values[0] = 0


def test_a_group_reaches_its_kernel_with_the_annotated_types():
    group = Scaling(np.arange(3.0), 2, np.empty(3))
    scale(group)
    assert group.scaled.tolist() == [0, 2, 4]


def test_a_kernel_cannot_write_to_what_is_not_marked():
    with pytest.raises(TypingError):
        overwrite(Scaling(np.arange(3.0), 2, np.empty(3)))
