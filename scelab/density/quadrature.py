"""Adaptive quadrature for a density that can be evaluated anywhere. No symmetry is assumed."""

from collections.abc import Sequence

import numpy as np

from scelab.core.arrays import Array
from scelab.core.density import Density, Function, require_density
from scelab.core.rules import Rule, corners
from scelab.errors import InputError
from scelab.runtime.threads import in_parallel, row_blocks

REACH, CORE = 2000.0, 0.05
"""A formula is cut off at REACH bohr, and its first boxes grow geometrically from CORE bohr outwards."""
FIRST_BOXES = {1: 4096, 2: 128, 3: 48}
BRICKS = {1: 30_000, 2: 80_000, 3: 160_000}
SPLIT_SHARE = 0.04
"""Of the boxes, in each round. Small enough for a cusp to be followed through many levels."""
NUCLEAR_BOX = 0.03
"""Bohr. Boxes near a nucleus are halved down to this, whatever the density at their nodes."""
MOST_ROUNDS = 200


def integrate(density: Function, dimension: int) -> Density:
    """A density on all of space."""
    counts = FIRST_BOXES[dimension], FIRST_BOXES[dimension] + 5
    found = refined(density, [[graded(REACH, CORE, count)] * dimension for count in counts])
    if found.rules[0].shares[np.abs(found.rules[0].centres).max(axis=1) > REACH / 2].sum() > 1e-3:
        raise InputError(
            f"The density has not died away {REACH / 2:g} bohr from the origin. "
            "Give one that decays, or confine it with `grid`."
        )
    return found


def integrate_around(density: Function, nuclei: Array, reach: float = 60.0) -> Density:
    """A density in 3D that dies away within `reach` of its `nuclei` (A, 3)."""
    middle, size = (nuclei.max(axis=0) + nuclei.min(axis=0)) / 2, np.ptp(nuclei, axis=0) / 2
    grids = [
        [at + graded(reach + half, reach / 40 + half, count) for at, half in zip(middle, size, strict=True)]
        for count in (16, 19)
    ]
    return refined(density, grids, nuclei)


def graded(reach: float, core: float, count: int) -> Array:
    return core * np.sinh(np.linspace(-1, 1, count + 1) * np.arcsinh(reach / core))


def refined(density: Function, grids: Sequence[Sequence[Array]], nuclei: Array | None = None) -> Density:
    """With two rules, each refined from its own grid of first boxes."""
    first, second = (_refine(density, edges, nuclei) for edges in grids)
    return Density((Rule.of(*first), Rule.of(*second)), density, float(first[2].sum()))


def _refine(density: Function, edges: Sequence[Array], nuclei: Array | None) -> tuple[Array, Array, Array]:
    """Halve the boxes whose error is likely to be largest, along their longer sides, until there are enough."""
    dimension = len(edges)
    centres, halves = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
        for axes in ([(axis[1:] + axis[:-1]) / 2 for axis in edges], [np.diff(axis) / 2 for axis in edges])
    )
    boxes: tuple[Array, ...] = centres, halves, *_measure(density, centres, halves, nuclei)
    require_density(centres, boxes[2])
    signs = 2 * corners(dimension) - 1
    for _ in range(MOST_ROUNDS):
        centres, halves, masses, _, steepness = boxes
        shares = masses / masses.sum()
        count = np.count_nonzero(shares > 1e-15)
        if count >= BRICKS[dimension] and np.isfinite(steepness).all():
            break
        errors = (shares + 1e-300) * (steepness + 2 * shares ** (1 / dimension)) ** 3
        chosen = max(1, int(SPLIT_SHARE * count * 7 / (2**dimension - 1)))
        split = errors >= np.partition(errors, -min(chosen, len(errors)))[-min(chosen, len(errors))]
        long = halves[split] > 0.55 * halves[split].max(axis=1, keepdims=True)
        parent, corner = np.nonzero((long[:, None] | (signs > 0)).all(axis=2))
        new_halves = (halves[split] / (1 + long))[parent]
        new_centres = centres[split][parent] + signs[corner] * new_halves * long[parent]
        new = new_centres, new_halves, *_measure(density, new_centres, new_halves, nuclei)
        kept = ~split & ((shares > 1e-40) | np.isinf(steepness))
        boxes = tuple(np.concatenate([old[kept], added]) for old, added in zip(boxes, new, strict=True))
    centres, halves, masses, tilts, _ = boxes
    return centres + halves * tilts / np.sqrt(3), halves * np.sqrt(np.maximum(1 - tilts**2, 1e-6)), masses


def _measure(density: Function, centres: Array, halves: Array, nuclei: Array | None) -> tuple[Array, Array, Array]:
    """Each box's mass, its mean's place between the Gauss points (-1 to 1), and the range of the log density."""
    signs = 2 * corners(centres.shape[1]) - 1

    def block(rows: slice) -> tuple[Array, Array, Array]:
        nodes = (centres[rows, None] + signs * halves[rows, None] / np.sqrt(3)).reshape(-1, centres.shape[1])
        values = density(nodes)
        if values.any():
            require_density(nodes, values)
        values = values.reshape(-1, len(signs))
        totals = values.sum(axis=1)
        steepness = -np.log(np.maximum(values.min(axis=1) / (values.max(axis=1) + 1e-300), 0.02))
        for nucleus in () if nuclei is None else nuclei:
            near = (np.abs(centres[rows] - nucleus) < 1.5 * halves[rows]).all(axis=1)
            steepness[near & (2 * halves[rows].max(axis=1) > NUCLEAR_BOX)] = np.inf
        return totals * halves[rows].prod(axis=1), values @ signs / (totals[:, None] + 1e-300), steepness

    parts = in_parallel(block, row_blocks(len(centres), 256))
    masses, tilts, steepness = (np.concatenate(column) for column in zip(*parts, strict=True))
    return masses, tilts, steepness
