"""What one estimate adds to a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scelab.model.arrays import Array


@dataclass(frozen=True)
class Findings:
    """The numbers and the arrays that an estimate has found."""

    entries: Mapping[str, Any] = field(default_factory=dict)
    """These go into result.json, and are plain numbers, text, lists and mappings."""
    arrays: Mapping[str, Array] = field(default_factory=dict)
    """These go into arrays.npz, each with `estimate_` before its name."""
