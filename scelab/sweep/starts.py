"""Start each geometry of a sweep from its neighbour, so that their steps are sharper.

The start is written into each run's config. So the runs need not wait for each other, and each can
be repeated alone.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from scelab.chemistry.assembly import MoleculeRecipe
from scelab.errors import InputError
from scelab.inputs.config import Config
from scelab.inputs.molecules import read_molecule, with_stated_keys
from scelab.inputs.starts import as_start, takes_start, with_start


@dataclass(frozen=True)
class _Stretch:
    """Neighbouring cases that all start from the first of them."""

    start: str
    """These are the first case's atoms, as the text of a `start_from`."""
    names: list[str]
    """These are the names of the cases so far."""


def _starting_from(start: str, config: Config) -> Config:
    """Return the config of a molecule, with this text as its `start_from`."""
    assert config.molecule, "Only a molecule has a start."
    molecule = config.molecule.model_copy(update={"start_from": start})
    return config.model_copy(update={"molecule": molecule})


def _can_use(start: str, config: Config, recipe: MoleculeRecipe) -> bool:
    """Say whether the run of a config, whose molecule is this `recipe`, would use a `start`."""
    try:
        return with_start(recipe, _starting_from(start, config)).start is not None
    except InputError:
        return False


def _all_but_atoms(config: Config) -> str:
    """Return a text that two configs share if they differ only in their atoms."""
    values = config.filled()
    del values["molecule"]["atoms"]
    return json.dumps(values, sort_keys=True)


def _stretches(cases: dict[str, Config], base: Path) -> list[_Stretch]:
    """Divide the cases that can have a start, and name none themselves, into stretches."""
    stretches = []
    latest: dict[str, _Stretch] = {}
    for name, case in cases.items():
        if not (case.molecule and case.molecule.start_from is None and takes_start(case)):
            continue
        try:
            config = with_stated_keys(case, base)
            recipe = read_molecule(config.molecule or case.molecule, base)
        except InputError:  # Its run will fail, and say why.
            continue
        series = _all_but_atoms(config)
        if series not in latest or not _can_use(latest[series].start, config, recipe):
            latest[series] = _Stretch(as_start(recipe), [])
            stretches.append(latest[series])
        latest[series].names.append(name)
    return stretches


def with_starts(cases: dict[str, Config], base: Path) -> dict[str, Config]:
    """Return the cases, with a `molecule.start_from` for each that has a neighbour.

    A run takes over the start of the one before it. Once that is too far, the run's own geometry
    becomes the next start. The cases' paths start from `base`.
    """
    started = dict(cases)
    for stretch in _stretches(cases, base):
        if len(stretch.names) > 1:
            started |= {name: _starting_from(stretch.start, cases[name]) for name in stretch.names}
    return started
