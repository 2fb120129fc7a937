"""Recheck a certificate on the vertices of a mesh, and interpolate it."""

import itertools
import time

import numpy as np
from scipy import sparse

from scelab.check.stored import Array, OutOfTime, Potential, Stored, require
from scelab.check.tools import compiled, threaded

DEPTH = 20


def _broken_pairs(top: int, places: Array, vectors: Array) -> int:
    """Among 128 rows from `top`, the pairs with a_v + a_w + 2 R_v.R_w above the softened cost.

    The rows of `places` are x, y, z, half of the softening, and a.
    """
    broken = 0
    rows = min(128, len(vectors) - top)
    for side in range(0, top + rows, 256):
        columns = min(256, len(vectors) - side)
        products = vectors[top : top + rows] @ vectors[side : side + columns].T
        xs = places[0, side:]
        ys = places[1, side:]
        zs = places[2, side:]
        softs = places[3, side:]
        offsets = places[4, side:]
        for i in range(rows):
            x, y, z, soft, offset = places[:, top + i]
            row = products[i]
            for j in range(columns):
                squared = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2 + soft + softs[j]
                taken = offset + offsets[j] + 2 * row[j]
                broken += not taken * abs(taken) * squared <= 1
    return broken


_compiled_pairs = compiled(_broken_pairs)


def softening_of(run: Stored) -> float:
    cost = run.summary["cost"]
    require(
        cost["kind"] != "matrix" and cost.get("exponent", 1) == 1 and not cost.get("screening"),
        "this proof is for the Coulomb cost",
    )
    return float(cost.get("softening", 0))


def mesh_potential(run: Stored, deadline: float | None) -> Potential:
    """Multilinear interpolation of a certificate for 1 / sqrt(d^2 + (h^2 + k^2) / 2), between
    vertices of cubes of sides h and k, is a certificate for 1 / d at all points. The manual has the
    proof.
    """
    dimension = run.summary["dimension"]
    softening = softening_of(run)
    root = run.array("space_root", dimension + 1)
    splits = run.array("space_splits", -1) != 0
    corners = np.array(list(itertools.product((0, 1), repeat=dimension)))
    step = root[-1] / 2**DEPTH
    lows = [np.zeros((1, dimension), np.int64)]
    sides = [np.array([2**DEPTH])]
    done = 0
    while len(lows[-1]) and done + len(lows[-1]) <= len(splits) and sides[-1][0]:
        halved = splits[done : done + len(lows[-1])]
        half = sides[-1][0] // 2
        done += len(halved)
        lows.append((lows[-1][halved, None] + half * corners).reshape(-1, dimension))
        sides.append(np.full(len(lows[-1]), half))
    require(
        step > 0 and done == len(splits) and not len(lows[-1]), "the mesh does not fill its box"
    )
    low = np.concatenate(lows)
    side = np.concatenate(sides)
    digits = (2**DEPTH + 1) ** np.arange(dimension)[::-1]
    keys = (low[:, None] + side[:, None, None] * corners) @ digits
    vertices = np.unique(keys[~splits])
    at_corner = np.searchsorted(vertices, keys)
    widest = np.zeros(len(vertices))
    np.maximum.at(widest, at_corner[~splits], side[~splits, None].astype(float))
    vectors = run.array("space_vectors", len(vertices), -1)
    offsets = run.array("space_offsets", len(vertices))
    if "space_grain" in run.arrays:
        vectors = vectors * run.array("space_grain", 1)
    if deadline is not None:
        coordinates = (
            np.pad(vertices[:, None] // digits % (2**DEPTH + 1), ((0, 0), (0, 3 - dimension))).T
            * step
        )
        padded = offsets + 1e-9 * (np.abs(offsets) + (vectors**2).sum(axis=1))
        places = np.vstack(
            [coordinates, ((widest * step) ** 2 + softening**2) / 2 * (1 + 1e-9), padded]
        ).copy()
        columns = np.pad(vectors, ((0, 0), (0, 1)))

        def band(top: int) -> int:
            if time.monotonic() > deadline:
                raise OutOfTime("some pairs of the mesh's vertices were not checked")
            return int(_compiled_pairs(top, places, columns))

        broken = sum(threaded(band, range(0, len(vertices), 128)))
        require(not broken, f"{broken} pairs of the mesh's vertices break the certificate")
    first_child = 1 + len(corners) * (np.cumsum(splits) - 1)
    both = np.column_stack([vectors, offsets])

    def potential(points: Array) -> Array:
        place = (points - root[:-1]) / step
        node = np.zeros(len(points), np.int64)
        while len(going := np.flatnonzero(splits[node])):
            upper = place[going] >= low[node[going]] + side[node[going], None] / 2
            node[going] = first_child[node[going]] + upper @ 2 ** np.arange(dimension)[::-1]
        within = ((place - low[node]) / side[node, None])[:, None]
        weights = np.where(corners, within, 1 - within).prod(axis=2)
        starts = np.arange(len(points) + 1) * len(corners)
        mixed = (
            sparse.csr_array(
                (weights.ravel(), at_corner[node].ravel(), starts), (len(points), len(both))
            )
            @ both
        )
        values = (run.electrons - 1) * mixed[:, -1] - (mixed[:, :-1] ** 2).sum(axis=1)
        return np.where(
            (weights >= 0).all(axis=1), values, (run.electrons - 1) * min(0, -offsets.max())
        )

    return potential
