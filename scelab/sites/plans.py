"""Plans, which are mixtures of configurations."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from scelab.model.arrays import Array


def energies(pair_cost: Array, configurations: Array) -> Array:
    """Return E(s), the sum of C over the pairs of s, for each row of the
    `configurations` (K, N).
    """
    total = np.zeros(len(configurations))
    for slot in range(1, configurations.shape[1]):
        total += pair_cost[configurations[:, :slot], configurations[:, slot, None]].sum(axis=1)
    return total


def incidence(configurations: Array, sites: int) -> scipy.sparse.csr_array:
    """Return the matrix (K, L) with a one where a configuration holds a site."""
    count, electrons = configurations.shape
    starts = np.arange(count + 1) * electrons
    return scipy.sparse.csr_array(
        (np.ones(count * electrons), configurations.flatten(), starts), (count, sites)
    )


def distinct(configurations: Array) -> Array:
    """Return the configurations with their sites sorted, and without repeats."""
    return np.unique(np.sort(configurations, axis=1), axis=0).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Plan:
    """A mixture of `configurations` (K, N) with positive `weights` (K) that sum to one.

    Each configuration is N distinct site numbers.
    """

    configurations: Array
    weights: Array

    @classmethod
    def of(cls, configurations: Array, weights: Array) -> "Plan":
        """Return the plan of these configurations, with equal ones merged and the weights
        normalised.

        Those with no weight are dropped.
        """
        used = weights > 0
        rows, place = np.unique(np.sort(configurations[used], axis=1), axis=0, return_inverse=True)
        merged = np.bincount(place.ravel(), weights[used])
        return cls(rows.astype(np.int64), merged / merged.sum())

    @classmethod
    def single(cls, configuration: Array) -> "Plan":
        """Return the plan that is one configuration."""
        return cls.of(configuration[None, :], np.ones(1))

    def occupation(self, sites: int) -> Array:
        """Return the mean number of electrons on each of this many sites."""
        return incidence(self.configurations, sites).T @ self.weights

    def held(self, sites: int) -> Array:
        """Return the occupation in extended precision."""
        held = np.zeros(sites, np.longdouble)
        np.add.at(held, self.configurations, self.weights[:, None].astype(np.longdouble))
        return held

    def pair_density(self, sites: int) -> scipy.sparse.csr_array:
        """Return the probabilities (L, L) that two sites are both occupied, with a zero
        diagonal.
        """
        holds = incidence(self.configurations, sites)
        pairs = scipy.sparse.csr_array(holds.T @ (holds * self.weights[:, None]))
        pairs.setdiag(0)
        pairs.eliminate_zeros()
        return pairs
