"""Messages for the ways that a config goes wrong."""

import difflib
from typing import Any, get_args

from pydantic import BaseModel

LEAST_LIKENESS = 0.65
"""A known key that is less like the given one than this is not offered in its place."""


def _known_keys(section: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in section.model_fields.items():
        keys.append(prefix + name)
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                keys += _known_keys(inner, f"{prefix}{name}.")
    return keys


def explain(fault: Any, schema: type[BaseModel]) -> str:
    key = ".".join(str(part) for part in fault["loc"])
    given = fault["input"]
    if fault["type"] == "extra_forbidden":
        if given is None:
            return (
                f"Unknown key `{key:.80}`, with no value. Inside braces, put quotes around a value"
                " with a comma."
            )
        *parents, name = (part for part in fault["loc"] if isinstance(part, str))

        def likeness(known: str) -> float:
            *section, last = known.split(".")
            return difflib.SequenceMatcher(None, name[:80], last).ratio() + 0.15 * (
                section == parents
            )

        known_keys = _known_keys(schema)
        nearest = max(known_keys, key=likeness)
        if likeness(nearest) >= LEAST_LIKENESS:
            return f"Unknown key `{key:.80}`. Did you mean `{nearest}`?"
        siblings = [
            known.split(".")[-1] for known in known_keys if known.split(".")[:-1] == parents
        ]
        return f"Unknown key `{key:.80}`. The keys here are {', '.join(siblings)}."
    if fault["type"] == "missing":
        return f"The config has no `{key}`. Add it."
    if fault["type"] == "model_type":
        inner = [
            known.split(".")[1]
            for known in _known_keys(schema)
            if known.startswith(f"{fault['loc'][0]}.")
        ]
        cause = f"it should be a mapping with keys from {', '.join(inner)}"
    else:
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(given, list) and key != "grid.box":
        cause += ". Lists of values are for `scelab sweep`"
    elif isinstance(given, str) and "," in given:
        cause += ". Write decimals with a point"
    return f"`{key}` is {given!r:.80}: {cause}."
