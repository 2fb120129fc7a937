"""The labels that chemists give to atoms."""

import re

from scelab.errors import optional

GHOST = "ghost-"
"""A label with this prefix stands for an element's basis functions, without its nucleus."""


def element_of(label: str) -> str | None:
    """Return the element of a label such as `O`, `o1`, `8` or `ghost-O`, or None if it has none."""
    elements = optional("pyscf.data.elements", "A molecule").ELEMENTS
    match = re.fullmatch(r"(ghost[-_:]?|x-)?(?:([a-z]{1,2})[-_]?\d*|(\d{1,2}))", label.lower())
    if not match:
        return None
    ghost, symbol, number = match.groups()
    element = symbol.title() if symbol else elements[int(number)]
    if element not in elements[1:]:
        return None
    return GHOST + element if ghost else element


def atomic_number(label: str) -> int:
    """Return the atomic number of an element, or of the element whose ghost this is."""
    elements = optional("pyscf.data.elements", "A molecule").ELEMENTS
    return int(elements.index(label.removeprefix(GHOST)))


def is_dummy(label: str) -> bool:
    """Say whether a label marks a point that only helps to place other atoms."""
    return bool(re.fullmatch(r"(?i)xx?\d*", label))


def nuclear_charge(label: str) -> int:
    """Return the charge of an atom's nucleus, which is zero for a ghost."""
    return int(optional("pyscf.gto", "A molecule").charge(label))
