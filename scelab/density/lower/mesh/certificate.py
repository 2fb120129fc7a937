"""A pair certificate that holds on all of space, from one that holds on the vertices of a mesh.

Multilinear interpolation at x is the mean over a random corner V of its cube, with E V = x. For two
points at distance d, the part T of V - W along x - y has mean d, and by Hoeffding's lemma E exp(-t
T) <= exp(-t d + t^2 (h^2 + k^2) / 8) for cubes of sides h and k. Integrating over t, with
Birnbaum's bound on Mills' ratio, gives

    E 1 / sqrt(|V - W|^2 + (h^2 + k^2) / 2) <= 1 / d,        near or far.

So if a_v + a_w + 2 R_v.R_w stays below that softened cost for all vertices, v = w included, the
interpolated a and R stay below 1 / |x - y| everywhere. Outside the mesh R is zero, and a is a
constant below zero and below every -a_v.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scelab.density.bracket import ROUGH_EFFORT, DensityBracket, Potential
from scelab.density.lower.mesh.octree import Grading, Octree
from scelab.density.lower.mesh.smooth import SmoothGuess, train
from scelab.model.arrays import SINGLE_ROUNDING, Array, squared_norms
from scelab.model.costs import Cost
from scelab.model.rules import in_space
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel, lesser
from scelab.runtime.kernel_types import Out, Singles1D, Singles2D
from scelab.runtime.machine import threads
from scelab.runtime.memory import spare_memory
from scelab.runtime.threads import in_parallel
from scelab.sites.certificates import Certificate, PairCertificate
from scelab.sites.problems.base import Problem

VERTICES = 240_000
"""At full effort in 3D the mesh has this many vertices. Checking their pairs takes most of a
minute."""
PAIR_VERTICES = 315_000
"""Two electrons get this many vertices, since they need no vectors R."""
STORED_NUMBERS = 6.5e6
"""The mesh gets fewer vertices if its vectors R would hold more numbers than this."""
FEW_ELECTRONS = 7
"""With more electrons than this, swept charges are tighter at the default effort, where they
apply."""
MOST_USEFUL_ELECTRONS = 20
"""With more electrons than this, swept charges are tighter at any effort, where they apply."""
BYTES_PER_VERTEX = 700
"""A mesh takes this many bytes for each vertex, besides the vectors R."""
BYTES_PER_NUMBER = 40
"""Each entry of a vector R takes this many bytes while the mesh is repaired."""
SITE_EFFORT = 0.5
"""The guess for a problem on sites is trained at this effort."""
ROWS = 128
"""Pairs are checked in tiles of this many rows, which fit in the processor's cache."""
COLUMNS = 512
"""A tile has this many columns."""
PASSES = 3
"""All pairs are checked this many times.

The first pass makes the certificate valid, and each later one hands out half of the surplus.
"""
MOST_GRAINS = np.iinfo(np.int16).max
"""An entry of R is at most this many grains, so that it fits in 16 bits."""
PAIRS_PER_JOB = 2_000_000 * ROWS
"""A thread checks about this many pairs before the clock is looked at."""
SOFTENING_ROW = 3
"""A table of vertices has the rows x, y and z, and then this one for half the squared side."""
OFFSET_ROW = 4
"""This row of the table holds the offsets a."""
WEIGHT_ROW = 5
"""This row holds the weights by which two vertices share a deficit."""


class _Vertices(NamedTuple):
    """A certificate on V vertices, in units of the mesh's step, where coordinates are exact."""

    table: Singles2D
    """This (6, V) has each vertex's place, softening, offset and weight."""
    vectors: Singles2D
    """These (V, r) are the vectors R."""


class _Job(NamedTuple):
    """The rows that one thread checks, and where it notes each vertex's share of the slack."""

    top: int
    last: int
    same: bool
    """This says that rows and columns are the same vertices, so that half of the pairs suffice."""
    row_shares: Out[Singles1D]
    column_shares: Out[Singles1D]


@kernel(fast=True, allocates=True)
def _least_slack(vertices: _Vertices, doubled: _Vertices, job: _Job) -> None:
    """Lower each vertex's share to its part of the slack of every pair in the job's rows.

    R is the field of vectors in the certificate that proves the potential u feasible. The rows are
    `vertices`. The columns are `doubled`, whose vectors are 2 R. A surplus is halved, and a deficit
    is shared in proportion to the weights.
    """
    table, vectors = vertices
    others = doubled.table
    half = np.float32(0.5)
    one = np.float32(1)
    space = np.zeros(ROWS * COLUMNS, np.float32)
    for start in range(job.top, job.last, ROWS):
        rows = min(ROWS, job.last - start)
        end = start + rows if job.same else others.shape[1]
        for side in range(0, end, COLUMNS):
            columns = min(COLUMNS, end - side)
            tile = space[: rows * columns].reshape(rows, columns)
            if vectors.shape[1]:
                np.dot(
                    vectors[start : start + rows], doubled.vectors[side : side + columns].T, tile
                )
            xs = others[0, side:]
            ys = others[1, side:]
            zs = others[2, side:]
            softs = others[SOFTENING_ROW, side:]
            offsets = others[OFFSET_ROW, side:]
            weights = others[WEIGHT_ROW, side:]
            out = job.column_shares[side:]
            for i in range(rows):
                x = table[0, start + i]
                y = table[1, start + i]
                z = table[2, start + i]
                soft = table[SOFTENING_ROW, start + i]
                offset = table[OFFSET_ROW, start + i]
                weight = table[WEIGHT_ROW, start + i]
                least = job.row_shares[start + i]
                row = tile[i]
                for j in range(columns):
                    dx = x - xs[j]
                    dy = y - ys[j]
                    dz = z - zs[j]
                    cost = one / np.sqrt(dx * dx + dy * dy + dz * dz + soft + softs[j])
                    slack = cost - row[j] - offset - offsets[j]
                    part = weight / (weight + weights[j])
                    own = slack * (half if slack > 0 else part)
                    least = lesser(least, own)
                    out[j] = lesser(out[j], slack - own)
                job.row_shares[start + i] = least


def _shares(vertices: _Vertices, others: _Vertices, clock: Clock) -> Array | None:
    """Return how far each vertex's offset can rise, given its pairs with all `others`.

    A negative share says how far it must fall. Return None if the time ran out.
    """
    same = others is vertices
    count = len(vertices.vectors)
    workers = threads()
    row_shares = np.full(count, 1e30, np.float32)
    column_shares = np.full((workers, len(others.vectors)), 1e30, np.float32)
    doubled = others._replace(vectors=2 * others.vectors)
    step = ROWS * max(1, PAIRS_PER_JOB // ROWS // len(others.vectors))
    for top in range(0, count, workers * step):
        if clock.expired():
            return None
        jobs = [
            _Job(
                top + k * step, min(top + (k + 1) * step, count), same, row_shares, column_shares[k]
            )
            for k in range(workers)
        ]
        in_parallel(lambda job: _least_slack(vertices, doubled, job), jobs)
    return np.minimum(row_shares, column_shares.min(axis=0)) if same else row_shares


@dataclass(frozen=True, eq=False)
class MeshPotential(Potential):
    """The feasible potential u = (N-1) a - |R|^2, interpolated on a mesh with V vertices."""

    mesh: Octree
    vectors: Array
    """These (V, r) are R on the vertices, in single precision."""
    offsets: Array
    """These (V) are a on the vertices, in single precision."""
    electrons: int
    grain: float = 0.0
    """Unless this is zero, R holds whole multiples of it and is stored in 16 bits.

    R is most of a run's size.
    """

    proof = "mesh"
    title = "mesh certificate"
    description = "a potential checked on all of space"
    time_weight = 2.0
    order = 1 / 3

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        """Say whether the cost is like Coulomb's, and neither co-motion nor swept charges do
        better.
        """
        most = MOST_USEFUL_ELECTRONS if bracket.guess or effort > 1 else FEW_ELECTRONS
        outdone = bracket.obeys_newton and (effort <= ROUGH_EFFORT or bracket.electrons > most)
        return bracket.cost.coulomb_like and not bracket.on_convex_line and not outdone

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> float | None:
        """Train a guess, repair it on a mesh, offer that potential, and return its bound."""
        electrons = bracket.electrons
        lengths = bracket.lengths
        smooth = bracket.guess or train(
            lengths, bracket.cost, bracket.unit, effort, clock.share(0.45), bracket.rng
        )
        columns = smooth.coefficients.shape[1]
        most = PAIR_VERTICES if electrons == 2 else min(VERTICES, STORED_NUMBERS / columns)
        wanted = most * effort**0.5 * 0.3 ** (3 - bracket.density.dimension)
        affordable = spare_memory() / (BYTES_PER_VERTEX + BYTES_PER_NUMBER * columns)
        mesh = Grading(lengths).mesh(int(min(wanted, affordable)))
        # Late is better than no lower bound.
        repairing = clock.share(0.9) if effort > ROUGH_EFFORT else Clock()
        potential = repaired(smooth, mesh, electrons, bracket.cost.softening or 0.0, repairing)
        return bracket.offer_potential(potential) if potential else None

    @classmethod
    def for_sites(
        cls, bracket: DensityBracket, sites: Problem, clock: Clock
    ) -> tuple[str, Array, Certificate] | None:
        """Return the method's name, a potential that is feasible on the sites, and its certificate.

        The sites take the place of the mesh. If the cost matrix is at hand, SDP-Coulomb does
        better, and this returns None.
        """
        if not sites.matrix_free or (
            bracket.obeys_newton and bracket.electrons > MOST_USEFUL_ELECTRONS
        ):
            return None
        smooth = train(
            bracket.lengths, bracket.cost, bracket.unit, SITE_EFFORT, clock.share(0.5), bracket.rng
        )
        values = smooth(sites.points)
        occupation = sites.require_marginal()
        importance = occupation + 1e-3 * occupation.mean()
        fitted = PairCertificate.fit(
            sites.cost_rows, sites.electrons, values[:, :-1].copy(), values[:, -1], importance
        )
        return "smooth", fitted.potential(sites.electrons), fitted

    @property
    def outside(self) -> float:
        """This is the constant value of u beyond the mesh, in hartree."""
        return (self.electrons - 1) * min(0.0, -float(self.offsets.max()))

    def __call__(self, points: Array) -> Array:
        """Return u (K) in hartree, at points (K, d) in bohr."""
        return self.mesh.potential(points, self.vectors, self.offsets, self.electrons, self.outside)

    def arrays(self) -> dict[str, Array]:
        """Return the mesh and the values on its vertices, for a run to store."""
        arrays = {
            "root": self.mesh.root,
            "splits": self.mesh.splits,
            "vectors": self.vectors,
            "offsets": self.offsets,
        }
        if self.grain:
            arrays |= {
                "vectors": (self.vectors / self.grain).astype(np.int16),
                "grain": np.array([self.grain]),
            }
        return arrays

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], electrons: int, cost: Cost) -> "MeshPotential":
        """Return the potential whose `arrays` a run has stored."""
        grain = float(arrays["grain"][0]) if "grain" in arrays else 0.0
        vectors = arrays["vectors"].astype(np.float32) * (grain or 1)
        return cls(
            Octree(arrays["root"], arrays["splits"]), vectors, arrays["offsets"], electrons, grain
        )


def repaired(
    smooth: SmoothGuess, mesh: Octree, electrons: int, softening: float, clock: Clock
) -> MeshPotential | None:
    """Return the smooth guess on the mesh's vertices, with the offsets a lowered until it holds.

    Each vertex first answers alone to the training points, which makes the tail pay for its own
    errors. What is left is shared by the size of the cubes against the hole, which is how the
    softening itself divides. Return None if the time ran out before one pass was done.
    """
    step = mesh.step
    rank = smooth.coefficients.shape[1] - 1 if electrons > 2 else 0

    def packed(coordinates: Array, sides: Array, weights: Array, values: Array) -> _Vertices:
        """Return vertices for the kernel, given the guess's `values` on them."""
        vectors = values[:, :rank] * step**0.5
        offsets = (values[:, -1] * step + squared_norms(vectors)) / (electrons - 1)
        softenings = (sides**2 + (softening / step) ** 2) / 2
        rows = (*in_space(coordinates).T, softenings, offsets, weights / weights.mean())
        return _Vertices(np.array(rows, np.float32), vectors.astype(np.float32))

    values = smooth(mesh.points)
    largest = np.abs(values[:, :rank]).max(initial=0)
    grain = 2.0 ** math.frexp(largest / MOST_GRAINS)[1]
    values[:, :rank] = np.round(values[:, :rank] / grain) * grain
    _, nearest = KDTree(smooth.points).query(mesh.points, workers=threads())
    weights = (mesh.sides / smooth.holes[nearest]) ** 2
    vertices = packed(mesh.coordinates, mesh.sides, weights, values)
    offsets = vertices.table[OFFSET_ROW]

    trained_at = (smooth.points - mesh.root[:-1]) / step
    anchors = packed(trained_at, np.ones(len(trained_at)), smooth.holes, smooth(smooth.points))
    for _ in range(PASSES):
        anchors.table[OFFSET_ROW] += _shares(anchors, anchors, Clock())
    anchors.table[WEIGHT_ROW] = 0
    shares = _shares(vertices, anchors, clock)
    if shares is None:
        return None
    offsets += np.minimum(shares, 0)

    sizes = None
    for _ in range(PASSES):
        started = clock.elapsed
        shares = _shares(vertices, vertices, clock)
        if shares is None:
            break
        sizes = 2 * np.abs(offsets) + 2 * np.abs(shares) + squared_norms(vertices.vectors)
        offsets += shares
        if clock.expired(clock.elapsed - started):
            break
    if sizes is None:
        return None
    # Pairs were checked in single precision, with a unit of rounding for each operation.
    rounding = 3 * (rank + 24) * SINGLE_ROUNDING * sizes
    return MeshPotential(
        mesh=mesh,
        vectors=values[:, :rank].astype(np.float32),
        offsets=((offsets - rounding) / step).astype(np.float32),
        electrons=electrons,
        grain=grain,
    )
