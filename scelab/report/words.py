"""Plain words for what result.json records by name, and numbers that stay bounds when printed."""

import math
from decimal import MAX_PREC, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

STATUSES = {
    "optimal": "proved optimal",
    "converged": "finished, with the gap that these methods leave",
    "unconverged": "not converged. The bounds are valid, but the run has no usable answer",
    "time-limit": "stopped by the time limit, with valid bounds",
    "interrupted": "interrupted, with valid bounds",
}
"""These are the words for each status."""
UNPROVED_STATUSES = {
    "converged": "finished, with estimates and no proof",
    "unconverged": "not converged. The estimates cannot be used",
    "time-limit": "stopped by the time limit, with the best estimates so far",
    "interrupted": "interrupted, with the best estimates so far",
}
"""These are the words for each status of a run that proves nothing."""
ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br"
    " Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe"
).split()
"""These are the elements' symbols, so that a report needs no PySCF."""
MODEL_NAMES = {"lda": "LDA", "pc": "PC", "hpc": "hPC", "mpc": "mPC", "epc": "ePC"}
"""These are the usual spellings of the models of W_inf."""
INTERPOLATION_NAMES = {"spl": "SPL", "lb": "LB", "isi": "ISI", "revisi": "revISI"}
"""These are the usual spellings of the interpolations."""
METHODS = {
    "comb": "electrons spaced evenly through the density",
    "columns": "best mixture of the arrangements found",
    "anneal": "arrangements found by annealing",
    "search": "best arrangement found",
    "fixing": "electrons placed one at a time",
    "tensor": "arrangements read off the three-electron density",
    "pair-minimum": "least repulsion of each pair",
    "sdp-coulomb": "two-electron relaxation",
    "sdp-coulomb2": "three-electron relaxation",
    "branch-and-bound": "exhaustive search",
    "line": "exact construction on a line",
    "network": "exact transport between the two electrons",
    "smooth": "a smooth potential, checked on every pair of sites",
    "triangle-cuts": "two-electron relaxation with three-site cuts",
    "bricks": "boxes for the proofs",
    "smeared": "a potential from smeared charges",
    "product": "a plan with exactly this density",
    "shells": "a plan on shells with exactly this density",
    "alone": "a lone electron repels no other",
    "levels": "for orbitals in this basis only, by the levels in a proved potential",
}
"""These are the words for each method."""


def method_words(method: str) -> str:
    """Return the plain words for a method, or its own name if it has none."""
    return METHODS.get(method, method)


def outwards(value: float, upper: bool, digits: int = 11) -> str:
    """Return a bound as text, rounded up if it is an `upper` one and otherwise down, so that it
    stays one.
    """
    rounding = ROUND_CEILING if upper else ROUND_FLOOR
    return f"{Context(prec=digits, rounding=rounding).plus(Decimal(value)):g}"


def printable(text: str) -> str:
    """Return the text with a space for each character that cannot be printed."""
    return "".join(character if character.isprintable() else " " for character in text)


def element(number: float) -> str:
    """Return the symbol of the element with this atomic number."""
    return ELEMENTS[int(number) - 1] if 1 <= number <= len(ELEMENTS) else f"Z={number:g}"


def with_error(value: float, error: float, digits: int = 7) -> str:
    """Write an estimate with its error. What is printed covers the rounding of both."""
    shown = f"{value:.{digits}g}"
    return f"{shown} +- {outwards(error + abs(float(shown) - value), True, 2)}"


def to_its_error(value: float, error: float) -> tuple[str, str]:
    """Return an estimate and its error as text. Both end at the error's second digit.

    The error is rounded up.
    """
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.7g}", f"{error:g}"
    shown = Context(prec=2, rounding=ROUND_CEILING).plus(Decimal(repr(float(error))))
    last_place = Decimal(1).scaleb(shown.adjusted() - 1)
    ample = Context(prec=MAX_PREC)
    rounded = Decimal(value).quantize(last_place, context=ample)
    return f"{ample.plus(rounded):f}", f"{shown.quantize(last_place):f}"


def w_inf_error(summary: dict[str, Any]) -> float:
    """Return the error of a run's estimate of W_inf. Release 0.2 stored only its two parts."""
    in_parts = summary["continuum_error"] + (summary.get("hartree_error") or 0)
    return float(summary.get("w_inf_error") or in_parts)


def quantity_of(summary: dict[str, Any]) -> str:
    """Return the name of what a run's bounds are for."""
    return "V_ee" if summary["problem"] == "transport" else "total energy"


def warnings_of(summary: dict[str, Any]) -> list[str]:
    """Return those of a run's notes that are warnings."""
    notes = map(str, summary.get("notes") or ())
    return [printable(note) for note in notes if note.startswith("Warning")]
