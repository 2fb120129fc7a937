"""Recheck a density's lower bound: that the stored potential is feasible on all of space, and its integral."""

import itertools
import math

import numpy as np

from scelab.check.cells import AGREEMENT, LEAST_MARGIN, Rule, cells_of, joined, rules_of
from scelab.check.mesh import mesh_potential
from scelab.check.smeared import smeared_potential
from scelab.check.stored import Array, Potential, Stored, require
from scelab.check.tools import threaded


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


PROOFS = {"mesh": mesh_potential, "smeared": smeared_potential, "line": _line}


def potential_of(run: Stored, deadline: float | None = None) -> Potential:
    """The stored potential. Its pairs, if it has any, are checked only with a `deadline`."""
    require(run.summary["continuum_proof"] in PROOFS, "the density's proof is of an unknown kind")
    potential = PROOFS[run.summary["continuum_proof"]](run, deadline)
    return lambda points: np.concatenate(threaded(potential, np.array_split(points, 1 + len(points) // 8000)))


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
    if "rule2_masses" not in run.arrays:
        seen = unseen = float(potential((rules[0].low + rules[0].high).T / 2) @ rules[0].masses)
    elif run.summary["continuum_proof"] == "smeared":
        coarse, fine = cells_of(run, "space_axes", rules)
        seen, unseen = _mean_on_cells(*joined(*joined(*coarse)), potential), _mean_on_cells(*fine, potential)
    else:
        seen, unseen = (mean_on(rule, potential) for rule in rules)
    proved = run.electrons * (unseen - abs(unseen - seen) - LEAST_MARGIN * abs(unseen))
    require(
        proved - 100 * AGREEMENT * abs(proved) <= claimed <= proved,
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
