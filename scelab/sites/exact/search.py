"""Branch and bound for the configuration of least reduced cost, E(s) - sum(u[s]).

A certificate (R, a) splits the reduced cost into a cost for each site, a slack for each pair, and
|sum of R_i|^2. Each thread walks a subtree for a moment, and hands back its open nodes for all to
share.
"""

import math
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from scelab.model.arrays import ROUNDING, Array, squared_norms
from scelab.runtime.clock import Clock, checkpoint
from scelab.runtime.machine import threads
from scelab.runtime.threads import pool, row_blocks
from scelab.runtime.work import spend
from scelab.sites.certificates import PairCertificate
from scelab.sites.exact.branching import Tree
from scelab.sites.exact.subtrees import Node, Walk, walk
from scelab.sites.problems import Problem

SPELL = 10**7
"""One walk does this much work, which takes about a hundredth of a second."""
WALKS_PER_THREAD = 8
"""This many walks are given out at once, which keeps a thread busy while the oldest is awaited."""
WALK_NANOSECONDS = 3e4
"""Starting a walk counts as this much work."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a search has shown."""

    floor: float
    """No configuration has a reduced cost below this."""
    configurations: Array
    """These are the best that were found below the ceiling."""
    finished: bool
    """This says that no node was left open."""
    work: int


class Search:
    """Searches pruned by one certificate, for any potential."""

    def __init__(self, problem: Problem, pruning: PairCertificate) -> None:
        """Work out the products R_i.R_j of the `pruning` certificate, which every search uses."""
        self.problem = problem
        self.pruning = pruning
        self._scale = float(squared_norms(pruning.vectors).max())
        vectors = pruning.vectors / math.sqrt(self._scale or 1)
        self._gram = np.empty((problem.sites, problem.sites), np.float32)
        for rows in row_blocks(problem.sites, problem.sites):
            checkpoint()
            self._gram[rows] = vectors[rows] @ vectors.T

    def root_bound(self, potential: Array) -> float:
        """Return the certificate's own floor under the reduced costs of this potential, with no
        search.
        """
        electrons = self.problem.electrons
        return float(np.sort(self.pruning.potential(electrons) - potential)[:electrons].sum())

    def run(
        self,
        potential: Array,
        ceiling: float,
        clock: Clock,
        most_work: float = math.inf,
        keep: int = 1,
    ) -> Outcome:
        """Look for up to `keep` configurations below `ceiling`.

        The floor is valid however it stops.
        """
        electrons = self.problem.electrons
        root = self.root_bound(potential)
        found = np.zeros((0, electrons), np.int64)
        costs = np.zeros(0)
        work = 0
        site_costs = self.pruning.potential(electrons) - potential
        tree = Tree(
            self._gram,
            self._scale,
            self.problem.pair_cost,
            self.pruning.offsets,
            site_costs,
            potential,
        )
        whole = Node(
            placed=np.zeros(0, np.int64),
            free=np.arange(len(potential)),
            shares=np.zeros(len(potential)),
            bound=root,
        )
        waiting = [whole]
        running: deque[Future[Walk]] = deque()

        def may_go_on() -> bool:
            """Say whether a node waits, and there is work and time left for it."""
            return bool(waiting) and work < most_work and not clock.expired()

        while running or may_go_on():
            while len(running) < WALKS_PER_THREAD * threads() and may_go_on():
                spell = int(min(SPELL, most_work - work))
                running.append(
                    pool().submit(walk, tree, waiting.pop(), electrons, ceiling, spell, keep)
                )
            if not running:
                break
            # Walks are taken back in the order in which they were given out, so that a search
            # repeats.
            more = running.popleft().result()
            waiting += more.opened
            work += more.work
            spend(WALK_NANOSECONDS + more.work)
            found = np.vstack([found, more.configurations])
            costs = np.append(costs, more.costs)
            best = np.argsort(costs)[:keep]
            found = found[best]
            costs = costs[best]
            ceiling = min(ceiling, costs[-1]) if len(costs) == keep else ceiling
        floor = min([ceiling, *costs[:1], *(node.bound for node in waiting)])
        return Outcome(float(max(floor, root)), found, not waiting, work)

    def feasible_potential(self, potential: Array, floor: float) -> Array:
        """Return the `potential` shifted so that its `floor` becomes zero, less the search's
        rounding.
        """
        electrons = self.problem.electrons
        size = np.abs(potential) + electrons * (
            np.abs(self.pruning.offsets) + squared_norms(self.pruning.vectors)
        )
        return potential + floor / electrons - 2 * ROUNDING * (size + abs(floor) / electrons)
