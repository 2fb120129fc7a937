"""The few lines that a command prints about a run. The density's own bracket leads."""

from typing import Any

from scelab.density.methods import METHOD_OF_PROOF
from scelab.model.progress import w_inf_gap
from scelab.report.words import (
    INTERPOLATION_NAMES,
    MODEL_NAMES,
    STATUSES,
    UNPROVED_STATUSES,
    method_words,
    outwards,
    to_its_error,
    w_inf_error,
    with_error,
)

TERMS = {
    "kinetic": "kinetic",
    "external": "external",
    "interaction": "V_ee",
    "nuclear_repulsion": "nuclei",
}
"""These are the words for the terms of a total energy."""
KOHN_SHAM_TITLES = {"molecule": "in this basis", "trap": "in this trap"}
"""These words say where the electrons are, for each kind of KS-SCE run."""
KOHN_SHAM_UPPER = {
    "molecule": "for this basis and any larger one, by the orbitals and a plan",
    "trap": "on all of space, by the orbitals and a plan",
}
"""What the upper bound on a KS-SCE energy holds for, and what proves it."""


def _block(title: str, rows: list[tuple[str, str]]) -> list[str]:
    """Return the lines of a title and its rows, each of which is a name and a text."""
    return [title, *(f"  {name:<14}{text}" for name, text in rows)]


def _bracket(
    lower: float | None, upper: float | None, hows: tuple[str, str], gap: float | None, digits: int
) -> list[tuple[str, str]]:
    """Return the rows of two bounds, rounded outwards, with how each was proved and their gap."""
    rows = []
    for side, value, how in zip(("lower", "upper"), (lower, upper), hows, strict=True):
        text = "none"
        if value is not None:
            text = f"{outwards(value, side == 'upper', digits)}  ({method_words(how)})"
        rows.append((f"{side} bound", text))
    if gap is not None:
        rows.append(("relative gap", f"{gap:.1e}"))
    return rows


def _w_inf_estimate(summary: dict[str, Any]) -> str:
    """Return the estimate of W_inf with its error, as text."""
    return f"{with_error(summary['w_inf'], w_inf_error(summary))}, not proved"


def _w_inf(summary: dict[str, Any]) -> list[str]:
    """Return the lines on W_inf, its models and the correlation energies, for a Coulomb density.

    The estimate leads. The gap is worked out again, since older runs do not store it.
    """
    bounds = summary.get("w_inf_lower"), summary.get("w_inf_upper")
    gap = w_inf_gap(*bounds)
    is_known = gap is not None or summary.get("w_prime_inf") is not None
    if summary["cost"]["kind"] != "coulomb" or not is_known:
        return []
    rows = [("estimate", _w_inf_estimate(summary))]
    if gap is not None:
        rows += [*_bracket(*bounds, _proofs(summary), None, 7), ("gap", f"{gap:.2%}")]
    if summary.get("w_inf_dual") is not None:
        zero_point = with_error(summary["w_prime_inf"], summary["w_prime_inf_error"], digits=4)
        rows.append(("smooth dual", f"{summary['w_inf_dual']:.7g}, by search and not proved"))
        rows.append(("W'_inf", f"{zero_point}, not proved"))
    if summary.get("e_el") is not None:
        rows.append(("E_el", f"{outwards(summary['e_el'], True, 6)}, the least that was found"))
    title = f"W_inf = V_ee^SCE - U of the density, for {summary['electrons']} electrons, in hartree"
    return [
        *_block(title, rows),
        *_models(summary),
        *_correlation(summary.get("correlation")),
        *_interaction(summary.get("interaction")),
    ]


def _interaction(found: dict[str, float] | None) -> list[str]:
    """Return the lines on the interaction between a molecule's fragments, if the run has any."""
    if not found:
        return []

    def row(title: str, key: str) -> tuple[str, str]:
        """Return the row of one estimate, which is rounded to its error."""
        return title, " +- ".join(to_its_error(found[key], found[f"{key}_error"]))

    rows = [row("W_inf", "w_inf"), row("W'_inf", "w_prime_inf")]
    lines = _block("The molecule less its fragments, each in its own basis. Not proved", rows)
    if "hf" not in found:
        return lines
    rows = [("Hartree-Fock", f"{found['hf']:.6f}"), ("MP2", f"{found['mp2']:.6f}")]
    rows += [row(title, name) for name, title in INTERPOLATION_NAMES.items()]
    return lines + _block("Interaction energies, with the counterpoise correction", rows)


def _models(summary: dict[str, Any]) -> list[str]:
    """Return the lines on the semilocal models and the Lieb-Oxford ratio, if the run has them."""
    if not summary.get("models"):
        return []
    rows = []
    for name, model in summary["models"].items():
        text = "needs orbitals" if name == "epc" else "diverges"
        if model:
            text = f"{model['w_inf']:.5g}"
            if "error" in model:
                text = " +- ".join(to_its_error(model["w_inf"], model["error"]))
            text += f", {model['verdict']} the bracket" if model["verdict"] else ""
            text += f", off by {model['w_inf'] - summary['w_inf']:+.3g}"
            if model.get("w_prime_inf") is not None:
                text += f". W'_inf {model['w_prime_inf']:.4g}"
        rows.append((MODEL_NAMES[name], text))
    if summary["lieb_oxford_lower"] is None or summary["lieb_oxford_upper"] is None:
        return _block("Models of W_inf", rows)
    ratio = (
        outwards(summary["lieb_oxford_lower"], False, 5),
        outwards(summary["lieb_oxford_upper"], True, 5),
    )
    return _block("Models of W_inf", [*rows, ("Lieb-Oxford", f"the ratio is {' to '.join(ratio)}")])


def _correlation(energies: dict[str, Any] | None) -> list[str]:
    """Return the lines on the interpolated correlation energies, if the run has them."""
    if not energies:
        return []
    rows = [("exchange", f"{energies['exchange']:.7g}"), ("MP2", f"{energies['mp2']:.5f}")]
    for name, title in INTERPOLATION_NAMES.items():
        energy = energies[name]
        text = f"{energy['estimate']:.5f}"
        if energy["lower"] is not None:
            text += f", or {energy['lower']:.5f} to {energy['upper']:.5f} over the bracket"
        rows.append((title, text))
    return _block("Correlation energies, by interpolation to W_inf", rows)


def _proofs(summary: dict[str, Any]) -> tuple[str, str]:
    """Return the descriptions of the proofs of a density's lower and upper bound."""
    method = METHOD_OF_PROOF.get(summary.get("continuum_proof") or "")
    is_own = summary["upper_method"] in ("shells", "alone")
    return method.description if method else "", summary["upper_method"] if is_own else "product"


def _density_error(summary: dict[str, Any]) -> tuple[str, str]:
    """Return the row on what the density itself adds to the errors."""
    name, bounded = "resolution", "the input as it was read"
    if summary["problem"] in KOHN_SHAM_TITLES:
        name, bounded = "the field", "the density that was reached"
    quantity, key = ("V_ee", "v_ee") if summary["w_inf"] is None else ("W_inf", "w_inf")
    text = f"adds {summary['density_error'][key]:.1g} to the error of {quantity}"
    has_bounds = summary["continuum_upper"] is not None
    return name, f"{text}. The bounds are for {bounded}" if has_bounds else text


def _density(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the rows on a density's V_ee, its estimate and its Hartree energy."""
    bounds = summary.get("continuum_lower"), summary.get("continuum_upper")
    estimate = with_error(summary["continuum_estimate"], summary["continuum_error"])
    of_density = summary.get("density_error") or {}
    rows = [("estimate", f"{estimate}, not proved")]
    if summary["settings"].get("prove", True):
        rows += _bracket(*bounds, _proofs(summary), summary.get("continuum_gap"), 7)
    if summary["hartree_energy"] is not None:
        error = (summary.get("hartree_error") or 0) + of_density.get("hartree", 0)
        rows.append(("Hartree U", with_error(summary["hartree_energy"], error, digits=9)))
    if summary.get("w_inf_lower") is not None and summary.get("w_inf_upper") is not None:
        ends = outwards(summary["w_inf_lower"], False, 6), outwards(summary["w_inf_upper"], True, 6)
        rows += [] if _w_inf(summary) else [("W_inf", " to ".join(ends))]
    elif summary["w_inf"] is not None and not _w_inf(summary):
        rows.append(("W_inf", _w_inf_estimate(summary)))
    if of_density:
        rows.append(_density_error(summary))
    elif summary.get("resolution_error") is not None:
        rows.append(
            (
                "resolution",
                (
                    f"the input's spacing may move V_ee by about {summary['resolution_error']:.1g},"
                    " beyond this bracket and error"
                ),
            )
        )
    return rows


def _levels(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the rows on the energy's terms, the HOMO and the highest levels."""
    levels = list(zip(summary["eigenvalues"], summary["fillings"], strict=True))
    shown = levels[: 1 + max(sum(filling > 0.01 for _, filling in levels), 1)][-8:]
    terms = ", ".join(
        f"{TERMS[name]} {value:.6g}" for name, value in summary["energy_terms"].items()
    )
    listed = ", ".join(f"{level:.5g} ({round(filling, 3):.3g})" for level, filling in shown)
    error = summary.get("homo_error", summary.get("xc_potential_error"))
    if summary["homo"] is None or error is None:
        return [
            ("energy terms", terms),
            ("HOMO", "not known, since the run gives no error for its levels"),
        ]
    homo = f"{with_error(summary['homo'], error, 5)}, not proved. Each level has this error"
    return [("energy terms", terms), ("HOMO", homo), ("levels (fill)", listed)]


def _own_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the rows on a run's `lower_bound` and `upper_bound`, its named methods and levels."""
    methods = summary["lower_method"], summary["upper_method"]
    digits = 8 if summary["problem"] in KOHN_SHAM_TITLES else 11
    if summary["problem"] in KOHN_SHAM_TITLES:
        methods = methods[0], KOHN_SHAM_UPPER[summary["problem"]]
    rows = []
    if summary.get("energy") is not None:
        estimate = with_error(summary["energy"], summary["energy_error"], digits)
        rows.append(("estimate", f"{estimate}, not proved"))
    if summary["settings"].get("prove", True):
        bounds = summary["lower_bound"], summary["upper_bound"]
        rows += _bracket(*bounds, methods, summary["relative_gap"], digits)
    if summary.get("basis_error") is not None:
        text = f"a complete one may gain {summary['basis_error']:.1e}, which the error includes"
        rows.append(("basis", text))
    if summary["relaxation"] not in (None, summary["lower_method"]):
        rows.append((summary["relaxation"], outwards(summary["relaxation_bound"], upper=False)))
    named = summary["settings"]["rounding"]
    if named in summary["roundings"] and named != summary["upper_method"]:
        rows.append((named, outwards(summary["roundings"][named]["upper_bound"], upper=True)))
    if "homo" in summary:
        rows += _levels(summary)
    return rows


def _blocks(summary: dict[str, Any]) -> list[str]:
    """Return the lines of all of a run's brackets, with the one that matters most first."""
    electrons = f"{summary['electrons']} electrons"
    sites = f"{summary['sites']} sites in {summary['dimension']}D"
    rows = _own_rows(summary)
    if title := KOHN_SHAM_TITLES.get(summary["problem"]):
        lines = _block(f"KS-SCE total energy for {electrons} {title}, in hartree", rows)
        return lines + _w_inf(summary) + _block("V_ee^SCE of its density", _density(summary))
    if summary["continuum_estimate"] is not None:
        title = f"V_ee^SCE of the density itself, for {electrons}, in hartree"
        lines = _w_inf(summary) + _block(title, _density(summary))
        if summary.get("bounds_for") != "density":
            title = f"On the {sites} that stand in for it. These do not bound the density"
            lines += _block(title, rows)
        return lines
    if summary.get("bounds_for") == "density":
        return [f"V_ee^SCE of the density, for {electrons}, has no bounds."]
    what = "V_ee^SCE" if summary["problem"] == "transport" else "Total energy"
    return _block(f"{what} for {electrons} on {sites}, in hartree", rows)


def _potential(summary: dict[str, Any]) -> list[str]:
    """Return the lines that say whose the potential is, and how far from the co-motion one."""
    method = summary.get("potential_relaxation") or summary["lower_method"]
    lines = []
    if method and summary.get("bounds_for") != "density":
        lines.append(f"The potential is that of {method} ({method_words(method)}).")
    if summary.get("potential_error") is not None:
        lines.append(
            "The potential differs from the co-motion functions' by"
            f" {summary['potential_error']:.2e}, relative."
        )
    return lines


def describe_run(summary: dict[str, Any], with_potential: bool = False) -> str:
    """Return the text that a command prints about the run with this summary."""
    lines = _blocks(summary)
    if summary["problem"] in KOHN_SHAM_TITLES:
        table = "trap.csv" if summary["problem"] == "trap" else "potential.cube"
        lines.append(f"The levels and {table} use the potential that vanishes at infinity.")
    elif summary["sites"] and summary.get("potential_at_infinity") is not None:
        lines.append(
            "The potential's constant makes its integral V_ee. In potential.csv, `shifted` is"
            " estimated to vanish at infinity."
        )
    if with_potential or summary.get("potential_relaxation"):
        lines += _potential(summary)
    proves = summary["settings"].get("prove", True)
    status = (STATUSES if proves else UNPROVED_STATUSES)[summary["status"]]
    has_both = summary["sites"] and summary["continuum_estimate"] is not None
    if has_both and summary["status"] == "optimal":
        status += " on the sites"
    lines.append(f"After {summary['seconds']:.2f} s: {status}.")
    if summary.get("clock_decided"):
        lines.append(
            "The clock decided how far some methods went, so another run may give other bounds."
        )
    return "\n".join(lines)
