"""The smooth dual's levels, each of which has twice the scattered functions of the last."""

import math

import numpy as np

from scelab.density.dual.findings import LevelFindings, concluded, findings_of, repulsion_of
from scelab.density.dual.layout import Layout
from scelab.density.dual.level import GENTLE_MOMENTUM, Level, Size, solve_level
from scelab.density.dual.solution import SmoothDual
from scelab.model.costs import Cost
from scelab.model.density import Density
from scelab.runtime.clock import now
from scelab.runtime.memory import spare_memory
from scelab.runtime.threads import blas_threads

FIRST_SCATTERED = 4
"""The first level has this many scattered functions for each electron."""
FIRST_SCATTERED_IN_ALL = 16, 1000
"""It has no fewer and no more of them than these."""
KNOTS = 6.5
"""A centre has this many knots, times the square root of its number of electrons and the cube root
of the number of scattered functions for each electron."""
ELECTRONS_PER_FUNCTION = 5
"""The swarm has about this many electrons for each function of the basis."""
FEW_ELECTRONS = 12
"""Fewer electrons get a larger swarm, by the square of their ratio to this.

Their configurations are cheap, and their potentials are limited by the rarest ones, in the tail."""
FEWEST_CONFIGURATIONS = 32
"""The number of configurations is a multiple of this."""
FIRST_STEPS = 400
"""The first level cools in this many steps, and every third level in twice as many."""
DEFAULT_WORK = 7e9
"""Beyond its first levels, the default run solves none with more terms than this: about 5 s."""
PAIR_WORK = 3.0
"""Two electrons are allowed this many times the work, for the cusp at their potential's peak."""
FELT_FUNCTIONS = 900
"""An electron feels about this many functions at most, since far bumps and splines are skipped."""
CUBIC_WORK = 0.05
"""Factorising a level's matrices is as much work as this many terms, times their size cubed."""
FEWEST_LEVELS = 2
"""An estimate needs this many levels, since its error comes from their difference."""
DEFAULT_LEVELS = 3
"""The default run has at least this many levels, however much work they are."""
BYTES_PER_FUNCTION_SQUARED = 24
"""A level takes this many bytes times the square of its number of functions."""
UNSETTLED = 2e-3
"""A swarm has not settled if its slacks spread by this share of the neighbours' repulsion."""
SETBACKS = 1.0, 3.0
"""A level that multiplies the error by more than the first of these has gone astray, and is solved
again. Beyond the second it is solved a third time, and then the earlier estimate stands."""


def has_smooth_dual(density: Density, cost: Cost) -> bool:
    """Say whether the density is continuous and in 2D or 3D, with the bare Coulomb cost."""
    is_coulomb = cost.coulomb_like and not cost.softening
    return density.continuous and density.dimension > 1 and is_coulomb


class Ladder:
    """The levels so far for one density, and the best estimates that they give."""

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        """Begin with no level solved."""
        self.rng = rng
        self.layout = layout
        self.findings: list[LevelFindings] = []
        self.best: SmoothDual | None = None
        """These are the estimates, from the second level onwards."""
        self._last: Level | None = None
        self._seconds_per_term = 0.0
        self._is_gentle = False

    @staticmethod
    def stream(seed: int) -> np.random.Generator:
        """Return a ladder's random numbers. The proofs draw from the seed's own stream."""
        return np.random.default_rng([seed, 1])

    @classmethod
    def of(cls, density: Density, electrons: float, seed: int) -> "Ladder":
        """Lay out a density, and return its ladder."""
        rng = cls.stream(seed)
        return cls(Layout.of(density, electrons, rng), rng)

    def _functions(self, scattered: int, knots: float) -> float:
        """Return about how many functions a basis has, with these fields of a `Size`."""
        return scattered + knots * sum(centre.electrons**0.5 for centre in self.layout.centres)

    @property
    def next_size(self) -> Size:
        """This is the size of the next level."""
        electrons = self.layout.electrons
        done = len(self.findings)
        scattered = int(np.clip(FIRST_SCATTERED * electrons, *FIRST_SCATTERED_IN_ALL)) * 2**done
        knots = KNOTS * math.cbrt(scattered / electrons)
        wanted = ELECTRONS_PER_FUNCTION * self._functions(scattered, knots) / electrons
        wanted *= max(FEW_ELECTRONS / electrons, 1) ** 2
        multiple = max(round(wanted / FEWEST_CONFIGURATIONS), 1)
        if not done:  # The first configurations come from cells that are halved again and again.
            multiple = 2 ** round(math.log2(multiple))
        configurations = multiple * FEWEST_CONFIGURATIONS
        return Size(scattered, knots, configurations, round(FIRST_STEPS * 2 ** (done / 3)))

    @property
    def next_work(self) -> float:
        """This counts the next level's terms, each of which is one electron feeling one charge."""
        size = self.next_size
        electrons = self.layout.electrons
        functions = self._functions(size.scattered, size.knots)
        felt = min(functions, FELT_FUNCTIONS) + electrons
        return size.steps * size.configurations * electrons * felt + CUBIC_WORK * functions**3

    @property
    def next_seconds(self) -> float:
        """This is how long the next level will take at most, going by the last."""
        return self._seconds_per_term * self.next_work

    @property
    def next_fits_memory(self) -> bool:
        """This says whether there is memory enough for the next level."""
        size = self.next_size
        functions = self._functions(size.scattered, size.knots)
        return BYTES_PER_FUNCTION_SQUARED * functions**2 < spare_memory()

    def wants_next(self, effort: float) -> bool:
        """Say whether the next level is within this effort, of which the default is 1."""
        if len(self.findings) < FEWEST_LEVELS:
            return True
        allowed = effort * DEFAULT_WORK * (PAIR_WORK if self.layout.electrons == 2 else 1)
        is_due = len(self.findings) < DEFAULT_LEVELS or self.next_work <= allowed
        return is_due and self.next_fits_memory

    def solved(self, size: Size) -> tuple[Level, LevelFindings]:
        """Return the level of this size with its findings. A sphere's ladder improves on them."""
        return self._settled(size)

    def _settled(self, size: Size) -> tuple[Level, LevelFindings]:
        """Return the level of this size with its findings. An unsettled one is redone gently."""
        if self._is_gentle:
            size = size._replace(momentum=GENTLE_MOMENTUM)
        level = solve_level(self.layout, size, self._last, self.rng)
        findings = findings_of(level, self.rng)
        mobilities = level.mobilities[level.mobilities > 0]
        neighbours = np.sum(mobilities ** (-1 / 3)) / len(level.positions) / self.layout.unit
        if self._is_gentle or findings.spread < UNSETTLED * neighbours:
            return level, findings
        self._is_gentle = True
        return self._settled(size)

    def _error_with(self, findings: LevelFindings) -> float:
        """Return the error of V_ee if the next level has these findings."""
        return repulsion_of([*self.findings, findings]).error

    def climb(self) -> None:
        """Solve the next level. If that is interrupted, the ladder stays as it was."""
        started = now()
        work = self.next_work
        level, findings = self.solved(self.next_size)
        self._seconds_per_term = (now() - started) / work
        earlier_error = self.best.repulsion.error if self.best else math.inf
        for setback in SETBACKS:
            if self.best and self._error_with(findings) > setback * earlier_error:
                attempts = (level, findings), self.solved(self.next_size)
                level, findings = min(attempts, key=lambda each: self._error_with(each[1]))
        levels = [*self.findings, findings]
        if len(levels) >= FEWEST_LEVELS:
            found = concluded(levels, self.layout.rule.dimension)
            if found.repulsion.error < SETBACKS[-1] * earlier_error:
                self.best = found
        self.findings = levels
        self._last = level


def rough_dual(density: Density, electrons: float) -> SmoothDual:
    """Return the estimates of the fewest levels, for a run that had no time for them."""
    with blas_threads(1):
        ladder = Ladder.of(density, electrons, seed=0)
        while ladder.best is None:
            ladder.climb()
    return ladder.best
