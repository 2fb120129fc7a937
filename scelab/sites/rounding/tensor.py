"""The paper's Algorithms 2, 3 and 4: read a plan off SDP-Coulomb2's third moments by tensor
decomposition.
"""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.optimize

from scelab.model.arrays import Array
from scelab.model.points import spatial_order
from scelab.runtime.clock import Clock
from scelab.sites.plans import Plan, distinct, incidence
from scelab.sites.problems import Problem
from scelab.sites.rounding.master import LinearMaster
from scelab.sites.rounding.repair import complete, repair

MOST_CANDIDATES = 2000
"""The regression is dense, so it takes at most this many configurations."""
MOST_ALTERNATIONS = 40
"""The least squares alternate at most this many times for each held entry."""
EMPHASIS = 1e4
"""At this weight the marginal is met wherever the candidates allow it."""
ROUNDS_OF_MOVES = 100
"""A plan that misses the marginal is completed in at most this many rounds."""


def third_moments(triple_density: Array, occupation: Array, electrons: int) -> Array:
    """Return the paper's Theta (L, L, L), the mean of lambda x lambda x lambda.

    `triple_density` gives its entries on distinct sites, and the others follow.
    """
    theta = triple_density.astype(float)
    sites = np.arange(len(occupation))
    pairs = theta.sum(axis=2) / (electrons - 2) + np.diag(occupation)
    theta[sites, sites, :] = theta[sites, :, sites] = theta[:, sites, sites] = pairs
    return theta / electrons**3


def jennrich(theta: Array, electrons: int, rng: np.random.Generator) -> Array:
    """Return Theta's components as columns, by the paper's Algorithm 3.

    They are the eigenvectors of W1 W2^+, for two random contractions W of Theta.
    """
    strengths, basis = np.linalg.eigh(theta.sum(axis=2))
    basis = basis[:, np.abs(strengths) > 1e-7 * strengths[-1]]
    first, second = (basis.T @ (theta @ rng.uniform(size=len(theta))) @ basis for _ in range(2))
    values, vectors = np.linalg.eig(first @ np.linalg.pinv(second))
    # A complex pair spans the same plane as its real and imaginary parts.
    return _normalised(basis @ np.where(values.imag >= 0, vectors.real, vectors.imag), electrons)


def alternating_least_squares(
    theta: Array, components: Array, electrons: int, clock: Clock
) -> Array:
    """Return the factor R of a fit P x Q x R to Theta, by the loop of the paper's Algorithm 4.

    The k largest entries of each column of R are held at 1/N, for k from 1 to N in turn.
    """

    def fit(contracted: Array, one: Array, other: Array) -> Array:
        """Return the best factor, given `one` factor and Theta `contracted` with the `other`."""
        gram = (one.T @ one) * (other.T @ other)
        return np.einsum("ijc,jc->ic", contracted, one) @ np.linalg.pinv(
            gram, rcond=1e-12, hermitian=True
        )

    def contract(factor: Array) -> Array:
        """Return Theta (L, L, L) contracted with each column of a factor."""
        return (theta.reshape(-1, len(theta)) @ factor).reshape(len(theta), len(theta), -1)

    middle = components
    last = components
    columns = np.arange(components.shape[1])
    for held in range(1, electrons + 1):
        for _ in range(MOST_ALTERNATIONS):
            with_last = contract(last)
            before = last
            first = fit(with_last, middle, last)
            middle = _normalised(fit(with_last, first, last), electrons)
            last = fit(contract(middle), first, middle)
            largest = np.argsort(-np.abs(last), axis=0)[:held]
            last[largest, columns] = np.copysign(1 / electrons, last[largest, columns])
            if np.abs(np.abs(last) - np.abs(before)).max() < 1e-4 / electrons or clock.expired():
                break
    return last


def candidates(factor: Array, electrons: int, delta: float) -> Array:
    """Return the configurations made of any N entries above delta / N in a column of the factor.

    Where that would be too many, only the largest entries are used.
    """
    size = electrons
    while math.comb(size + 1, electrons) * factor.shape[1] <= MOST_CANDIDATES:
        size += 1
    found: list[tuple[int, ...]] = []
    for column in np.abs(factor).T:
        count = np.clip(np.count_nonzero(column > delta / electrons), electrons, size)
        found.extend(itertools.combinations(np.argsort(-column)[:count], electrons))
    return distinct(np.array(found))


def regression(theta: Array, configurations: Array, occupation: Array) -> Plan:
    """Return the mixture of `configurations` that is nearest to Theta in least squares.

    The marginal enters as heavily weighted extra equations.
    """
    holds = incidence(configurations, len(occupation)).toarray()
    electrons = configurations.shape[1]
    rows = configurations
    overlaps = theta[rows[:, :, None, None], rows[:, None, :, None], rows[:, None, None, :]].sum(
        axis=(1, 2, 3)
    )
    gram = (holds @ holds.T) ** 3
    root = scipy.linalg.cholesky(gram + 1e-9 * np.eye(len(gram)))
    emphasis = EMPHASIS * electrons**1.5
    matrix = np.vstack([root, emphasis * holds.T])
    fitted = scipy.linalg.solve_triangular(root, overlaps * electrons**3, trans="T")
    targets = np.concatenate([fitted, emphasis * occupation])
    weights, _ = scipy.optimize.nnls(matrix, targets, maxiter=50 * len(gram))
    return Plan(configurations[weights > 0], weights[weights > 0])


def _moves(configurations: Array, sites: int) -> Array:
    """Return every configuration that one electron's move to a free site makes from these."""
    rows, targets = np.nonzero(incidence(configurations, sites).toarray() == 0)
    slots = range(configurations.shape[1])
    return np.vstack(
        [
            np.column_stack([np.delete(configurations[rows], slot, axis=1), targets])
            for slot in slots
        ]
    )


def _grown(theta: Array, electrons: int) -> Array:
    """Return configurations grown from each site and each of its likeliest partners under Theta.

    Each step adds the site whose faintest triple with the others is strongest.
    """
    sites = len(theta)
    pairs = theta.sum(axis=2)
    np.fill_diagonal(pairs, -1)
    partners = np.argsort(-pairs, axis=1)[:, : min(2 * electrons, sites - 1)]
    rows = np.column_stack([np.repeat(np.arange(sites), partners.shape[1]), partners.ravel()])
    while rows.shape[1] < electrons:
        faintest = theta[rows[:, :, None], rows[:, None, :]].min(axis=(1, 2))
        np.put_along_axis(faintest, rows, -1, axis=1)
        rows = np.column_stack([rows, np.argmax(faintest, axis=1)])
    return rows


def _completed(problem: Problem, theta: Array, found: Array, fit: Plan, clock: Clock) -> Plan:
    """Return the cheapest plan that meets the marginal, starting from the `fit`.

    It uses the candidates that were `found`, others grown from Theta, and their moves. Least
    squares cannot serve here. It hardly minds a triple that Theta lacks, and those are what cost
    energy.
    """
    start = complete(fit, problem.require_marginal(), spatial_order(problem.points))
    master = LinearMaster(
        problem, abs(problem.upper_bound(start)) / problem.electrons**2 or 1.0, None
    )
    master.add(np.vstack([found, start.configurations, _grown(theta, problem.electrons)]))
    for _ in range(ROUNDS_OF_MOVES):
        if not master.solve(clock):
            break
        start = master.state()[0]
        moves = _moves(master.pool[master.weights > 0], problem.sites)
        reduced = master.reduced_costs(moves)
        best = np.argsort(reduced)[: 4 * problem.sites]
        if not len(master.add(moves[best[reduced[best] < -1e-9 * master.unit]])):
            break
    return start


def round_tensor(
    problem: Problem, triple_density: Array, delta: float, clock: Clock, rng: np.random.Generator
) -> tuple[Plan, str]:
    """Return a plan that meets the marginal by the paper's Algorithm 2, and a note on its
    candidates.
    """
    electrons = problem.electrons
    occupation = problem.require_marginal()
    order = spatial_order(problem.points)
    theta = third_moments(triple_density, occupation, electrons)
    factor = alternating_least_squares(theta, jennrich(theta, electrons, rng), electrons, clock)
    found = candidates(factor, electrons, delta)
    plan = regression(theta, found, occupation)
    note = f"{len(found)} candidates met the marginal"
    miss = np.abs(plan.occupation(problem.sites) - occupation).sum() / electrons
    if miss > 1e-6:
        estimate = float(
            problem.energies(plan.configurations)[0] @ plan.weights / plan.weights.sum()
        )
        plan = _completed(problem, theta, found, Plan.of(plan.configurations, plan.weights), clock)
        added = len(distinct(np.vstack([found, plan.configurations]))) - len(found)
        note = (
            f"{len(found)} candidates miss the marginal by {miss:.1e}, at an estimated energy of"
            f" {estimate:.8g}, so {added} were added"
        )
    normalised = Plan.of(plan.configurations, plan.weights)
    return repair(normalised, occupation, problem.pair_cost, order), note


def _normalised(columns: Array, electrons: int) -> Array:
    """Return the columns scaled to the norm 1/sqrt(N), with the sign that makes their sums
    positive.
    """
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return columns / np.copysign(norms * math.sqrt(electrons), columns.sum(axis=0))
