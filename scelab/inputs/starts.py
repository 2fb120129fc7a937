"""A config's `molecule.start_from`, which is a neighbouring geometry for the smooth dual."""

from dataclasses import replace

import numpy as np

from scelab.chemistry.assembly import MoleculeRecipe
from scelab.chemistry.elements import GHOST, atomic_number
from scelab.errors import InputError
from scelab.inputs.config import Config
from scelab.inputs.geometries.atoms import parse_atoms
from scelab.inputs.molecules import bohr_per_unit
from scelab.model.arrays import Array
from scelab.model.motions import strain

MOST_STRAIN = 0.3
"""Between a start and its run, two atoms may move by at most this share of their distance."""
NOT_USED = "Warning: `molecule.start_from` was not used, since {}. The run starts by itself."
"""A run that cannot use its start has this note, once the reason is filled in."""


def takes_start(config: Config) -> bool:
    """Say whether a config asks for the smooth dual of one whole molecule's density."""
    if config.molecule is None or config.molecule.fragments is not None:
        return False
    has_sites = config.settings.ask_for_sites or (config.marginal and config.marginal.sites)
    return config.is_transport and config.cost.kind == "coulomb" and not has_sites


def _geometry(recipe: MoleculeRecipe) -> Array:
    """Return a row for each atom that is no ghost: its number, its charge, and x, y and z."""
    rows = []
    for label, place in zip(recipe.labels, recipe.places, strict=True):
        if not label.startswith(GHOST):
            number = atomic_number(label)
            rows.append([number, number, *place])
    return np.array(rows)


def _obstacle(start: MoleculeRecipe, recipe: MoleculeRecipe) -> str | None:
    """Return why a molecule's `recipe` cannot start from another, or None if it can."""
    if start.labels != recipe.labels:
        return "it does not list the molecule's atoms in their order"
    geometry = _geometry(recipe)
    if len(geometry) < 2:
        return "a single atom has no neighbouring geometry"
    moved = strain(_geometry(start), geometry)
    if moved > MOST_STRAIN:
        return (
            f"two atoms would move by {moved:.0%} of their distance, where {MOST_STRAIN:.0%} is the"
            " most"
        )
    return None


def with_start(recipe: MoleculeRecipe, config: Config) -> MoleculeRecipe:
    """Return the recipe of a config's molecule with its start, or with a note on why it has none.

    A start that does not fit is no fault, since a sweep may have written it before an edit.
    """
    if config.molecule is None or config.molecule.start_from is None:
        return recipe
    try:
        given = parse_atoms(config.molecule.start_from)
    except InputError as error:
        raise InputError(f"`molecule.start_from` lists atoms, and names no file. {error}") from None
    start = replace(recipe, labels=given.labels, places=bohr_per_unit(recipe.units) * given.places)
    if takes_start(config):
        reason = _obstacle(start, recipe)
    else:
        reason = "it is for solve-ot with the Coulomb cost, no sites and no `fragments`"
    if reason:
        return replace(recipe, notes=(*recipe.notes, NOT_USED.format(reason)))
    return replace(recipe, start=start)


def as_start(recipe: MoleculeRecipe) -> str:
    """Return a molecule's atoms as the text of a `start_from`, in the unit of its config."""
    places = recipe.places / bohr_per_unit(recipe.units)
    return "; ".join(
        f"{label} {x:.12g} {y:.12g} {z:.12g}"
        for label, (x, y, z) in zip(recipe.labels, places, strict=True)
    )
