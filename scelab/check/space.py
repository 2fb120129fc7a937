"""Recheck a density's lower bound: that the stored potential is feasible on all of space, and its integral."""

import itertools
import math
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import erf, erfc

from scelab.check.cells import AGREEMENT, LEAST_MARGIN, Rule, cells_of, joined, rules_of
from scelab.check.stored import Array, OutOfTime, Stored, require
from scelab.check.tools import compiled, threaded

Potential = Callable[[Array], Array]
DEPTH = 20
SHELLS = (np.arange(1, 15) / 14) ** 0.7
STEPS = 1024
"""Of the table of T, in each unit of its argument."""


def _broken_pairs(top: int, places: Array, vectors: Array) -> int:
    """Among 128 rows from `top`, the pairs with a_v + a_w + 2 R_v.R_w above the softened cost.

    The rows of `places` are x, y, z, half of the softening, and a.
    """
    broken, rows = 0, min(128, len(vectors) - top)
    for side in range(0, top + rows, 256):
        columns = min(256, len(vectors) - side)
        products = vectors[top : top + rows] @ vectors[side : side + columns].T
        xs, ys, zs, softs, offsets = (
            places[0, side:],
            places[1, side:],
            places[2, side:],
            places[3, side:],
            places[4, side:],
        )
        for i in range(rows):
            x, y, z, soft, offset = places[:, top + i]
            row = products[i]
            for j in range(columns):
                squared = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2 + soft + softs[j]
                taken = offset + offsets[j] + 2 * row[j]
                broken += not taken * abs(taken) * squared <= 1
    return broken


def _smeared_energies(points: Array, gaussians: Array, table: Array) -> Array:
    """D(mu, eta) - D(mu, mu) / 2 at each point, for shells mu that hold unit charge."""
    values, distances = np.empty(len(points)), np.empty(gaussians.shape[1])
    for p in range(len(points)):
        hole, size = np.inf, 0.0
        for j in range(len(distances)):
            squared = (points[p, 0] - gaussians[0, j]) ** 2 + (points[p, 1] - gaussians[1, j]) ** 2
            distances[j] = max(math.sqrt(squared + (points[p, 2] - gaussians[2, j]) ** 2), 1e-4 * gaussians[3, j])
            hole = min(hole, distances[j] + gaussians[5, j])
            size += abs(gaussians[4, j]) / max(distances[j], gaussians[3, j])
        radii, means, far = hole * SHELLS, np.zeros(len(SHELLS)), 0.0
        for j in range(len(distances)):
            distance, width, charge = distances[j], gaussians[3, j], gaussians[4, j]
            if distance > hole + 5 * width:
                far += charge / distance
                continue
            rate, weight = STEPS / width, charge / distance
            for k in range(len(radii)):
                bend = 0.0
                for place, sign in (((distance + radii[k]) * rate, 1.0), (abs(distance - radii[k]) * rate, -1.0)):
                    if place < 5 * STEPS:
                        row = np.uint32(place + 0.5)
                        rest = place - row
                        bend += sign * (
                            table[row, 0] + rest * (table[row, 1] + rest * (table[row, 2] + rest * table[row, 3]))
                        )
                means[k] += weight * (min(distance, radii[k]) + width * bend / 2)
        means /= radii
        inside, values[p] = 0.0, far - 0.9e-7 * size
        for k in range(len(radii)):
            enclosed = 1.0
            if k + 1 < len(radii):
                enclosed = min(max((means[k] - means[k + 1]) / (1 / radii[k] - 1 / radii[k + 1]), inside), 1.0)
            values[p] += (enclosed - inside) * (means[k] - (enclosed + inside) / (2 * radii[k]))
            inside = enclosed
    return values


_compiled_pairs, _compiled_energies = compiled(_broken_pairs), compiled(_smeared_energies)


def _softening(run: Stored) -> float:
    cost = run.summary["cost"]
    require(
        cost["kind"] != "matrix" and cost.get("exponent", 1) == 1 and not cost.get("screening"),
        "this proof is for the Coulomb cost",
    )
    return float(cost.get("softening", 0))


def _mesh(run: Stored, deadline: float | None) -> Potential:
    """Multilinear interpolation of a certificate for 1 / sqrt(d^2 + (h^2 + k^2) / 2), between vertices of cubes of
    sides h and k, is a certificate for 1 / d at all points. The manual has the proof."""
    dimension, softening = run.summary["dimension"], _softening(run)
    root, splits = run.array("space_root", dimension + 1), run.array("space_splits", -1) != 0
    corners, step = np.array(list(itertools.product((0, 1), repeat=dimension))), root[-1] / 2**DEPTH
    lows, sides, done = [np.zeros((1, dimension), np.int64)], [np.array([2**DEPTH])], 0
    while len(lows[-1]) and done + len(lows[-1]) <= len(splits) and sides[-1][0]:
        halved, half = splits[done : done + len(lows[-1])], sides[-1][0] // 2
        done += len(halved)
        lows.append((lows[-1][halved, None] + half * corners).reshape(-1, dimension))
        sides.append(np.full(len(lows[-1]), half))
    require(step > 0 and done == len(splits) and not len(lows[-1]), "the mesh does not fill its box")
    low, side, digits = np.concatenate(lows), np.concatenate(sides), (2**DEPTH + 1) ** np.arange(dimension)[::-1]
    keys = (low[:, None] + side[:, None, None] * corners) @ digits
    vertices = np.unique(keys[~splits])
    at_corner, widest = np.searchsorted(vertices, keys), np.zeros(len(vertices))
    np.maximum.at(widest, at_corner[~splits], side[~splits, None].astype(float))
    vectors, offsets = run.array("space_vectors", len(vertices), -1), run.array("space_offsets", len(vertices))
    if deadline is not None:
        coordinates = np.pad(vertices[:, None] // digits % (2**DEPTH + 1), ((0, 0), (0, 3 - dimension))).T * step
        padded = offsets + 1e-9 * (np.abs(offsets) + (vectors**2).sum(axis=1))
        places = np.vstack([coordinates, ((widest * step) ** 2 + softening**2) / 2 * (1 + 1e-9), padded]).copy()
        columns = np.pad(vectors, ((0, 0), (0, 1)))

        def band(top: int) -> int:
            if time.monotonic() > deadline:
                raise OutOfTime("some pairs of the mesh's vertices were not checked")
            return int(_compiled_pairs(top, places, columns))

        broken = sum(threaded(band, range(0, len(vertices), 128)))
        require(not broken, f"{broken} pairs of the mesh's vertices break the certificate")
    first_child, both = 1 + len(corners) * (np.cumsum(splits) - 1), np.column_stack([vectors, offsets])

    def potential(points: Array) -> Array:
        place, node = (points - root[:-1]) / step, np.zeros(len(points), np.int64)
        while len(going := np.flatnonzero(splits[node])):
            upper = place[going] >= low[node[going]] + side[node[going], None] / 2
            node[going] = first_child[node[going]] + upper @ 2 ** np.arange(dimension)[::-1]
        within = ((place - low[node]) / side[node, None])[:, None]
        weights = np.where(corners, within, 1 - within).prod(axis=2)
        starts = np.arange(len(points) + 1) * len(corners)
        mixed = sparse.csr_array((weights.ravel(), at_corner[node].ravel(), starts), (len(points), len(both))) @ both
        values = (run.electrons - 1) * mixed[:, -1] - (mixed[:, :-1] ** 2).sum(axis=1)
        return np.where((weights >= 0).all(axis=1), values, (run.electrons - 1) * min(0, -offsets.max()))

    return potential


def _smeared(run: Stored, deadline: float | None, name: str = "space_gaussians") -> Potential:
    """Feasible for any Gaussians, by Newton's theorem and the positivity of the Coulomb energy."""
    gaussians = np.ascontiguousarray(run.array(name, 6, -1))
    widths, charges, holes = gaussians[3:]
    valid = not _softening(run) and run.summary["dimension"] == 3 and widths.min() > 0 and (holes >= widths).all()
    require(valid, "smeared charges need positive widths, and the bare Coulomb cost in 3D")
    both = np.sqrt(widths**2 + widths[:, None] ** 2)
    apart = np.maximum(np.sqrt(sum((axis - axis[:, None]) ** 2 for axis in gaussians[:3])), 1e-9 * both)
    coulomb = erf(apart / both) / apart
    constant = (charges @ coulomb @ charges + 5e-12 * np.abs(charges) @ coulomb @ np.abs(charges)) / (2 * run.electrons)
    x = np.arange(5 * STEPS + 1) / STEPS
    bell = np.exp(-(x**2)) / math.sqrt(math.pi)
    taylor = np.column_stack([bell - x * erfc(x), -erfc(x), bell, -2 * x * bell / 3]) / STEPS ** np.arange(4.0)
    return lambda points: _compiled_energies(np.ascontiguousarray(points), gaussians, taylor) - constant


def _line(run: Stored, deadline: float | None) -> Potential:
    """Tight on a closed walk of single steps, to which any point can be added. So it is feasible everywhere."""
    stops, electrons = run.array("space_stops", -1), run.electrons
    rounds, rest = divmod(len(stops) - 1, electrons)
    valid = run.convex and run.summary["dimension"] == 1 and not rest and rounds >= 2 and (np.diff(stops) > 0).all()
    require(valid, "the stops are not a walk along a line with a convex cost")

    def felt(steps: Array, at: Array) -> Array:
        mover, total = steps // rounds, np.zeros(len(at))
        for shift in range(1, electrons):
            other = (mover + shift) % electrons
            total += run.cost_at((stops[other * rounds + steps % rounds + (other < mover)] - at) ** 2)
        return total

    steps = np.arange(len(stops) - 1)
    before = felt(steps, stops[:-1])
    at_stops = np.cumsum(np.append(0, felt(steps, stops[1:]) - before))
    energy = sum(run.cost_at((a - b) ** 2) for a, b in itertools.combinations(stops[:-1:rounds], 2))
    at_stops += (energy - at_stops[:-1:rounds].sum()) / electrons - 0.9e-9 * before.max()

    def potential(points: Array) -> Array:
        step = np.searchsorted(stops[1:-1], points[:, 0])
        return at_stops[step] - before[step] + felt(step, points[:, 0])

    return potential


PROOFS = {"mesh": _mesh, "smeared": _smeared, "line": _line}


def potential_of(run: Stored, deadline: float | None = None) -> Potential:
    """The stored potential. Its pairs, if it has any, are checked only with a `deadline`."""
    require(run.summary["continuum_proof"] in PROOFS, "the density's proof is of an unknown kind")
    potential = PROOFS[run.summary["continuum_proof"]](run, deadline)
    return lambda points: np.concatenate(threaded(potential, np.array_split(points, 1 + len(points) // 8000)))


def check_smeared_sites(run: Stored, potential: Array) -> None:
    blocks = np.array_split(run.points, 1 + run.sites // 2000)
    feasible = np.concatenate(threaded(_smeared(run, None, "proof_gaussians"), blocks))
    require((potential <= feasible).all(), "the potential exceeds that of the smeared charges")


def mean_on(rule: Rule, function: Potential) -> float:
    """By two Gauss points along each axis of each brick."""
    nodes = itertools.product(0.5 + np.array([-0.5, 0.5]) / math.sqrt(3), repeat=len(rule.low))
    return float(np.mean([function(rule.low.T + node * (rule.high - rule.low).T) @ rule.masses for node in nodes]))


def _mean_on_cells(means: Array, spreads: Array, function: Potential) -> float:
    variances, directions = np.linalg.eigh(spreads)
    arms = [directions[:, :, k] * np.sqrt(3 * np.maximum(variances[:, [k]], 0)) for k in range(3)]
    return float(np.mean([function(means + sign * arm).mean() for arm in arms for sign in (1, -1)]))


def check_density_lower(run: Stored, deadline: float) -> None:
    claimed, potential, rules = run.number(run.summary["continuum_lower"]), potential_of(run, deadline), rules_of(run)
    if run.summary["continuum_proof"] == "smeared":
        coarse, fine = cells_of(run, "space_axes", rules)
        seen, unseen = _mean_on_cells(*joined(*joined(*coarse)), potential), _mean_on_cells(*fine, potential)
    else:
        seen, unseen = (mean_on(rule, potential) for rule in rules)
    proved = run.electrons * (unseen - abs(unseen - seen) - LEAST_MARGIN * abs(unseen))
    require(
        proved - AGREEMENT * abs(proved) <= claimed <= proved,
        f"the potential's integral less its margin is {proved:.10g}",
    )


def check_density_summary(run: Stored) -> None:
    summary, rules = run.summary, rules_of(run)
    lower, upper = (
        summary[key] if summary[key] is None else run.number(summary[key])
        for key in ("continuum_lower", "continuum_upper")
    )
    gap = (upper - lower) / lower if lower is not None and upper is not None and lower > 0 else None
    require(summary["continuum_gap"] == gap, "the density's gap is not its bounds'")
    inside = (
        (-math.inf if lower is None else lower)
        <= summary["continuum_estimate"]
        <= (math.inf if upper is None else upper)
    )
    require(inside, "the estimate is outside the density's bracket")
    hartree, margin = summary["hartree_energy"], summary["hartree_error"]
    for key, bound, sign in (("w_inf_lower", lower, -1), ("w_inf_upper", upper, 1)):
        expected = None if bound is None or hartree is None else bound - hartree + sign * abs(margin)
        require(summary[key] == expected, f"`{key}` is not the bound less the Hartree energy")
    for rule in rules if run.is_transport else ():
        weights, centres = run.array("occupation", run.sites) / run.electrons, (rule.low + rule.high) / 2
        size = math.sqrt(((centres - (centres @ rule.masses)[:, None]) ** 2).sum(axis=0) @ rule.masses)
        require(
            np.linalg.norm(centres @ rule.masses - weights @ run.points) <= 0.25 * size,
            "the rules and the sites are not one density",
        )
