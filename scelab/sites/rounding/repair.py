"""Make a plan that nearly has an occupation have it exactly."""

import numpy as np

from scelab.model.arrays import Array
from scelab.model.compiled_cost import cost_at
from scelab.runtime.clock import checkpoint
from scelab.runtime.compiled import helper, kernel
from scelab.runtime.kernel_types import Doubles1D, Doubles2D, Ints1D, Ints2D, Out
from scelab.runtime.threads import row_blocks
from scelab.sites.comb import comb
from scelab.sites.plans import Plan
from scelab.sites.problems import Problem

NEGLIGIBLE = 1e-17


@helper
def _cost(costs: Array, law: Array, one: int, other: int) -> float:
    """`costs` is the matrix, or else the points, with the `law` of their cost."""
    if not len(law):
        return costs[one, other]
    squared = 0.0
    for axis in range(costs.shape[1]):
        squared += (costs[one, axis] - costs[other, axis]) ** 2
    return cost_at(law, squared)


@kernel()
def _move_surplus(
    costs: Doubles2D,
    law: Doubles1D,
    configurations: Out[Ints2D],
    weights: Out[Doubles1D],
    count: int,
    surplus: Out[Doubles1D],
    order: Ints1D,
    marks: Out[Ints2D],
    following: Out[Ints1D],
) -> int:
    """Fill each site's deficit from the nearest surplus, splitting the configuration in which the
    move is cheapest.

    `marks` (2, L) starts at -1. With `following`, it lists the entries of `configurations` that
    hold each site.
    """
    capacity, electrons = configurations.shape
    first = marks[0]
    refused = marks[1]
    listed = 0
    for site in order:
        while surplus[site] < -NEGLIGIBLE and count < capacity:
            for entry in range(listed * electrons, count * electrons):
                held = configurations[entry // electrons, entry % electrons]
                following[entry], first[held] = first[held], entry
            listed = count
            donor = -1
            nearest = -np.inf
            for other in range(len(surplus)):
                if surplus[other] > NEGLIGIBLE and refused[other] != site:
                    closeness = _cost(costs, law, site, other)
                    if closeness > nearest:
                        donor = other
                        nearest = closeness
            if donor < 0:
                break
            chosen = -1
            cheapest = np.inf
            entry = first[donor]
            while entry >= 0:
                change = 0.0 if weights[entry // electrons] > 0 else np.inf
                for other in configurations[entry // electrons]:
                    if other == site:
                        change = np.inf
                    elif other != donor:
                        change += _cost(costs, law, site, other) - _cost(costs, law, donor, other)
                if change < cheapest:
                    chosen = entry
                    cheapest = change
                entry = following[entry]
            if chosen < 0:
                refused[donor] = site
                continue
            row = chosen // electrons
            moved = min(weights[row], surplus[donor], -surplus[site])
            for slot in range(electrons):
                configurations[count, slot] = (
                    site if slot == chosen % electrons else configurations[row, slot]
                )
            weights[count] = moved
            weights[row] -= moved
            surplus[donor] -= moved
            surplus[site] += moved
            count += 1
    return count


def repair(plan: Plan, occupation: Array, costs: Array | Problem, order: Array) -> Plan:
    """Move single electrons from sites with too much to sites with too little, then `complete`
    whatever is left.

    `costs` is the matrix, or a problem whose costs follow from its points.
    """
    values, law = (
        (costs, np.zeros(0)) if isinstance(costs, np.ndarray) else (costs.points, costs.cost.law)
    )
    count, electrons = plan.configurations.shape
    room = count + 8 * len(occupation)
    configurations = np.concatenate([plan.configurations, np.zeros((room, electrons), np.int64)])
    weights = np.concatenate([plan.weights, np.zeros(room)])
    surplus = plan.occupation(len(occupation)) - occupation
    for some in row_blocks(len(order), len(order) // 200):
        checkpoint()
        lists = np.full((2, len(surplus)), -1), np.empty(configurations.size, np.int64)
        count = _move_surplus(
            values, law, configurations, weights, count, surplus, order[some], *lists
        )
    moved = Plan.of(configurations[:count], weights[:count])
    return moved if np.abs(surplus).max() < 1e-14 else complete(moved, occupation, order)


def complete(plan: Plan, occupation: Array, order: Array) -> Plan:
    """Shrink the plan until it fits under `occupation`, and cover the remainder with a comb."""
    electrons = plan.configurations.shape[1]
    sites = len(occupation)
    fits = np.minimum(1, occupation / np.maximum(plan.occupation(sites), 1e-300))
    weights = plan.weights * fits[plan.configurations].min(axis=1)
    held = Plan(plan.configurations, weights).occupation(sites)
    # A site that is nearly always occupied also limits how often the plan may leave it empty.
    vacant = weights.sum() - held
    shrink = np.min((1 - occupation + 1e-15) / np.maximum(vacant, 1e-300), initial=1.0)
    weights = shrink * weights
    rest = np.maximum(occupation - shrink * held, 0)
    mass = rest.sum() / electrons
    if mass < 1e-15:
        return Plan.of(plan.configurations, weights)
    cover = comb(np.minimum(rest / mass, 1), electrons, order)
    return Plan.of(
        np.vstack([plan.configurations, cover.configurations]),
        np.append(weights, mass * cover.weights),
    )
