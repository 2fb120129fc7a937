"""The few lines that a command prints about a run."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any


def outwards(value: float, upper: bool) -> str:
    """Eleven digits, rounded so that what is printed is still a bound."""
    rounding = ROUND_CEILING if upper else ROUND_FLOOR
    return f"{Context(prec=11, rounding=rounding).plus(Decimal(value)):g}"


def describe_run(summary: dict[str, Any], with_potential_error: bool = False) -> str:
    what = "V_ee^SCE" if summary["problem"] == "transport" else "Total energy"
    sites = f"{summary['electrons']} electrons on {summary['sites']} sites in {summary['dimension']}D"
    rows = [("status", f"{summary['status']}, after {summary['seconds']:.2f} s")]
    for side in ("lower", "upper"):
        value, method = summary[f"{side}_bound"], summary[f"{side}_method"]
        rows.append((f"{side} bound", "none" if value is None else f"{outwards(value, side == 'upper')}  ({method})"))
    if summary["relative_gap"] is not None:
        rows.append(("relative gap", f"{summary['relative_gap']:.1e}"))
    if summary["relaxation"] not in (None, summary["lower_method"]):
        rows.append((summary["relaxation"], outwards(summary["relaxation_bound"], upper=False)))
    named = summary["settings"]["rounding"]
    if named in summary["roundings"] and named != summary["upper_method"]:
        rows.append((named, outwards(summary["roundings"][named]["upper_bound"], upper=True)))
    lines = [f"{what} for {sites}, in hartree", *(f"  {name:<14}{text}" for name, text in rows)]
    if summary["continuum_estimate"] is not None:
        lines.append("Estimates, not bounds, for the density before coarsening")
        lines.append(f"  {'V_ee^SCE':<14}{summary['continuum_estimate']:.6g} +- {summary['continuum_error']:.2g}")
        if summary["hartree_energy"] is not None:
            lines.append(f"  {'Hartree U':<14}{summary['hartree_energy']:.6g}")
            lines.append(f"  {'W_inf':<14}{summary['w_inf']:.6g}")
    if with_potential_error and summary.get("potential_error") is not None:
        lines.append(
            f"The potential differs from the co-motion functions' by {summary['potential_error']:.2e}, relative."
        )
    return "\n".join(lines)
