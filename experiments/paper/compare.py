"""python -m experiments.paper.compare: the regenerated tables against the committed ones."""

import io
import subprocess
from pathlib import Path

import pandas as pd

TOLERANCES = {"relaxation_bound": 3e-4, "fixing_bound": 2e-2, "best_lower_bound": 1e-6, "best_upper_bound": 1e-6}
"""Relative. A relaxation stops at its tolerance, and its rounding may then break a tie the other way."""


def differences(old: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    if not old.drop(columns=list(TOLERANCES)).equals(new.drop(columns=list(TOLERANCES))):
        return ["the rows are not the same cases"]
    changes = {key: ((new[key] - old[key]).abs() / old[key].abs().clip(1)).max(skipna=False) for key in TOLERANCES}
    return [f"{key} moved by {change:.1e}" for key, change in changes.items() if not change <= TOLERANCES[key]]


def main() -> None:
    faults = []
    for path in (Path("results", "paper", f"table_{number}.csv") for number in (1, 2)):
        committed = subprocess.check_output(["git", "show", f"HEAD:{path.as_posix()}"], text=True)
        faults += [f"{path}: {fault}" for fault in differences(pd.read_csv(io.StringIO(committed)), pd.read_csv(path))]
    if faults:
        raise SystemExit("\n".join(faults))
    print("The tables agree with the committed ones.")


if __name__ == "__main__":
    main()
