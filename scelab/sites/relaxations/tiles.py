"""The kernels of the pair penalty, on tiles of the lower triangle.

Tiles are small, so that one with no active pair can be passed over and the rest never leave the
first cache. BLAS would spend longer on packing such a tile than on its product, so the products are
done here, in vector registers.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from scelab.runtime.compiled import FAST, broadcast, kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Out, Reals2D, Reals3D, Singles2D

TILE = 32
"""A tile has this many rows and columns."""
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
"""These are the processor's features that numba compiles for."""
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
"""A vector register holds this many bytes.

It follows the features by which numba files a compiled kernel, so a cache that machines share stays
right.
"""
ROWS = 8
"""This many rows of a product are summed at once, each in a register."""
SPARSE = TILE * TILE // 24
"""A tile with fewer active pairs than this is added pair by pair."""


def _add_product(
    context: Any, out: Any, first: Any, second: Any, depth: Any, across: Any, along: Any
) -> Any:
    """Return the signature and the code of the intrinsic `add_product`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the loops, with ROWS running sums in vector registers."""
        target, left, right = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in range(3)
        )
        count, row_step, inner_step = values[3:]
        whole = values[3].type
        lanes = VECTOR_BYTES * 8 // out.dtype.bitwidth
        width = builder.extract_value(target.shape, 1)
        vector = ir.VectorType(context.get_value_type(out.dtype), lanes)

        def at(array: Any, row: Any, step: Any, offset: Any) -> Any:
            """Return a pointer to the entry row * step + offset of an array."""
            return builder.gep(array.data, [builder.add(builder.mul(row, step), offset)])

        def vector_at(array: Any, row: Any, column: Any) -> Any:
            """Return a pointer to the vector that starts at this row and column."""
            return builder.bitcast(at(array, row, width, column), vector.as_pointer())

        sums = [cgutils.alloca_once(builder, vector) for _ in range(ROWS)]
        with (
            cgutils.for_range_slice(builder, whole(0), whole(TILE), whole(ROWS)) as (top, _),
            cgutils.for_range_slice(builder, whole(0), width, whole(lanes)) as (column, _),
        ):
            rows = [builder.add(top, whole(row)) for row in range(ROWS)]
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(vector_at(target, row, column), align=4), total)
            with cgutils.for_range(builder, count) as loop:
                factors = builder.load(vector_at(right, loop.index, column), align=4)
                for row, total in zip(rows, sums, strict=True):
                    entry = builder.load(
                        at(left, row, row_step, builder.mul(loop.index, inner_step))
                    )
                    term = builder.fmul(broadcast(builder, entry, vector), factors, flags=FAST)
                    builder.store(builder.fadd(builder.load(total), term, flags=FAST), total)
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), vector_at(target, row, column), align=4)

    return numba.void(out, first, second, numba.intp, numba.intp, numba.intp), generate


add_product: Any = intrinsic(_add_product)
"""This adds to out[i] the sum over k < depth of first.flat[i across + k along] second[k], for i <
TILE.

The rows of `out` and `second` are equally long, and a whole number of vectors.
"""


class Factors(NamedTuple):
    """The factors whose products give a_i + a_j + 2 R_i.R_j, in bands of TILE sites."""

    left: Out[Reals3D]
    """These (bands, TILE, width) are the rows (R, a, 1), padded to whole vectors."""
    right: Out[Reals3D]
    """These (bands, r + 2, TILE) are the columns (2 R, 1, a)."""
    weighted: Out[Reals3D]
    """These are the rows of `left`, each times its site's weight."""


@kernel(fast=True)
def pack(
    limits: Out[Reals3D],
    pair_cost: Doubles2D,
    multipliers: Singles2D,
    per_unit: float,
    inverse: Doubles1D,
    part: int,
    parts: int,
) -> float:
    """Fill one thread's rows of tiles with X / (w w) - C, and return their sum of X^2 / (2 w w).

    X holds the pairs' multipliers, w the sites' weights and C the costs. The certificate has the
    vectors R and the offsets a. The thread has this `part` of so many `parts`. `inverse` is 1 / w,
    and `per_unit` scales the costs. A pair is active where its entry and a_i + a_j + 2 R_i.R_j sum
    above zero. Other entries of `limits` stay at -1e30.
    """
    total = 0.0
    for site in range(len(inverse) * part // parts, len(inverse) * (part + 1) // parts):
        band = site // TILE
        for column in range(band + 1):
            row = limits[band * (band + 1) // 2 + column, site % TILE]
            side = column * TILE
            cost = pair_cost[site, side:]
            old = multipliers[site, side:]
            partner = inverse[side:]
            for j in range(min(TILE, site - side)):
                shift = old[j] * inverse[site] * partner[j]
                row[j] = max(shift - per_unit * cost[j], -1e30)
                total += shift * old[j] / 2
    return total


@kernel(fast=True)
def spread(weights: Reals2D, vectors: Doubles2D, offsets: Doubles1D, factors: Factors) -> None:
    """Lay out the vectors R and the offsets a as `factors`, given the `weights` band by band."""
    left, right, weighted = factors
    rank = vectors.shape[1]
    for site in range(len(vectors)):
        band = site // TILE
        i = site % TILE
        own = left[band, i]
        scaled = weighted[band, i]
        weight = weights[band, i]
        for c in range(rank):
            own[c] = vectors[site, c]
        own[rank] = offsets[site]
        own[rank + 1] = 1.0
        for c in range(rank + 2):
            scaled[c] = weight * own[c]
        for c in range(rank):
            right[band, c, i] = own[c] + own[c]
        right[band, rank, i] = 1.0
        right[band, rank + 1, i] = offsets[site]


@kernel(fast=True)
def penalise(
    limits: Reals3D,
    factors: Factors,
    weights: Reals2D,
    part: int,
    parts: int,
    tile: Out[Reals2D],
    sums: Out[Reals3D],
) -> float:
    """Return the penalty over one thread's rows of tiles, and write P @ `weighted` to `sums`.

    P holds the pairs' excesses. The thread has this `part` of so many `parts`, and `tile` is its
    scratch space.
    """
    left, right, weighted = factors
    flat = tile.flat
    width = left.shape[2]
    zero = limits.dtype.type(0)
    total = 0.0
    for band in range(len(sums)):
        for i in range(TILE):
            for c in range(width):
                sums[band, i, c] = zero
    for band in range(part, len(left), parts):
        for side in range(band + 1):
            limit = limits[band * (band + 1) // 2 + side].flat
            active = np.int32(0)
            for k in range(TILE * TILE):
                flat[k] = limit[k]
            add_product(tile, left[band], right[side], right.shape[1], width, 1)
            for k in range(TILE * TILE):
                flat[k] = max(zero, flat[k])
                active = np.int32(active + (flat[k] > 0))
            squares = zero
            for i in range(TILE if active else 0):
                for j in range(TILE):
                    squares += tile[i, j] * tile[i, j] * weights[side, j] * weights[band, i]
            total += squares / 2
            if active > SPARSE:
                add_product(sums[band], tile, weighted[side], TILE, TILE, 1)
                add_product(sums[side], tile, weighted[band], TILE, 1, TILE)
                continue
            for i in range(TILE if active else 0):
                for j in range(TILE):
                    if tile[i, j] > 0:
                        for c in range(width):
                            sums[band, i, c] += tile[i, j] * weighted[side, j, c]
                        for c in range(width):
                            sums[side, j, c] += tile[i, j] * weighted[band, i, c]
    return total


@kernel(fast=True)
def gather(
    sums: Reals3D,
    vectors: Doubles2D,
    weights: Doubles1D,
    others: float,
    gradient: Out[Doubles2D],
    supplied: Out[Doubles1D],
) -> None:
    """Write the penalty's `gradient` in R, and the occupation `supplied`, which is its gradient in
    u.

    R holds a vector for each site, in the certificate that proves the potential u feasible. `sums`
    has each thread's P @ `weighted`, and `others` is N - 1.
    """
    rank = vectors.shape[1]
    for site in range(len(vectors)):
        share = 0.0
        twice = 2 * weights[site]
        for part in range(len(sums)):
            share += sums[part, site, rank + 1] / others
        supplied[site] = share * weights[site]
        for c in range(rank):
            gradient[site, c] = twice * share * vectors[site, c]
        for part in range(len(sums)):
            for c in range(rank):
                gradient[site, c] += twice * sums[part, site, c]
