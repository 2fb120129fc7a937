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
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scelab.density.bracket import ROUGH_EFFORT, DensityBracket, Potential
from scelab.density.lower.mesh.octree import Grading, Octree
from scelab.density.lower.mesh.smooth import Smooth, train
from scelab.model.arrays import Array, squared_norms
from scelab.model.costs import Cost
from scelab.model.rules import in_space
from scelab.runtime.clock import Clock
from scelab.runtime.compiled import kernel, lesser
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
MOST_ELECTRONS = 20
"""With more electrons than this, swept charges are tighter at any effort, where they apply."""
BYTES_PER_VERTEX = 700
BYTES_PER_NUMBER = 40
SITE_EFFORT = 0.5
ROWS = 128
COLUMNS = 512
SINGLE = 2.0**-24
"""The unit of rounding.

Pairs are checked in single precision, with a margin of this for each operation.
"""
PASSES = 3
"""The first makes the certificate valid, and each later one hands out half of the surplus."""
MOST_GRAINS = np.iinfo(np.int16).max


@kernel("f4:2 f4:2 f4:2 f4:2 i8 i8 b1 f4:1! f4:1!", fast=True, allocates=True)
def _least_slack(
    vertices: Array,
    vectors: Array,
    others: Array,
    doubled: Array,
    top: int,
    last: int,
    same: bool,
    mine: Array,
    theirs: Array,
) -> None:
    """Each vertex's share of its least slack, for the rows from `top` to `last`.

    The rows of `vertices` and `others` are x, y, z, h^2 / 2, a and the weight. A surplus is halved,
    and a deficit is shared in proportion to the weight.
    """
    half = np.float32(0.5)
    one = np.float32(1)
    space = np.zeros(ROWS * COLUMNS, np.float32)
    for start in range(top, last, ROWS):
        rows = min(ROWS, last - start)
        end = start + rows if same else others.shape[1]
        for side in range(0, end, COLUMNS):
            columns = min(COLUMNS, end - side)
            tile = space[: rows * columns].reshape(rows, columns)
            if vectors.shape[1]:
                np.dot(vectors[start : start + rows], doubled[side : side + columns].T, tile)
            xs = others[0, side:]
            ys = others[1, side:]
            zs = others[2, side:]
            softs = others[3, side:]
            offsets = others[4, side:]
            weights = others[5, side:]
            out = theirs[side:]
            for i in range(rows):
                x = vertices[0, start + i]
                y = vertices[1, start + i]
                z = vertices[2, start + i]
                soft = vertices[3, start + i]
                offset = vertices[4, start + i]
                weight = vertices[5, start + i]
                least = mine[start + i]
                row = tile[i]
                for j in range(columns):
                    dx = x - xs[j]
                    dy = y - ys[j]
                    dz = z - zs[j]
                    slack = (
                        one / np.sqrt(dx * dx + dy * dy + dz * dz + soft + softs[j])
                        - row[j]
                        - offset
                        - offsets[j]
                    )
                    part = weight / (weight + weights[j])
                    own = slack * (half if slack > 0 else part)
                    least = lesser(least, own)
                    out[j] = lesser(out[j], slack - own)
                mine[start + i] = least


def _shares(
    vertices: Array, vectors: Array, others: Array, partners: Array, clock: Clock
) -> Array | None:
    """None if the time ran out."""
    same = others is vertices
    count = len(vectors)
    parts = threads()
    mine = np.full(count, 1e30, np.float32)
    theirs = np.full((parts, len(partners)), 1e30, np.float32)
    shared = (vertices, vectors, others, 2 * partners)
    step = ROWS * max(1, 2_000_000 // len(partners))
    for top in range(0, count, parts * step):
        if clock.expired():
            return None
        jobs: list[Any] = [
            (top + k * step, min(top + (k + 1) * step, count), same, mine, theirs[k])
            for k in range(parts)
        ]
        in_parallel(lambda job: _least_slack(*shared, *job), jobs)
    return np.minimum(mine, theirs.min(axis=0)) if same else mine


@dataclass(frozen=True, eq=False)
class MeshPotential(Potential):
    """`vectors` R (V, r) and `offsets` a (V) on the vertices of `mesh`, in single precision.

    R is most of a run's size. With a `grain`, it holds whole multiples of that, and is stored in 16
    bits.
    """

    mesh: Octree
    vectors: Array
    offsets: Array
    electrons: int
    grain: float = 0.0

    proof = "mesh"
    title = "mesh certificate"
    description = "a potential checked on all of space"
    time_weight = 2.0
    order = 1 / 3

    @classmethod
    def applies(cls, bracket: DensityBracket, effort: float) -> bool:
        most = MOST_ELECTRONS if bracket.guess or effort > 1 else FEW_ELECTRONS
        outdone = bracket.obeys_newton and (effort <= ROUGH_EFFORT or bracket.electrons > most)
        return bracket.cost.coulomb_like and not bracket.on_convex_line and not outdone

    @classmethod
    def improve(cls, bracket: DensityBracket, effort: float, clock: Clock) -> float | None:
        electrons = bracket.electrons
        lengths = bracket.lengths
        smooth = bracket.guess or train(
            lengths, bracket.cost, bracket.unit, effort, clock.share(0.45), bracket.rng
        )
        most = (
            PAIR_VERTICES
            if electrons == 2
            else min(VERTICES, STORED_NUMBERS / smooth.coefficients.shape[1])
        )
        wanted = most * effort**0.5 * 0.3 ** (3 - bracket.density.dimension)
        fitting = spare_memory() / (
            BYTES_PER_VERTEX + BYTES_PER_NUMBER * smooth.coefficients.shape[1]
        )
        mesh = Grading(lengths).mesh(int(min(wanted, fitting)))
        # Late is better than no lower bound.
        repairing = clock.share(0.9) if effort > ROUGH_EFFORT else Clock()
        potential = repaired(smooth, mesh, electrons, bracket.cost.softening or 0.0, repairing)
        return bracket.offer_potential(potential) if potential else None

    @classmethod
    def for_sites(
        cls, bracket: DensityBracket, sites: Problem, clock: Clock
    ) -> tuple[str, Array, Certificate] | None:
        """The sites take the place of the mesh.

        With the cost matrix at hand, SDP-Coulomb does better.
        """
        if not sites.matrix_free or (bracket.obeys_newton and bracket.electrons > MOST_ELECTRONS):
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
        """The constant value of u beyond the mesh."""
        return (self.electrons - 1) * min(0.0, -float(self.offsets.max()))

    def __call__(self, points: Array) -> Array:
        return self.mesh.potential(points, self.vectors, self.offsets, self.electrons, self.outside)

    def arrays(self) -> dict[str, Array]:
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
        grain = float(arrays["grain"][0]) if "grain" in arrays else 0.0
        vectors = arrays["vectors"].astype(np.float32) * (grain or 1)
        return cls(
            Octree(arrays["root"], arrays["splits"]), vectors, arrays["offsets"], electrons, grain
        )


def repaired(
    smooth: Smooth, mesh: Octree, electrons: int, softening: float, clock: Clock
) -> MeshPotential | None:
    """The smooth guess on the vertices, with a lowered to fit.

    None if the time ran out before one pass was done.

    Each vertex first answers alone to the training points, which makes the tail pay for its own
    errors. What is left is shared by the size of the cubes against the hole, which is how the
    softening itself divides.
    """
    step = mesh.step
    rank = (smooth.coefficients.shape[1] - 1) * (electrons > 2)

    def packed(
        coordinates: Array, sides: Array, weight: Array, values: Array
    ) -> tuple[Array, Array]:
        """In units of the mesh's step, where coordinates and their differences are exact."""
        vectors = values[:, :rank] * step**0.5
        offsets = (values[:, -1] * step + squared_norms(vectors)) / (electrons - 1)
        rows = (
            *in_space(coordinates).T,
            (sides**2 + (softening / step) ** 2) / 2,
            offsets,
            weight / weight.mean(),
        )
        return np.array(rows, np.float32), vectors.astype(np.float32)

    values = smooth(mesh.points)
    nearest = KDTree(smooth.points).query(mesh.points, workers=threads())[1]
    grain = 2.0 ** math.frexp(np.abs(values[:, :rank]).max(initial=0) / MOST_GRAINS)[1]
    values[:, :rank] = np.round(values[:, :rank] / grain) * grain
    vertices, vectors = packed(
        mesh.coordinates, mesh.sides, (mesh.sides / smooth.holes[nearest]) ** 2, values
    )
    trained_at = (smooth.points - mesh.root[:-1]) / step
    anchors, partners = packed(
        trained_at, np.ones(len(trained_at)), smooth.holes, smooth(smooth.points)
    )
    for _ in range(PASSES):
        anchors[4] += _shares(anchors, partners, anchors, partners, Clock())
    anchors[5] = 0
    if (shares := _shares(vertices, vectors, anchors, partners, clock)) is None:
        return None
    vertices[4] += np.minimum(shares, 0)
    sizes = None
    for _ in range(PASSES):
        started = clock.elapsed
        if (shares := _shares(vertices, vectors, vertices, vectors, clock)) is None:
            break
        sizes = 2 * np.abs(vertices[4]) + 2 * np.abs(shares) + squared_norms(vectors)
        vertices[4] += shares
        if clock.expired(clock.elapsed - started):
            break
    if sizes is None:
        return None
    offsets = (vertices[4] - 3 * (vectors.shape[1] + 24) * SINGLE * sizes) / step
    return MeshPotential(
        mesh, values[:, :rank].astype(np.float32), offsets.astype(np.float32), electrons, grain
    )
