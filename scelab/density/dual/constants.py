"""The constant of the potential on each island, which the forces within it leave open.

An electron can leave for infinity at no cost. So if u vanishes there, the least slack E - sum(u) is
the same with one electron fewer on an island as with all of them.
"""

import numpy as np

from scelab.density.dual.level import Level
from scelab.model.arrays import Array
from scelab.runtime.lanes import LANES

BEST_SHARE = 0.75
"""The constant is this quantile over the trials, since some end in a minimum that is not least."""


def _trials(level: Level, on_island: Array) -> tuple[Array, Array]:
    """Return the 16 configurations whose electrons leave an island most easily, and those slots.

    `on_island` (M, N) says which electrons are on it.
    """
    looseness = np.where(on_island, level.mobilities, 0)
    counts = on_island.sum(axis=1)
    chosen = np.lexsort((looseness.max(axis=1), counts))[-LANES:]
    return chosen, looseness[chosen].argmax(axis=1)


def constants_of(level: Level, relaxed_slacks: Array, rng: np.random.Generator) -> Array:
    """Return the constant (A) that must be added to a level's potential about each centre.

    `relaxed_slacks` (M) are those of its configurations, once they have relaxed in that potential.
    """
    layout = level.layout
    islands = layout.islands_of(level.positions)
    whole_slacks = []
    ions = []
    for island in range(len(layout.island_electrons)):
        chosen, leaving = _trials(level, islands == island)
        stays = np.arange(layout.electrons) != leaving[:, None]
        ions.append(level.positions[chosen][stays].reshape(LANES, -1, 3))
        whole_slacks.append(relaxed_slacks[chosen])
    ion_slacks = level.slacks(level.relaxed(np.concatenate(ions), rng)).reshape(-1, LANES)
    heights = np.quantile(whole_slacks - ion_slacks, BEST_SHARE, axis=1)
    return heights[layout.islands]
