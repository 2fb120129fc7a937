"""python -m experiments.paper.compare: the regenerated tables and figures against the committed
ones.
"""

import io
import subprocess
from pathlib import Path

import pandas as pd

TOLERANCES = {
    "relaxation_bound": 3e-4,
    "fixing_bound": 2e-2,
    "best_lower_bound": 1e-6,
    "best_upper_bound": 1e-6,
}
"""Relative.

A relaxation stops at its tolerance, and its rounding may then break a tie the other way.
"""
FIGURE_TOLERANCES = TOLERANCES | {
    "tensor_bound": 2e-2,
    "pair_mass": 5e-3,
    "potential": 1e-2,
    "comotion": 1e-8,
}
"""A relaxation's 2-marginal and potential are less sharply fixed than its bound."""


def differences(old: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    if not old.drop(columns=list(TOLERANCES)).equals(new.drop(columns=list(TOLERANCES))):
        return ["the rows are not the same cases"]
    changes = {
        key: ((new[key] - old[key]).abs() / old[key].abs().clip(1)).max(skipna=False)
        for key in TOLERANCES
    }
    return [
        f"{key} moved by {change:.1e}"
        for key, change in changes.items()
        if not change <= TOLERANCES[key]
    ]


def figure_differences(old: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    """Return a line for each number behind a figure that has moved by more than its tolerance."""
    if not old.drop(columns="value").equals(new.drop(columns="value")):
        return ["the rows are not the same numbers"]
    changes = (new["value"] - old["value"]).abs() / old["value"].abs().clip(1)
    return [
        f"{quantity} at {where} moved by {change:.1e}"
        for quantity, where, change in zip(old["quantity"], old["where"], changes, strict=True)
        if not change <= FIGURE_TOLERANCES[quantity]
    ]


def main() -> None:
    comparisons = {f"table_{number}.csv": differences for number in (1, 2)}
    comparisons |= {f"figure_{number}.csv": figure_differences for number in range(1, 7)}
    faults = []
    for name, compare in comparisons.items():
        path = Path("results", "paper", name)
        committed = subprocess.check_output(["git", "show", f"HEAD:{path.as_posix()}"], text=True)
        faults += [
            f"{path}: {fault}"
            for fault in compare(pd.read_csv(io.StringIO(committed)), pd.read_csv(path))
        ]
    if faults:
        raise SystemExit("\n".join(faults))
    print("The tables and the numbers behind the figures agree with the committed ones.")


if __name__ == "__main__":
    main()
