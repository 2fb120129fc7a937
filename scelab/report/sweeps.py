"""What a sweep varied, and its brackets against that."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scelab.errors import InputError
from scelab.files.documents import parse_yaml
from scelab.files.text import read_text
from scelab.report.words import printable

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
MOST_SERIES = 10
Runs = dict[Path, dict[str, Any]]


def _flat(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict) or (isinstance(values, list) and any(isinstance(inner, dict) for inner in values)):
        for key, inner in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flat(inner, f"{prefix}{key}.")
    else:
        yield prefix[:-1], values if isinstance(values, int | float) else printable(str(values))


def mark_varied(runs: Runs) -> None:
    """Give each run `varied`: the keys in which its config differs from those of the other runs of its sweep."""
    sweeps: dict[Path, dict[Path, dict[str, Any]]] = defaultdict(dict)
    for folder, summary in runs.items():
        summary["varied"] = {}
        with contextlib.suppress(InputError):
            if re.fullmatch(r"[a-z0-9_.]+[=#].*", folder.name):
                sweeps[folder.parent][folder] = dict(_flat(parse_yaml(read_text(folder / "config.yaml", 2**20), "")))
    for configs in sweeps.values():
        keys = dict.fromkeys(key for config in configs.values() for key in config)
        varied = [key for key in keys if len({config.get(key) for config in configs.values()}) > 1]
        for folder, config in configs.items():
            runs[folder]["varied"] = {key: config.get(key, "") for key in varied}


def _positions(key: str, values: list[Any]) -> tuple[str, list[Any]]:
    """Numbers where possible: texts that differ in one number, such as a bond length, are placed by it."""
    if all(isinstance(value, int | float) for value in values):
        return key, values
    texts = list(map(str, values))
    if len({NUMBER.sub("0", text) for text in texts}) == 1:
        columns = [
            column for column in zip(*map(NUMBER.findall, texts), strict=True) if len(set(map(float, column))) > 1
        ]
        if len(columns) == 1:
            return f"the number that varies in {key}", list(map(float, columns[0]))
    return key, [text[:30].replace("$", r"\$") for text in texts]


def sweep_figures(runs: Runs) -> Iterator[tuple[str, Any]]:
    """For each sweep, the bracket and the gap against the key with the most values. The others make the series."""
    from scelab.report.fields import canvas

    sweeps = defaultdict(list)
    for folder, summary in runs.items():
        if summary["varied"]:
            sweeps[folder.parent, summary["problem"] == "transport"].append(summary)
    for (parent, transport), members in sweeps.items():
        key = max(members[0]["varied"], key=lambda key: len({member["varied"][key] for member in members}))
        label, positions = _positions(key, [member["varied"][key] for member in members])
        series = defaultdict(list)
        for position, member in zip(positions, members, strict=True):
            own = transport and member.get("continuum_gap") is not None
            bounds = [
                member[name]
                for name in (("continuum_lower", "continuum_upper") if own else ("lower_bound", "upper_bound"))
            ]
            name = ", ".join(f"{other} = {value}"[:40] for other, value in member["varied"].items() if other != key)
            series[name.replace("$", r"\$")].append(
                (position, *(float("nan") if bound is None else bound for bound in bounds))
            )
        figure, (energy, width) = canvas(2, wide=True)
        for name, points in list(series.items())[:MOST_SERIES]:
            places, lower, upper = zip(*sorted(points), strict=True)
            (line,) = energy.plot(places, upper, marker="v", markersize=4, linewidth=1, label=name)
            energy.plot(places, lower, marker="^", markersize=4, linewidth=1, color=line.get_color())
            energy.fill_between(places, lower, upper, alpha=0.25, color=line.get_color())
            width.semilogy(places, [max(high - low, 1e-16) for low, high in zip(lower, upper, strict=True)], marker="o")
        energy.set(xlabel=label, ylabel="V_ee (hartree)" if transport else "total energy (hartree)")
        width.set(xlabel=label, ylabel="width of the bracket (hartree)")
        if len(series) > 1:
            energy.legend(fontsize=7)
        yield printable(parent.name), figure
