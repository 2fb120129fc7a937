"""What a sweep varied, and its brackets against that."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scelab.errors import InputError
from scelab.inputs.documents import parse_yaml
from scelab.inputs.text import read_text
from scelab.model.arrays import Array
from scelab.report.words import printable, quantity_of

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
"""This pattern finds a number within a text."""
MOST_SERIES = 10
"""A figure has at most this many series, since there are no more colours."""
MOST_INTERVALS = 5
"""The ticks divide a panel into at most this many intervals, so that long numbers do not touch."""
LETTERS_ON_AN_AXIS = 48
"""The tick labels of one panel have room for this many letters."""
LETTERS_IN_A_LEGEND = 150
"""A row of the legend has room for this many letters."""
LETTERS_IN_A_COLUMN = 55
"""In a column of a paper, it has room for this many."""
LETTERS_FOR_A_MARKER = 10
"""The marker before each entry of the legend is as wide as this many letters."""
Runs = dict[Path, dict[str, Any]]
"""These are the summaries of runs, by their folders."""
Members = Sequence[dict[str, Any]]
"""These are the summaries of some runs of one sweep."""


def _flat(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each entry of a config.

    Anything but a number becomes text.
    """
    if isinstance(values, dict) or (
        isinstance(values, list) and any(isinstance(inner, dict) for inner in values)
    ):
        for key, inner in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flat(inner, f"{prefix}{key}.")
    else:
        yield prefix[:-1], values if isinstance(values, int | float) else printable(str(values))


def mark_varied(runs: Runs) -> None:
    """Give each run `varied`: the keys in which its config differs from those of the other runs of
    its sweep.
    """
    sweeps: dict[Path, dict[Path, dict[str, Any]]] = defaultdict(dict)
    for folder, summary in runs.items():
        summary["varied"] = {}
        with contextlib.suppress(InputError):
            if re.fullmatch(r"[a-z0-9_.]+[=#].*", folder.name):
                config = parse_yaml(read_text(folder / "config.yaml", 2**20), "")
                sweeps[folder.parent][folder] = dict(_flat(config))
    for configs in sweeps.values():
        keys = dict.fromkeys(key for config in configs.values() for key in config)
        keys.pop("molecule.start_from", None)  # An older sweep chose it, and not the user.
        varied = [key for key in keys if len({config.get(key) for config in configs.values()}) > 1]
        for folder, config in configs.items():
            runs[folder]["varied"] = {key: config.get(key, "") for key in varied}


def _positions(key: str, values: list[Any]) -> tuple[str, list[Any]]:
    """Return the label of the axis for a varied key, and each value's position on it.

    Texts that differ in one number, such as a bond length, are placed by it. Other texts stand on
    the axis if they fit, and are counted if not.
    """
    if all(isinstance(value, int | float) for value in values):
        return key, values
    texts = list(map(str, values))
    if len({NUMBER.sub("0", text) for text in texts}) == 1:
        columns = [
            column
            for column in zip(*map(NUMBER.findall, texts), strict=True)
            if len(set(map(float, column))) > 1
        ]
        if len(columns) == 1:
            return f"the number that varies in {key}", list(map(float, columns[0]))
    distinct = list(dict.fromkeys(texts))
    if len(distinct) * max(map(len, texts)) <= LETTERS_ON_AN_AXIS:
        return key, [text.replace("$", r"\$") for text in texts]
    return f"{key}, counted down the table", [distinct.index(text) + 1 for text in texts]


def _bounds(summary: dict[str, Any]) -> list[float]:
    """Return a run's lower and upper bound, or its density's own if it has them.

    A missing one is NaN.
    """
    own = summary["problem"] == "transport" and summary.get("continuum_gap") is not None
    keys = ("continuum_lower", "continuum_upper") if own else ("lower_bound", "upper_bound")
    return [math.nan if summary[key] is None else summary[key] for key in keys]


def leading_key(members: list[dict[str, Any]]) -> str:
    """Return the varied key that has the most values among the summaries of one sweep."""
    keys = members[0]["varied"]
    return max(keys, key=lambda key: len({member["varied"][key] for member in members}))


def _draw_estimates(axes: Any, places: Sequence[Any], runs: Members, key: str, **style: Any) -> Any:
    """Draw each run's estimate of this key with its error, and return the line."""
    values = np.array([run.get(key) for run in runs], float)
    errors = [run.get(f"{key}_error") or 0 for run in runs]
    return axes.errorbar(places, values, errors, **{"fmt": "o-", "ms": 4, "lw": 1} | style)


def _draw_bracket(axes: Any, places: Sequence[Any], runs: Members, **style: Any) -> Array:
    """Draw the runs' bounds, and return the widths of their brackets."""
    lower, upper = np.transpose([_bounds(run) for run in runs])
    axes.plot(places, upper, marker="v", markersize=4, linewidth=1, **style)
    axes.plot(places, lower, marker="^", markersize=4, linewidth=1, color=style["color"])
    axes.fill_between(places, lower, upper, alpha=0.25, color=style["color"])
    return np.maximum(upper - lower, 1e-16)


def _draw_bounds_alone(panels: Any, places: Sequence[Any], runs: Members, **style: Any) -> None:
    """Draw one series' bracket, and beside it the bracket's width."""
    widths = _draw_bracket(panels[0], places, runs, **style)
    panels[1].semilogy(places, widths, marker="o", color=style["color"])
    is_repulsion = runs[0]["problem"] == "transport"
    panels[0].set_ylabel(r"$V_\mathrm{ee}$ (hartree)" if is_repulsion else "total energy (hartree)")
    panels[1].set_ylabel("width of the bracket (hartree)")


def _draw_kohn_sham(panels: Any, places: Sequence[Any], runs: Members, **style: Any) -> None:
    """Draw one series' total energy with its bracket, and beside it the HOMO."""
    _draw_bracket(panels[0], places, runs, **style)
    _draw_estimates(panels[0], places, runs, "energy", color=style["color"])
    _draw_estimates(panels[1], places, runs, "homo", color=style["color"])
    panels[0].set_ylabel("total energy (hartree)")
    panels[1].set_ylabel(r"$\varepsilon_\mathrm{HOMO}$ (hartree)")


def _draw_w_inf(panels: Any, places: Sequence[Any], runs: Members, **style: Any) -> None:
    """Draw one series' W_inf, and beside it the steps, or else W'_inf."""
    colour = style["color"]
    _draw_estimates(panels[0], places, runs, "w_inf", **style)
    panels[0].set_ylabel(r"$W_\infty$ (hartree)")
    if not any("step" in run for run in runs):
        _draw_estimates(panels[1], places, runs, "w_prime_inf", color=colour)
        panels[1].set_ylabel(r"$W'_\infty$ (hartree)")
        return
    found = _draw_estimates(panels[1], places, runs, "step", color=colour, fmt="o", capsize=2)
    predicted = np.array([run.get("step_predicted") for run in runs], float)
    (line,) = panels[1].plot(places, predicted, "x--", color=colour, linewidth=1)
    panels[1].legend([found, line], ["solved", "from the potentials"], fontsize=8)
    panels[1].set_ylabel(r"$\Delta W_\infty$ from the last run (hartree)")


def _drawer(members: Members) -> Callable[..., None]:
    """Return the function that draws a series of these runs."""
    if all(member.get("energy") is not None for member in members):
        return _draw_kohn_sham
    has_w_inf = all(member.get("w_prime_inf") is not None for member in members)
    return _draw_w_inf if has_w_inf and members[0]["problem"] == "transport" else _draw_bounds_alone


def _figure(members: list[dict[str, Any]]) -> Any:
    """Draw the runs against the key with the most values. The other keys make the series."""
    from scelab.report.column import is_column
    from scelab.report.fields import canvas

    key = leading_key(members)
    label, positions = _positions(key, [member["varied"][key] for member in members])
    if key == "molecule.charge":
        label = "electrons"
        positions = [member["electrons"] for member in members]
    series = defaultdict(list)
    for position, member in zip(positions, members, strict=True):
        name = ", ".join(
            f"{other} = {value}" for other, value in member["varied"].items() if other != key
        )
        series[name].append((position, member))
    letters = LETTERS_IN_A_COLUMN if is_column() else LETTERS_IN_A_LEGEND
    figure, panels = canvas(2, wide=True)
    draw = _drawer(members)
    for number, (name, points) in enumerate(list(series.items())[:MOST_SERIES]):
        places, runs = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        draw(panels, places, runs, color=f"C{number}", label=name[:letters].replace("$", r"\$"))
    for axes in panels:
        axes.set_xlabel(label)
        if not isinstance(positions[0], str):
            are_whole = all(isinstance(position, int) for position in positions)
            axes.locator_params(axis="x", nbins=MOST_INTERVALS, integer=are_whole)
    if len(series) > 1:
        entry = max(map(len, series)) + LETTERS_FOR_A_MARKER
        figure.legend(
            fontsize=7,
            loc="outside upper left",
            ncols=max(1, letters // entry),
            frameon=False,
        )
    return figure


def sweep_figures(runs: Runs) -> Iterator[tuple[str, Any]]:
    """Yield a name and a figure for each sweep.

    Runs that bound different quantities are drawn apart, and unconverged ones are left out.
    """
    sweeps = defaultdict(list)
    for folder, summary in runs.items():
        if summary["varied"] and summary["status"] != "unconverged":
            sweeps[folder.parent, quantity_of(summary)].append(summary)
    for (parent, _), members in sweeps.items():
        yield printable(parent.name), _figure(members)
