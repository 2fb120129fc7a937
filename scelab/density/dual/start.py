"""The first configurations of the smooth dual, which come from rough product plans.

No electron of a swarm can cross a void. So each island must start with its right number of them.
"""

import numpy as np

from scelab.annealing.annealer import Annealer
from scelab.density.dual.layout import Layout
from scelab.model.arrays import Array
from scelab.model.costs import Cost
from scelab.model.rules import Rule
from scelab.quadrature.cells import cut
from scelab.runtime.clock import Clock

OFFERS = 100
"""The configurations are annealed with this many swaps for each electron."""
WHOLE = 0.002
"""An island's number of electrons is whole if it is within this of a whole number."""


def _annealed(rule: Rule, electrons: int, count: int, rng: np.random.Generator) -> Array:
    """Return `count` configurations (M, n, 3) of the means of a rule's cells, in a random order."""
    means = cut(rule, electrons, count.bit_length() - 1).means
    if electrons == 1:
        return rng.permutation(means[:, None])
    annealer = Annealer(means, rule.dimension, electrons, Cost(), len(means))
    *_, configurations = annealer.levels(OFFERS * len(means), Clock(), rng)
    return rng.permutation(means[configurations])


def first_positions(layout: Layout, count: int, rng: np.random.Generator) -> Array:
    """Return `count` configurations (M, N, 3) that have about the density.

    Each island with a whole number of electrons is annealed alone, and all others together.
    """

    held = layout.island_electrons
    is_whole = np.abs(held - held.round()) < WHOLE
    groups = np.where(is_whole, np.arange(len(held)), -1)
    parts = []
    for group in np.unique(groups):
        islands = np.flatnonzero(groups == group)
        parts.append(_annealed(layout.rule_on(islands), round(held[islands].sum()), count, rng))
    return np.concatenate(parts, axis=1)
