"""An xyz file, read through ASE with all that its title and its columns state."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from scelab.chemistry.elements import atomic_number, element_of, nuclear_charge
from scelab.errors import InputError, optional
from scelab.inputs.geometries.atoms import Geometry, geometry_of
from scelab.inputs.text import with_plain_numbers
from scelab.model.arrays import Array

KEY = r"(?i)\b(?:{})\s*[=:]?\s*[\"']?([-+]?\d+(?:\.\d*)?)([-+](?!\w))?"
"""This pattern finds a number after any of some words in a title, with a sign that may
follow it.
"""
UNIT = r"(?i)(?:\bunits?\s*[=:]?\s*[\"']?|\b(?:coordinates|geometry|positions|lengths)\s+in\s+)"
"""This pattern finds the words that introduce a unit of length."""
UNITS = {
    "bohr": rf"{UNIT}(a\.?u\b|atomic)|(?<![/\w])bohrs?\b",
    "angstrom": rf"{UNIT}ang|(?<![/\w])angstroms?\b",
    "another unit": rf"{UNIT}[np]m\b",
}
"""These patterns find each unit of length in a title."""
MASS_TOLERANCE = 0.02
"""An element's common isotope and its natural mixture differ in mass by less than this share."""


def read_xyz(text: str, name: str, given: set[str]) -> Geometry:
    """Return the one geometry in the text of an xyz file.

    `given` are the keys that the config sets.
    """
    extxyz = optional("ase.io.extxyz", "An xyz file")
    count, comment, body = [*text.strip().split("\n", 2), "", ""][:3]
    lines = [line for line in with_plain_numbers(body).split("\n") if line.strip()]
    spelled = re.sub(r"(?i)\b(lattice|properties)\s*=", lambda key: f"{key[1].title()}=", comment)
    atom_rows = [line.split() for line in lines if not line.lstrip().startswith("VEC")]
    properties = "species:S:1:pos:R:3"
    notes: list[str] = []
    if "Properties=" not in spelled and count.strip() == str(len(atom_rows)):
        properties, notes = _unnamed_columns(atom_rows, name)

    def header(_: str) -> dict[str, Any]:
        """Return the keys of the title that ASE needs.

        Elements are read as free labels, since it knows neither `O1` nor ghost atoms.
        """
        keys = (
            extxyz.key_val_str_to_dict(spelled)
            if re.search(r"\b(Lattice|Properties)=", spelled)
            else {}
        )
        keys["Properties"] = keys.get("Properties", properties).replace("species:", "label:")
        return {key: keys[key] for key in ("Lattice", "Properties", "pbc") if key in keys}

    try:
        stream = io.StringIO("\n".join([count, "header", *lines, ""]))
        (atoms,) = extxyz.read_xyz(stream, index=slice(None), properties_parser=header)
        named_columns = sum(map(int, header("")["Properties"].split(":")[2::3]))
        if len(atom_rows) != len(atoms):
            raise ValueError
    except Exception:
        raise InputError(
            f"{name} starts with {count.strip()!r:.20} and has {len(lines)} lines of atoms, which"
            " are not one geometry in xyz format. Give the number of atoms, a comment line, then"
            " an element and x, y, z for each atom."
        ) from None
    columns_found = max(map(len, atom_rows), default=named_columns)
    if "Properties=" in spelled and columns_found != named_columns:
        raise InputError(
            f"{name} has {columns_found} columns, and its `Properties` name {named_columns}. Make"
            " them agree."
        )
    geometry = geometry_of(atoms.arrays.get("label", atoms.numbers), atoms.positions)
    columns = atoms.arrays | getattr(atoms.calc, "results", {})
    return replace(
        geometry,
        cell=np.array(atoms.cell)[atoms.pbc],
        stated=_stated_keys(comment, columns, geometry.labels, given),
        notes=(*geometry.notes, *notes),
    )


def _unnamed_columns(rows: list[list[str]], name: str) -> tuple[str, list[str]]:
    """Return ASE's `Properties` for a file that does not name its columns, and notes on any extra
    ones.
    """
    properties = "species:S:1:pos:R:3"
    notes = []
    coordinates_end = 4
    if leading := _leading_column(rows, name):
        properties = "species:S:1:leading:R:1:pos:R:3"
        notes.append(f"The column before x, y, z in {name} holds the {leading}, and was left out.")
        coordinates_end = 5
    if any(len(words) > coordinates_end for words in rows):
        first_place = " ".join(rows[0][coordinates_end - 3 : coordinates_end])
        notes.append(
            f"The columns after x, y, z in {name} were left out, so its first atom is at"
            f" {first_place:.60}."
        )
    return properties, notes


def _leading_column(rows: list[list[str]], name: str) -> str | None:
    """Say what a column between the element and x holds, or return None if there is none."""
    from ase.data import atomic_masses

    elements = [element_of(words[0]) for words in rows]
    try:
        numbers = np.array([[float(word) for word in words[1:5]] for words in rows])
    except ValueError:
        return None
    if numbers.shape != (len(rows), 4):
        return None
    first = numbers[:, 0]
    if all(elements):
        charges = np.array([atomic_number(element) for element in elements if element])
        if np.array_equal(first, charges):
            return "nuclear charges"
        if np.allclose(first, atomic_masses[charges], rtol=MASS_TOLERANCE):
            return "masses"
    written_as_flags = all("." not in words[1] and "." in words[2] for words in rows)
    if np.all(first % 1 == 0) and (first.any() or written_as_flags):
        raise InputError(
            f"{name} has an extra column, and the one after the element holds whole numbers, so it"
            " may not be x. Keep only the element and x, y, z, or name the columns with"
            " `Properties=`."
        )
    return None


def _stated_keys(
    comment: str, columns: dict[str, Array], labels: list[str], given: set[str]
) -> dict[str, Any]:
    """Return the `units`, `charge` and `spin` that a file's title and columns state.

    What is unclear is refused, unless the config has `given` that key.
    """
    stated: dict[str, Any] = {}

    def number(keys: str, *names: str) -> float | None:
        """Return the number after one of the `keys` in the title, or else the sum of one of the
        named columns.
        """
        if match := re.search(KEY.format(keys), comment):
            return float(match[1]) * (-1 if match[2] == "-" else 1)
        return next(
            (round(float(columns[name].sum()), 1) for name in names if name in columns), None
        )

    def unclear(key: str) -> None:
        """Refuse the file for being unclear on a key, unless the config gives it."""
        if key not in given:
            raise InputError(
                f"The geometry, titled `{comment.strip():.80}`, is unclear on its {key}. Set"
                f" `molecule.{key}`."
            )

    units = [name for name, words in UNITS.items() if re.search(words, comment)]
    if units in (["bohr"], ["angstrom"]):
        stated["units"] = units[0]
    elif units:
        unclear("units")
    if re.fullmatch(r"\s*[-+]?\d\s+[1-9]\s*", comment) and comment.split() != ["0", "1"]:
        unclear("charge")  # Often a charge and a multiplicity.
        unclear("spin")
    charge = number("charge|total_charge|net_charge|chrg", "initial_charges", "charges", "charge")
    multiplicity = number("multiplicity|spin_multiplicity|mult")
    spin = number("spin")
    unpaired = number("unpaired|uhf|magmom", "initial_magmoms", "magmoms")
    if multiplicity is not None:
        unpaired = multiplicity - 1
    elif spin is not None:
        # Programs mean 2S or 2S + 1 by this word, and the number of electrons tells which.
        odd = (sum(map(nuclear_charge, labels)) - (charge or 0)) % 2
        unpaired = 2 * spin if spin % 1 else spin - (spin - odd) % 2
    for key, value, least in (("charge", charge, -1000), ("spin", unpaired, 0)):
        if value is not None and value % 1 == 0 and least <= value <= 1000:
            stated[key] = int(value)
        elif value is not None:
            unclear(key)
    return stated
