"""Recheck that config.yaml and potential.csv, where a run has them, describe the stored arrays."""

import hashlib
import json
from typing import Any

import numpy as np
import yaml

from scelab.check.stored import Stored, require

FILE_KEYS = {"molecule": "atoms"}
TOP_SETTINGS = "relaxation", "rounding", "tighten", "seed"
IMPLIED = {"persist": False}
"""What runs of release 0.2 leave unsaid."""


def keys_in_config(run: Stored) -> tuple[str, ...]:
    """Return the keys of result.json that `check_config` ties to config.yaml."""
    settings = [name for name in run.summary["settings"] if name not in IMPLIED]
    keys = ("cost.*", *(f"settings.{name}" for name in settings))
    return (*keys, "input_checksum", "input_digests.*") if "input_digests" in run.summary else keys


def check_config(run: Stored) -> None:
    text = (run.folder / "config.yaml").read_text(encoding="utf-8")
    summary = run.summary
    plain = len(text) < 2**20 and not any(
        isinstance(token, yaml.AliasToken) for token in yaml.scan(text)
    )
    require(plain, "it is not a plain config")
    config = yaml.safe_load(text)
    density = "marginal" in config or "method" in config.get("molecule", {})
    stated: dict[str, Any] = {
        "electrons": config.get("electrons", run.electrons),
        "problem": "transport" if density else "molecule" if "molecule" in config else "energy",
        "cost": {key: value for key, value in config["cost"].items() if key != "file"},
        "kinetic": config.get("kinetic", summary["kinetic"]),
        "settings": IMPLIED | {key: config[key] for key in TOP_SETTINGS} | config["solver"],
    }
    settings = IMPLIED | {
        key: value for key, value in summary["settings"].items() if value is not None
    }
    stored = summary | {"settings": settings}
    for key, value in stated.items():
        require(stored[key] == value, f"it disagrees with result.json about `{key}`")
    if (grid := config.get("grid")) and not any(
        map(config.get("marginal", {}).get, ("sites", "continuous"))
    ):
        fits = run.points.shape == (grid["points"] ** min(grid["dimension"], 3), grid["dimension"])
        axes = (
            [np.linspace(grid["box"][0], grid["box"][1], grid["points"])] * grid["dimension"]
            if fits
            else []
        )
        points = (
            np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(run.points.shape) if fits else 0
        )
        require(
            fits and np.abs(points - run.points).max() <= 1e-12 * np.ptp(points),
            "its grid is not the stored points",
        )
    if summary["problem"] == "energy":
        demanded = np.array([constraint["value"] for constraint in config["constraints"]])
        met = run.array("constraint_values", -1)[:, None]
        known = np.abs(met - demanded) <= 1e-9 * (
            np.abs(demanded) + np.abs(run.array("constraint_matrix", -1, -1)).max(initial=0)
        )
        require(known.any(axis=1).all(), "its constraints are not the stored ones")
    if description := summary.get("density"):
        marginal = config.get("marginal", {})
        formula = (
            " ".join(marginal["formula"].lower().split())
            if "formula" in marginal and not grid
            else None
        )
        gaussians = "molecule" not in config or description["kind"] == "gaussians"
        same = description.get("formula") == formula and (description["kind"] == "formula") == (
            formula is not None
        )
        require(
            same and gaussians and description["kind"] != "function",
            "its density is not the stored one",
        )
    digests = summary.get("input_digests", {})
    if "input_digests" in summary or not any(
        "file" in config.get(key, {}) for key in ("marginal", "external", "cost")
    ):
        for section, digest in digests.items():
            config[section][FILE_KEYS.get(section, "file")] = digest
        unused = ["relaxation", "rounding", "tighten", "solver"] + ["seed"] * (
            not config.get("external", {}).get("noise")
        )
        defining = json.dumps(
            {key: value for key, value in config.items() if key not in unused}, sort_keys=True
        )
        require(
            hashlib.sha256(defining.encode()).hexdigest() == summary["input_checksum"],
            "it is not the config that was solved",
        )


def check_potential_table(run: Stored) -> None:
    columns = np.genfromtxt(run.folder / "potential.csv", delimiter=",", names=True)
    stored = dict(zip("xyz", run.points.T, strict=False)) | {
        "potential": run.array("potential", run.sites)
    }
    # Otherwise `round` may have found a better state since the table was written.
    if run.is_transport:
        stored["occupation"] = run.array("occupation", run.sites)
    for name, values in stored.items():
        require(
            np.array_equal(columns[name], values), f"its column `{name}` is not the stored array"
        )
