"""The objectives that the dual maximises, one for each kind of problem.

Each is a concave function of the potential, in variables z that suit it. All energies here are in
units of `unit`, the typical pair cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.problems import Energy, Problem, Quantum, Transport


class Objective(ABC):
    """A concave function of the variables z, from which the potential u follows."""

    occupation: Array
    """This is the given occupation, or the latest estimate of it, raised to a floor.

    It scales each site's variables.
    """
    sparse = False
    """This says whether the optimum uses only a few sites."""

    @abstractmethod
    def variables(self, potential: Array) -> Array:
        """Return variables whose potential is near the given one, or below it."""

    @abstractmethod
    def potential(self, variables: Array) -> Array:
        """Return the potential u on each site that these variables stand for."""

    @abstractmethod
    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        """Return the objective, and the gradient in z of supplied.u less the objective.

        `supplied` is the occupation that the multipliers give.
        """

    @abstractmethod
    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        """Return a function that divides a gradient in z by its curvature, given that
        in each u_i.
        """

    @abstractmethod
    def adapt(self, supplied: Array, gap: float) -> None:
        """Take note of the multipliers' occupation, and of the distance left, after a round."""

    @abstractmethod
    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        """Return the proved bound and the constraints' multipliers, for a feasible potential in
        hartree.
        """


class Marginal(Objective):
    """The objective u.n for a given occupation n. Its variables are u itself."""

    def __init__(self, problem: Transport, unit: float, trace: float) -> None:
        """Demand the problem's occupation, with the share `trace` of the even one mixed in."""
        self._problem = problem
        even = problem.electrons / problem.sites
        self._demanded = (1 - trace) * problem.occupation + trace * even
        self.occupation = np.maximum(self._demanded, 0.03 * even)

    def variables(self, potential: Array) -> Array:
        """Return the potential, which is its own variable."""
        return potential

    def potential(self, variables: Array) -> Array:
        """Return the variables, which are the potential."""
        return variables

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        """Return u.n, and how far the `supplied` occupation exceeds n."""
        return float(variables @ self._demanded), supplied - self._demanded

    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        """Return a function that divides each site's gradient by its curvature."""
        return lambda gradient: gradient / site_curvature

    def adapt(self, supplied: Array, gap: float) -> None:
        """Do nothing, since the occupation is given."""

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        """Return u.n in hartree, and no multipliers."""
        return self._problem.lower_bound(potential)


class External(Objective):
    """The objective z.b for classical electrons in an external potential v.

    The potential is u = F'z - v, where F's first row is all ones. So u + v is level, but for the
    constraints.
    """

    sparse = True

    def __init__(self, problem: Energy, unit: float, trace: float) -> None:
        """Demand the problem's constraints, with the share `trace` of the even
        occupation mixed in.
        """
        self._problem = problem
        self._external = problem.external / unit
        self._rows, values = problem.constraints.with_count()
        self.occupation = np.full(problem.sites, problem.electrons / problem.sites)
        self._values = (1 - trace) * values + trace * self._rows @ self.occupation

    def variables(self, potential: Array) -> Array:
        """Return the N-th lowest level of u + v, and the constraints' best multipliers."""
        constraints = self._problem.constraints
        energies = potential + self._external
        multipliers = constraints.cheapest(energies)[1] * constraints.scales
        level = np.sort(energies - multipliers @ self._rows[1:])[self._problem.electrons - 1]
        return np.concatenate([[level], multipliers])

    def potential(self, variables: Array) -> Array:
        """Return u = F'z - v.

        The variables z are the multipliers of the constraints F n = b on the occupation n, and v is
        the external potential.
        """
        return variables @ self._rows - self._external

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        """Return z.b, and how far the `supplied` occupation misses F n = b.

        The variables z are the multipliers of the constraints F n = b on the occupation n, and v is
        the external potential.
        """
        return float(variables @ self._values), self._rows @ supplied - self._values

    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        """Return a function that solves with the small matrix of curvatures in z."""
        inverse = np.linalg.pinv(2 * (self._rows * site_curvature) @ self._rows.T, hermitian=True)
        return lambda gradient: inverse @ gradient

    def adapt(self, supplied: Array, gap: float) -> None:
        """Take the `supplied` occupation, raised by the even one, as the new estimate."""
        self.occupation = np.minimum(supplied, 1) + self._problem.electrons / self._problem.sites

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        """Return the bound in hartree, with the best multipliers for this potential."""
        return self._problem.lower_bound(potential)


class Orbital(Objective):
    """The objective with kinetic energy: y.b plus the occupied levels of T + v + u - F'y.

    Its variables are u and then y. The levels are smeared, so that it is smooth where they cross.
    """

    def __init__(self, problem: Quantum, unit: float, trace: float) -> None:
        """Start from the even occupation and warm levels. This objective needs no `trace`."""
        self._problem = problem
        self._kinetic = problem.kinetic
        self._unit = unit
        rows, values = problem.constraints.with_count()
        self._rows = rows[1:]
        self._values = values[1:]
        self._temperature = 0.02 * unit
        self.occupation = np.full(problem.sites, problem.electrons / problem.sites)

    def variables(self, potential: Array) -> Array:
        """Return the potential, followed by multipliers of zero."""
        return np.concatenate([potential, np.zeros(len(self._values))])

    def potential(self, variables: Array) -> Array:
        """Return the first variables, which are the potential."""
        return variables[: self._problem.sites]

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        """Return the free energy, and how far the orbitals miss the occupation and the
        constraints.
        """
        multipliers = variables[self._problem.sites :]
        field = self._problem.external + self._unit * (
            self.potential(variables) - multipliers @ self._rows
        )
        levels, vectors = self._kinetic.levels(
            field, len(self._kinetic.aufbau) + self._problem.electrons + 4
        )
        fillings, free_energy = self._kinetic.smeared(levels, self._temperature)
        demanded = vectors**2 @ fillings
        gradient = np.concatenate([supplied - demanded, self._rows @ demanded - self._values])
        return free_energy / self._unit + float(multipliers @ self._values), gradient

    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        """Return a function that divides a gradient by the diagonal of its curvature."""
        curvature = np.concatenate(
            [site_curvature + self.occupation, self._rows**2 @ self.occupation + 1e-9]
        )
        return lambda gradient: gradient / curvature

    def adapt(self, supplied: Array, gap: float) -> None:
        """Move the estimated occupation halfway to the `supplied` one, and cool as the
        gap closes.
        """
        floor = 0.05 * self._problem.electrons / self._problem.sites
        self.occupation = (self.occupation + np.minimum(supplied, 1) + floor) / 2
        self._temperature = min(
            self._temperature, max(0.1 * gap / self._problem.electrons, 1e-12) * self._unit
        )

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        """Return the bound in hartree, with the multipliers that the variables hold."""
        multipliers = (
            variables[self._problem.sites :] * self._unit / self._problem.constraints.scales
        )
        return self._problem.lower_bound_with(potential, multipliers), multipliers


OBJECTIVES: dict[str, Callable[[Any, float, float], Objective]] = {
    "marginal": Marginal,
    "external": External,
    "orbital": Orbital,
}
"""These are the objectives, by the name that a problem gives."""


def objective_of(problem: Problem, unit: float, tolerance: float) -> Objective:
    """Return the objective for a problem, with a trace of the even occupation mixed into its
    demands.

    That keeps the optimal potential finite where a site must be empty or full.
    """
    return OBJECTIVES[problem.objective](problem, unit, min(tolerance, 1e-4) / 20)
