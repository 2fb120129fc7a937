"""What the checks of a run leave out.

Every key, array and file is rechecked, or is listed here with a reason.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from scelab.check.stored import Stored, require

UNKNOWN = "this verifier does not know it"
"""This is the reason given for a key that no list here has."""
EMPTY = "it is null, and so claims nothing"
"""This is the reason given for a key with no value."""
RECORD = "it records how the run was made, which no proof depends on"
"""This is the reason given for a key that describes the run."""
ESTIMATE = "it is an estimate, which no proof covers"
"""This is the reason given for an estimate."""
NO_PROOF = "this run stores nothing to recheck it with"
"""This is the reason given for a number of an older run that stored no proof of it."""
TRUSTED_KEYS = {
    RECORD: (
        *(
            "notes",
            "seconds",
            "threads",
            "clock_decided",
            "versions.*",
            "settings.*",
            "status",
            "bounds_for",
        ),
        *(
            "lower_method",
            "upper_method",
            "lower_proof",
            "relaxation",
            "potential_relaxation",
            "kinetic",
            "dimension",
            "files.*",
        ),
        *(
            "relaxations.*.seconds",
            "relaxations.*.proof",
            "roundings.*.note",
            "input_integral",
            "input_checksum",
            "input_digests.*",
        ),
    ),
    ESTIMATE: (
        *(
            "continuum_estimate",
            "continuum_error",
            "w_inf",
            "w_inf_error",
            "hartree_estimate_error",
            "w_inf_dual",
            "w_prime_inf",
            "w_prime_inf_error",
            "resolution_error",
            "density_error.*",
            "homo_error",
            "energy",
            "energy_error",
            "basis_error",
        ),
        *(
            "xc_potential_error",
            "energy_density_error",
            "potential_error",
            "relaxations.*.estimate",
        ),
        *("potential_at_infinity", "continuum_potential_at_infinity", "energy_terms.*", "fillings"),
        *("correlation.*", "semilocal.*", "models.*", "e_el", "interaction.*"),
    ),
    "it is the solver's own margin, and the verifier works out another where it can": (
        "density.misplaced",
        "density.hartree_tolerance",
    ),
    "it states the problem, and the bounds were rechecked for the problem as stated": (
        "molecule.*",
        "trap.*",
        "cost.*",
        "density.*",
    ),
    NO_PROOF: ("hartree_energy", "hartree_error", "homo", "eigenvalues", "continuum_proof"),
}
"""These are the keys of result.json that a run's checks may leave out, by the reason.

A star stands for any text.
"""
CHECKED_BY_CONTENT = ("result.json", "arrays.npz", "config.yaml", "potential.csv")
"""These files are read by the checks, so they need no digest."""
DATA_ENDINGS = (".cube", ".molden", ".csv")
"""Any other file with one of these endings is compared with its digest."""
CHECKED_COLUMNS = ("x", "y", "z", "potential")
"""These columns of potential.csv are compared with the stored arrays."""


@dataclass(frozen=True)
class Claim:
    """Something that a run says, and the check that fails unless it is so."""

    text: str
    check: Callable[[], object]
    """This may return a remark on what it had to take as stored."""
    keys: tuple[str, ...] = ()
    """These keys of result.json cannot be changed without failing the check."""


@dataclass(frozen=True)
class Trusted:
    """A key of result.json, an array or a file that was not rechecked."""

    name: str
    reason: str


def taken_on_trust(run: Stored, passed: Sequence[Claim], all_passed: bool) -> tuple[Trusted, ...]:
    """List all that the claims which passed do not cover."""
    covered = [pattern for claim in passed for pattern in claim.keys]
    trusted = []
    for key, value in _leaves(run.summary):
        if not any(fnmatchcase(key, pattern) for pattern in covered):
            trusted.append(Trusted(key, _reason(key, value, all_passed)))
    for name in sorted(set(run.arrays) - run.arrays_read):
        trusted.append(Trusted(f"arrays.npz:{name}", "no check reads this array"))
    return (*trusted, *_files(run))


def _leaves(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each innermost key, with the keys above it and dots between them."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _reason(key: str, value: Any, all_passed: bool) -> str:
    """Return why a key with this value was not rechecked."""
    if value is None:
        return EMPTY
    for reason, patterns in TRUSTED_KEYS.items():
        if any(fnmatchcase(key, pattern) for pattern in patterns):
            return reason
    return UNKNOWN if all_passed else "no check of it passed"


def _listed_files(run: Stored) -> dict[str, Any]:
    """Return the digests that result.json gives for the run's files, by their names."""
    listed = run.summary.get("files")
    return listed if isinstance(listed, dict) else {}


def _files(run: Stored) -> Iterator[Trusted]:
    """Yield each file of the run's folder, or column of its table, that no check covers."""
    listed = _listed_files(run)
    present = sorted(path.name for path in run.folder.iterdir())
    for name in present:
        if name == "potential.csv" and (run.folder / name).is_file():
            with (run.folder / name).open(errors="replace") as table:
                columns = table.readline(1000).strip().split(",")
            checked = (*CHECKED_COLUMNS, "occupation") if run.is_transport else CHECKED_COLUMNS
            yield from (
                Trusted(f"{name}:{column}", ESTIMATE) for column in columns if column not in checked
            )
        elif name in CHECKED_BY_CONTENT:
            continue
        elif name not in listed:
            yield Trusted(name, "result.json does not list this file as the run's")
        elif name.endswith(DATA_ENDINGS):
            yield Trusted(
                name, "only its digest is compared, and its values are not worked out again"
            )
        else:
            yield Trusted(name, "it is a picture")
    yield from (Trusted(name, "the file is gone") for name in listed if name not in present)


def file_claims(run: Stored) -> list[Claim]:
    """Return a claim for each file of numbers, that it is still as the run wrote it."""
    listed = _listed_files(run)
    names = sorted(path.name for path in run.folder.iterdir() if path.name in listed)
    return [
        Claim(f"{name} is as it was written", _unchanged(run, name), (f"files.{name}",))
        for name in names
        if name.endswith(DATA_ENDINGS) and name not in CHECKED_BY_CONTENT
    ]


def _unchanged(run: Stored, name: str) -> Callable[[], None]:
    """Return the check that a file still has its stored digest."""

    def check() -> None:
        """Fail if the file has been changed."""
        with (run.folder / name).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        require(digest == run.summary["files"][name], "it has been changed since")

    return check
