"""Recheck that a potential u is feasible: sum(u[s]) <= E(s) for every configuration s."""

import numpy as np
from scipy import sparse

from scelab.check.stored import SLOP, Array, Stored, require

UNDERFLOW = 1e-300
"""A slack may be this far below zero, since products of tiny numbers underflow."""

RELAXATION_PREFIXES = {"sdp-coulomb": "certificate_", "sdp-coulomb2": "certificate2_"}
"""The names of each relaxation's arrays start with its prefix."""


def pair_arrays(run: Stored, prefix: str) -> tuple[Array, Array]:
    """Return the vectors and the offsets of the pair certificate that is stored with
    this prefix.
    """
    vectors = run.array(f"{prefix}vectors", run.sites, -1)
    require(
        vectors.shape[1] <= 2000, "the certificate has too many columns for the rounding allowance"
    )
    return vectors, run.array(f"{prefix}offsets", run.sites)


def check_pairs(
    run: Stored,
    vectors: Array,
    offsets: Array,
    potential: Array | None = None,
    taken: Array | None = None,
) -> None:
    """Fail unless a_i + a_j + 2 R_i.R_j <= C_ij for all pairs of sites.

    The certificate has the `vectors` R and the `offsets` a, and C is the cost. If a `potential` is
    given, a is first raised until (N-1) a - |R|^2 covers it. `taken` is subtracted from the costs.
    """
    lengths = (vectors**2).sum(axis=1)
    if potential is not None:
        offsets = np.maximum(offsets, (potential + lengths) / (run.electrons - 1))
    padded = offsets + SLOP * (np.abs(offsets) + lengths)
    for some, cost in run.cost_rows():
        cost = cost if taken is None else cost - taken[some]
        slack = (
            cost - SLOP * np.abs(cost) - padded - padded[some, None] - 2 * vectors[some] @ vectors.T
        )
        slack[np.arange(len(some)), some] = np.inf
        row, j = np.unravel_index(np.argmin(slack), slack.shape)
        require(
            slack[row, j] >= -UNDERFLOW,
            f"sites {some[row]} and {j} break the certificate by {-slack[row, j]:.3g}",
        )


def check_cuts(run: Stored, potential: Array) -> None:
    """Fail unless the stored cuts and pair certificate prove the potential feasible.

    Each cut is (t^2 - 1) / 2 for a signed sum t of three spins 2 x - 1. That sum is odd, so no cut
    is negative.
    """
    cuts = run.array("proof_cuts", -1, 3).astype(np.int64)
    strengths = run.array("proof_strengths", len(cuts))
    spins = np.abs(cuts) - 1
    require(
        ((spins >= 0) & (spins <= run.sites)).all() and (strengths >= 0).all(),
        "a cut is not a valid inequality",
    )
    # t = rows.x + levels, where the first spin is always up.
    rows = sparse.csr_array(
        (2.0 * np.sign(cuts).ravel(), (np.repeat(np.arange(len(cuts)), 3), spins.ravel())),
        (len(cuts), run.sites + 1),
    )
    levels = np.where(spins == 0, np.sign(cuts), -np.sign(cuts)).sum(axis=1)
    rows = rows[:, 1:]
    pairs = (rows.T @ (rows * strengths[:, None])).toarray()
    own = (
        pairs.diagonal() / 2
        + rows.T @ (strengths * levels)
        + strengths @ (levels**2 - 1) / (2 * run.electrons)
    )
    rounding = 5e-11 * strengths.sum() + 5e-12 * run.electrons * max(map(abs, run.cost_range))
    check_pairs(run, *pair_arrays(run, "proof_"), potential + own + rounding, pairs)


def check_triples(run: Stored, prefix: str, potential: Array) -> None:
    """Fail unless the triple certificate with this prefix proves the potential feasible.

    R holds a vector for each site, in the certificate that proves the potential u feasible. Once
    the squares |sum over i of R^k_i|^2 are taken from E(s) - sum(u[s]), no triple's share of the
    rest may be negative.
    """
    electrons = run.electrons
    everyone = np.arange(run.sites)
    vectors = run.array(f"{prefix}vectors", run.sites, run.sites, -1)
    require(electrons >= 3 and vectors.shape[2] <= 2000, "the certificate does not fit the problem")
    potential = np.maximum(potential, run.array(f"{prefix}values", run.sites))
    lengths = (vectors**2).sum(axis=2)
    cost = run.cost(everyone[:, None], everyone)
    lengths = lengths + lengths.T
    own = (potential + SLOP * np.abs(potential)) / (electrons - 1)
    pairs = (cost - SLOP * np.abs(cost) - lengths - own - own[:, None]) / (
        electrons - 2
    ) - 2 * SLOP * lengths
    np.fill_diagonal(pairs, np.inf)
    for k in everyone:
        elsewhere = np.einsum("ijc,ic->ij", vectors, vectors[:, k])
        slack = (
            pairs
            + pairs[k]
            + pairs[k, :, None]
            - 2 * (vectors[k] @ vectors[k].T + elsewhere + elsewhere.T)
        )
        require(
            slack.min() >= -UNDERFLOW,
            f"a triple with site {k} breaks the certificate by {-slack.min():.3g}",
        )


def check_chain(run: Stored, potential: Array) -> None:
    """Fail if the potential exceeds the mean of those that are tight on the stored chains.

    On a line with a convex, decreasing cost, a closed chain of single steps through every site is
    an optimal plan (Colombo, De Pascale and Di Marino). So the potential that is tight on it is
    feasible.
    """
    require(
        run.convex and run.points.shape[1] == 1,
        "a chain proves nothing unless the sites are on a line and the cost is convex",
    )
    order = np.argsort(run.points[:, 0])
    ranks = np.sort(np.argsort(order)[run.configurations("proof_configurations")], axis=1)
    require(len(ranks) % run.sites == 0, "the chains are not as long as there are sites")
    tight = np.mean(
        [_tight_on(run, order, chain) for chain in np.split(ranks, len(ranks) // run.sites)], axis=0
    )
    padded = potential[order] + 3 * np.finfo(float).eps * np.abs(potential[order])
    excess = np.sort(padded - tight)[-run.electrons :].sum()
    require(excess <= UNDERFLOW, f"the potential exceeds the chain's by {float(excess):.3g}")


def _tight_on(run: Stored, order: Array, ranks: Array) -> Array:
    """Return the potential that is tight on one chain, less its rounding error.

    The chain's `ranks` and the potential both follow this `order` of the sites.
    """
    steps = np.diff(ranks, axis=0)
    single = (steps >= 0).all() and (steps.sum(axis=1) == 1).all()
    closed = (
        ranks[0, 0] == 0
        and ranks[-1, -1] == run.sites - 1
        and (ranks[-1, :-1] == ranks[0, 1:]).all()
    )
    require(single and closed, "the chain does not pass through every site one step at a time")
    energies = run.energies(order[ranks], np.longdouble)[0]
    rises = np.zeros(run.sites, np.longdouble)
    rises[ranks[1:][steps == 1]] = np.diff(energies)
    tight = np.cumsum(rises)
    tight += (energies[0] - tight[ranks[0]].sum()) / run.electrons
    return tight - 8 * np.finfo(np.longdouble).eps * energies.sum() / run.electrons


def relaxation_potential(run: Stored, name: str) -> Array:
    """Return the potential that a relaxation's stored certificate claims to be feasible."""
    prefix = RELAXATION_PREFIXES[name]
    if run.summary["relaxations"][name]["proof"] == "triples":
        return run.array(f"{prefix}values", run.sites)
    vectors, offsets = pair_arrays(run, prefix)
    return (run.electrons - 1) * offsets - np.einsum("ic,ic->i", vectors, vectors)
