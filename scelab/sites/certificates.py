"""Certificates: short proofs that a potential u has sum(u[s]) <= E(s) for every configuration s."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scelab.model.arrays import ROUNDING, Array, squared_norms
from scelab.runtime.clock import checkpoint
from scelab.runtime.threads import in_parallel, row_blocks


@dataclass(frozen=True, eq=False)
class PairCertificate:
    """The certificate of SDP-Coulomb, with `vectors` R (L, r) and `offsets` a (L).

    They satisfy a_i + a_j + 2 R_i.R_j <= C_ij for all i != j. Summing that over the pairs of s,
    with |sum of R_i|^2 >= 0, shows that u_i = (N-1) a_i - |R_i|^2 is feasible.
    """

    vectors: Array
    offsets: Array

    def potential(self, electrons: int) -> Array:
        """Return the potential u (L) in hartree that this proves feasible for N electrons."""
        return (electrons - 1) * self.offsets - squared_norms(self.vectors)

    @classmethod
    def fit(
        cls, pair_cost: Any, electrons: int, vectors: Array, potential: Array, importance: Array
    ) -> "PairCertificate":
        """Return a valid certificate with these vectors R, whose potential is near the guess
        `potential`.

        Sites of low `importance` absorb the violations.
        """
        sites = len(vectors)
        norms = squared_norms(vectors)
        guess = (potential + norms) / (electrons - 1)
        doubled = 2 * vectors

        def room(rows: Array) -> Array:
            """Return C_ij - 2 R_i.R_j for the sites i in `rows`, with infinity where j is i."""
            block = pair_cost[rows]
            block -= doubled[rows] @ vectors.T
            block[np.arange(len(rows)), rows] = np.inf
            return block

        def share(rows: Array) -> Array:
            """Return these sites' shares of their least slack under the guess.

            A deficit is shared with the partner by importance. A surplus is halved, and the last
            pass hands out the rest.
            """
            slack = room(rows)
            slack -= guess
            slack -= guess[rows, None]
            half = slack.min(axis=1) / 2
            slack *= importance
            slack /= importance + importance[rows, None]
            return np.where(half < 0, np.minimum(half, slack.min(axis=1)), half)

        order = np.argsort(-importance, kind="stable")
        blocks = [order[rows] for rows in row_blocks(sites, sites)]
        offsets = guess.copy()
        offsets[order] += np.concatenate(in_parallel(share, blocks))
        # Each site in turn takes the most that all the others allow, so this pass alone ensures
        # validity.
        for rows in blocks:
            checkpoint()
            for site, row in zip(rows, room(rows), strict=True):
                offsets[site] = (row - offsets).min()
        return cls(
            np.ascontiguousarray(vectors), offsets - 2 * ROUNDING * (np.abs(offsets) + norms)
        )

    @classmethod
    def of_two(cls, potential: Array, slacks: Array) -> "PairCertificate":
        """Return the certificate for two electrons, from a potential and each site's least slack
        under it.
        """
        offsets = potential + np.minimum(slacks, 0) / 2
        return cls(
            np.zeros((len(offsets), 1)),
            offsets - 2 * ROUNDING * (np.abs(potential) + np.abs(slacks)),
        )

    @classmethod
    def instant(cls, floors: Array) -> "PairCertificate":
        """Return a certificate with R = 0 from `floors` under each site's costs, with no pass over
        the pairs.

        R holds a vector for each site, in the certificate that proves the potential u feasible.
        """
        return cls(np.zeros((len(floors), 1)), floors / 2 - 2 * ROUNDING * np.abs(floors))

    @classmethod
    def plain(cls, pair_cost: Array, electrons: int) -> "PairCertificate":
        """Return the certificate with R = 0, which needs no solver.

        R holds a vector for each site, in the certificate that proves the potential u feasible.
        """
        sites = len(pair_cost)
        return cls.fit(pair_cost, electrons, np.zeros((sites, 1)), np.zeros(sites), np.ones(sites))


@dataclass(frozen=True, eq=False)
class TripleCertificate:
    """SDP-Coulomb2: `vectors` (L, L, r), where R^k_i = vectors[k, i] and R^k_k = 0, and the
    potential `values`.

    E(s) - sum(u[s]) is the sum over k in s of |sum of R^k_i|^2, plus a slack for each triple of s:

        B_ij + B_jk + B_ik - 2 (R^k_i.R^k_j + R^i_j.R^i_k + R^j_i.R^j_k) >= 0,
        B_ij = (C_ij - |R^i_j|^2 - |R^j_i|^2 - (u_i + u_j) / (N-1)) / (N-2).
    """

    vectors: Array
    values: Array

    def potential(self, electrons: int) -> Array:
        """Return the potential u (L) in hartree that this proves feasible."""
        return self.values

    @classmethod
    def fit(
        cls, pair_cost: Array, electrons: int, vectors: Array, potential: Array, importance: Array
    ) -> "TripleCertificate":
        """Return a valid certificate with these vectors R, whose potential is near the guess
        `potential`.

        It needs three or more electrons. Sites of low `importance` absorb the violations.
        """
        sites = np.arange(len(vectors))
        vectors = vectors.copy()
        vectors[sites, sites] = 0
        norms = squared_norms(vectors)
        pairs = (pair_cost - norms - norms.T) / (electrons - 2)
        np.fill_diagonal(pairs, np.inf)
        # The margin goes on each term, so that a light site's long vectors cost the other sites
        # nothing.
        pairs -= ROUNDING * (8 * (norms + norms.T) + np.abs(pair_cost) / (electrons - 2))
        part = pairs - 2 * vectors @ vectors.transpose(0, 2, 1)
        room = part + part.transpose(1, 0, 2) + part.transpose(1, 2, 0)
        unit = (electrons - 1) * (electrons - 2) / 2
        guess = potential / unit
        offsets = guess.copy()
        lightness = 1 / importance
        for site in sites:
            checkpoint()
            slack = room[site] - guess[site] - guess - guess[:, None]
            share = lightness[site] / (lightness[site] + lightness + lightness[:, None])
            offsets[site] += np.minimum(slack / 3, np.where(slack < 0, slack * share, np.inf)).min()
        for site in np.argsort(-importance, kind="stable"):
            offsets[site] = (room[site] - offsets - offsets[:, None]).min()
        return cls(vectors, unit * (offsets - 4 * ROUNDING * np.abs(offsets)))


@dataclass(frozen=True, eq=False)
class SearchCertificate:
    """An exhaustive search found no configuration with E(s) < sum(u[s]).

    `pruning` makes it quick to repeat.
    """

    pruning: PairCertificate


@dataclass(frozen=True, eq=False)
class ChainCertificate:
    """The certificate on a line with a convex cost, whose `configurations` come in chains of L.

    Each chain passes step by step through every site. Such a chain is an optimal plan for any
    weights, so the one potential that is tight on all of it is feasible. So is the mean over the
    chains.
    """

    configurations: Array


@dataclass(frozen=True, eq=False)
class SmearedCertificate:
    """The `gaussians` of a smeared potential, which is feasible everywhere and so on the sites."""

    gaussians: Array


@dataclass(frozen=True, eq=False)
class CutCertificate:
    """Triangle `cuts` (T, 3) with `strengths` (T), and a pair certificate for the costs that they
    leave.

    A row holds signed numbers of spins: 1 for the spin that is always up, and i + 2 for site i.
    """

    vectors: Array
    offsets: Array
    cuts: Array
    strengths: Array


def cut_couplings(cuts: Array, strengths: Array, sites: int) -> Array:
    """Return the matrix W (L + 1, L + 1) of the cuts' couplings between spins.

    The cuts times their strengths sum to sum(strengths) + s.W s / 2.
    """
    spins = np.abs(cuts) - 1
    signs = np.sign(cuts)
    places = spins * (sites + 1) + np.roll(spins, 1, axis=1)
    values = signs * np.roll(signs, 1, axis=1) * strengths[:, None]
    couplings = np.bincount(places.ravel(), values.ravel(), (sites + 1) ** 2).reshape(sites + 1, -1)
    return couplings + couplings.T


Certificate = (
    CutCertificate
    | SmearedCertificate
    | PairCertificate
    | TripleCertificate
    | SearchCertificate
    | ChainCertificate
)
"""This is any proof that a potential is feasible on sites."""
