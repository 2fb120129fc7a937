"""Anneal configurations one electron at a time, with prices on the sites in place of the marginal.

A swap keeps the marginal, but it must suit two configurations at once, and when cold it hardly ever
does. Here an electron goes to one of its nearest sites by the Boltzmann weights of E(s) -
sum(u[s]). A site's price rises with the number of configurations that hold it, and u follows the
mean of that rise, as in an augmented Lagrangian.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.spatial import KDTree

from scelab.model.arrays import Array
from scelab.model.rules import in_space
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import FAST, broadcast, kernel
from scelab.runtime.kernel_types import Out, ShortInts2D, Single, Singles1D, Singles2D, Singles3D
from scelab.runtime.machine import threads
from scelab.runtime.threads import in_parallel
from scelab.runtime.work import spend
from scelab.sites.problems import Problem

LANES = 16
"""An electron chooses among this many sites at once."""
ALWAYS = 7
"""Of those, this many are always the nearest sites, its own included."""
NEAREST = 19
"""The rest are a changing choice among this many nearest sites."""
VISITS = 3.2
"""A population holds each site this many times on average."""
MOST_ELECTRONS = 900_000
"""At the end the populations are copied, up to this many electrons in all."""
HOT = 0.017
"""A cooling starts at this share of the cost between neighbouring electrons."""
COLD = 0.08
"""A cooling ends at this share of the energy of one hop."""
MOST_HOPS = 11
"""This annealer is used up to this many sites between neighbouring electrons.

On finer sites they wander too slowly, and swaps are better.
"""
FOLLOWING = 0.2
"""In each sweep, u takes up this share of the price's rise."""
HEAD_START = 0.05
"""The clock hurries a cooling only once it is behind by this share of its time."""
QUENCH = 0.97
"""From this share of a stage onwards, the temperature is zero."""
NOISES = 127
"""A sweep goes round this many rows of noise. It is prime, so no electron meets the same row."""
SWEEP_NANOSECONDS = 3e5
"""Each sweep counts as this much work, whatever its size."""
VISIT_NANOSECONDS = 2
"""Moving an electron adds this much work for each other electron and each choice."""


def _fill_field(context: Any, field: Any, choices: Any, places: Any, softening: Any) -> Any:
    """Return the signature and the code of the intrinsic `fill_field`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the loop over the places, with all choices in one vector."""
        out, wanted, held = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in range(3)
        )
        vector = ir.VectorType(ir.FloatType(), LANES)
        whole = context.get_value_type(numba.intp)
        fast = list(FAST)
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), f"llvm.sqrt.v{LANES}f32"
        )
        rows = builder.bitcast(wanted.data, vector.as_pointer())
        axes = [builder.load(builder.gep(rows, [whole(axis)]), align=4) for axis in range(3)]
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, builder.extract_value(held.shape, 0)) as loop:
            place = builder.gep(held.data, [builder.mul(loop.index, whole(3))])
            squared = broadcast(builder, values[3], vector)
            for axis in range(3):
                apart = builder.fsub(
                    axes[axis],
                    broadcast(builder, builder.load(builder.gep(place, [whole(axis)])), vector),
                )
                squared = builder.fadd(squared, builder.fmul(apart, apart, flags=fast), flags=fast)
            inverse = builder.fdiv(
                vector([1.0] * LANES), builder.call(root, [squared], fastmath=fast), flags=fast
            )
            builder.store(builder.fadd(builder.load(total), inverse, flags=fast), total)
        builder.store(builder.load(total), builder.bitcast(out.data, vector.as_pointer()), align=4)

    return numba.void(field, choices, places, softening), generate


fill_field: Any = intrinsic(_fill_field)
"""This sets field[j] to the sum over the places (N, 3) of 1 / sqrt(softening + |choices[:, j] -
place|^2).
"""


class _Population(NamedTuple):
    """One thread's M configurations on L sites, with its own prices, noise and scratch space."""

    configurations: Out[ShortInts2D]
    prices: Out[Singles1D]
    """These (L) are what it costs to take each site."""
    noise: Singles2D
    """Each row is the thermal noise on the LANES choices of one move."""
    places: Out[Singles2D]
    """This (N, 3) is room for the places of one configuration."""
    field: Out[Singles1D]
    """This is room for the field at the choices."""


class _Moves(NamedTuple):
    """Where an electron on each of L sites may go."""

    near: ShortInts2D
    """These (L, LANES) are the sites to choose from, of which the first is the site itself."""
    choices: Singles3D
    """These (L, 3, LANES) are the places of those sites."""
    softening: Single
    """This is added to each squared distance."""
    rise: Single
    """A site's price rises by this for each electron that takes it."""


@kernel(fast=True)
def _move_electrons(population: _Population, moves: _Moves) -> None:
    """Move every electron of a population once, to the choice of least energy, price and noise."""
    configurations, prices, noise, places, field = population
    near, choices, softening, rise = moves
    turn = 0
    for row in range(len(configurations)):
        sites = configurations[row]
        for i in range(len(sites)):
            for axis in range(3):
                places[i, axis] = choices[sites[i], axis, 0]
        for i in range(len(sites)):
            site = sites[i]
            places[i, 0] = 1e15  # The electron does not feel itself.
            turn = turn + 1 if turn + 1 < len(noise) else 0
            prices[site] -= rise
            fill_field(field, choices[site], places, softening)
            least = np.float32(1e30)
            chosen = 0
            for j in range(LANES):
                energy = field[j] + prices[near[site, j]] - noise[turn, j]
                if energy < least:
                    least = energy
                    chosen = j
            sites[i] = near[site, chosen]
            prices[sites[i]] += rise
            for axis in range(3):
                places[i, axis] = choices[site, axis, chosen]


def whole_occupation(occupation: Array, electrons: int, count: int, offset: float = 0.5) -> Array:
    """Return how often `count` configurations should hold each site, in whole numbers.

    What is rounded off goes to the next site. `offset` sets where the rounding falls.
    """
    total = count * electrons
    ends = np.minimum(np.floor(np.cumsum(occupation)[:-1] * count + offset), total)
    return np.diff(ends, prepend=0, append=total).astype(np.int64)


def applies(problem: Problem) -> bool:
    """Say whether the cost is of Coulomb's kind, and the sites are coarse enough for
    this annealer.
    """
    sites = int(np.count_nonzero(problem.require_marginal()))
    coarse = NEAREST < sites <= problem.electrons * MOST_HOPS ** problem.points.shape[1]
    return coarse and problem.cost.kind in ("coulomb", "soft-coulomb")


class _Ramp(NamedTuple):
    """A number that changes geometrically from its `first` value to its `last`."""

    first: float
    last: float

    def at(self, progress: float) -> float:
        """Return the value at this share of the way."""
        return self.first * (self.last / self.first) ** progress


@dataclass(frozen=True)
class _Stage:
    """A number of `sweeps`, over which the `temperature` and the prices' `rise` change."""

    sweeps: float
    temperature: _Ramp
    rise: _Ramp


class PricedAnnealer:
    """The annealer for one problem, which keeps what u learns from one cooling to the next.

    It works on the occupied sites, in units of the distance between neighbouring electrons.
    """

    def __init__(
        self, problem: Problem, potential: Array, order: Array, rng: np.random.Generator
    ) -> None:
        """List the occupied sites in this `order` with their neighbours, and start u at
        `potential`.
        """
        self._sites = order[problem.require_marginal()[order] > 0]
        self._electrons = problem.electrons
        self._rng = rng
        self._occupation = problem.require_marginal()[self._sites]
        points = in_space(problem.points[self._sites])
        distances, self._nearest = KDTree(points).query(points, NEAREST)
        spacings = distances[:, 1]
        dimension = problem.points.shape[1]
        length = (
            float(self._occupation @ (spacings * self._occupation ** (-1 / dimension)))
            / problem.electrons
        )
        self._hop = float(self._occupation @ (spacings / length) ** 2) / problem.electrons
        self._points = ((points - points.mean(axis=0)) / length).astype(np.float32)
        self._potential = (potential[self._sites] - np.median(potential[self._sites])) * length
        self._softening = ((problem.cost.softening or 0) / length) ** 2 + 1e-10
        self._parts = min(max(threads(), 2), 4)

    def cool(self, sweeps: float, clock: Clock) -> Array:
        """Return configurations of equal weight that nearly have the marginal, after this many
        `sweeps`.

        Some may hold a site twice.
        """
        count = int(np.ceil(min(VISITS * len(self._sites), MOST_ELECTRONS / 8) / self._electrons))
        held = whole_occupation(self._occupation, self._electrons, self._parts * count)
        seats = np.repeat(np.arange(len(self._sites), dtype=np.int32), held)
        rows = self._rng.permuted(seats.reshape(self._electrons, -1), axis=1).T
        populations = np.ascontiguousarray(rows.reshape(self._parts, count, self._electrons))
        cold = min(COLD * self._hop, HOT / 3)
        slowly = _Stage(sweeps, temperature=_Ramp(HOT, cold), rise=_Ramp(0.015 * HOT, 0.17 * cold))
        self._run(
            populations,
            np.tile(count * self._occupation, (self._parts, 1)),
            slowly,
            clock.share(0.7),
        )
        # With more configurations, and whole numbers to aim at, steep prices leave little to
        # repair.
        copies = int(min(0.6 * sweeps**0.5, MOST_ELECTRONS / rows[:count].size)) // self._parts
        populations = np.repeat(populations, max(copies, 1), axis=1)
        offsets = (np.arange(self._parts) + 0.5) / self._parts
        targets = np.array(
            [
                whole_occupation(self._occupation, self._electrons, populations.shape[1], at)
                for at in offsets
            ]
        )
        steeply = _Stage(
            20 + sweeps**0.5, temperature=_Ramp(cold, cold / 2), rise=_Ramp(0.17 * cold, 30 * cold)
        )
        self._run(populations, targets, steeply, clock)
        return self._sites[populations.reshape(-1, self._electrons)]

    def _run(self, populations: Array, targets: Array, stage: _Stage, clock: Clock) -> None:
        """Take the `populations` (threads, M, N) through a stage, in place.

        `targets` says how often each population should hold each site.
        """
        rng = self._rng
        started = clock.elapsed
        allowed = max(clock.remaining, 1e-9)
        done = 0
        # The spare rows keep the threads out of each other's cache lines.
        spaces = np.empty((self._parts, self._electrons + 64, 3), np.float32)
        scratch = [(space[: self._electrons], space[self._electrons :].ravel()) for space in spaces]
        while (progress := done / stage.sweeps) < 1:
            hurried = ((clock.elapsed - started) / allowed - HEAD_START) / (1 - HEAD_START)
            if hurried > progress:
                clock.note_decision()
                progress = hurried
            if progress >= 1:
                break
            spend(
                SWEEP_NANOSECONDS + VISIT_NANOSECONDS * populations.size * (self._electrons + LANES)
            )
            if done % 16 == 0:
                others = rng.permuted(self._nearest[:, ALWAYS:], axis=1)[:, : LANES - ALWAYS]
                near = np.hstack([self._nearest[:, :ALWAYS], others], dtype=np.int32)
                choices = np.ascontiguousarray(self._points[near].transpose(0, 2, 1))
            temperature = stage.temperature.at(progress) if progress < QUENCH else 0.0
            rise = stage.rise.at(progress)
            noise = (temperature * rng.gumbel(size=(self._parts, NOISES, LANES))).astype(np.float32)
            held = [np.bincount(rows.ravel(), minlength=len(near)) for rows in populations]
            excess = np.array(held) - targets
            self._potential -= FOLLOWING * rise * excess.mean(axis=0)
            prices = (rise * excess - self._potential).astype(np.float32)
            moves = _Moves(near, choices, self._softening, rise)
            jobs = [
                (_Population(populations[part], prices[part], noise[part], *scratch[part]), moves)
                for part in range(self._parts)
            ]
            in_parallel(lambda job: _move_electrons(*job), jobs)
            done += 1
        if done < stage.sweeps:
            clock.cut_short()
