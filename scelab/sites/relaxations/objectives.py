"""What the dual maximises: a concave function of the potential, in variables z that suit each
problem.

All energies here are in units of `unit`, the typical pair cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from scelab.model.arrays import Array
from scelab.sites.problems import Energy, Problem, Quantum, Transport


class Objective(ABC):
    occupation: Array
    """The given occupation, or the latest estimate of it, raised to a floor.

    It scales each site's variables.
    """
    sparse = False
    """Whether the optimum uses only a few sites."""

    @abstractmethod
    def variables(self, potential: Array) -> Array:
        """Variables whose potential is near, or below, the given one."""

    @abstractmethod
    def potential(self, variables: Array) -> Array: ...

    @abstractmethod
    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        """The objective, and the gradient in z of (supplied.u - objective)."""

    @abstractmethod
    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]: ...

    @abstractmethod
    def adapt(self, supplied: Array, gap: float) -> None:
        """Take note of the multipliers' occupation, and of the distance left, after a round."""

    @abstractmethod
    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        """The proved bound and the constraints' multipliers, for a feasible potential
        in hartree.
        """


class Marginal(Objective):
    """u.n, with z = u."""

    def __init__(self, problem: Transport, unit: float, trace: float) -> None:
        self._problem = problem
        even = problem.electrons / problem.sites
        self._demanded = (1 - trace) * problem.occupation + trace * even
        self.occupation = np.maximum(self._demanded, 0.03 * even)

    def variables(self, potential: Array) -> Array:
        return potential

    def potential(self, variables: Array) -> Array:
        return variables

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        return float(variables @ self._demanded), supplied - self._demanded

    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        return lambda gradient: gradient / site_curvature

    def adapt(self, supplied: Array, gap: float) -> None:
        """The occupation is given, so nothing changes."""

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        return self._problem.lower_bound(potential)


class External(Objective):
    """z.b, with u = F'z - v and F's first row all ones: u + v is level, but for the constraints."""

    sparse = True

    def __init__(self, problem: Energy, unit: float, trace: float) -> None:
        self._problem = problem
        self._external = problem.external / unit
        self._rows, values = problem.constraints.with_count()
        self.occupation = np.full(problem.sites, problem.electrons / problem.sites)
        self._values = (1 - trace) * values + trace * self._rows @ self.occupation

    def variables(self, potential: Array) -> Array:
        constraints = self._problem.constraints
        energies = potential + self._external
        multipliers = constraints.cheapest(energies)[1] * constraints.scales
        level = np.sort(energies - multipliers @ self._rows[1:])[self._problem.electrons - 1]
        return np.concatenate([[level], multipliers])

    def potential(self, variables: Array) -> Array:
        return variables @ self._rows - self._external

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
        return float(variables @ self._values), self._rows @ supplied - self._values

    def inverse_curvature(self, site_curvature: Array) -> Callable[[Array], Array]:
        inverse = np.linalg.pinv(2 * (self._rows * site_curvature) @ self._rows.T, hermitian=True)
        return lambda gradient: inverse @ gradient

    def adapt(self, supplied: Array, gap: float) -> None:
        self.occupation = np.minimum(supplied, 1) + self._problem.electrons / self._problem.sites

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        return self._problem.lower_bound(potential)


class Orbital(Objective):
    """y.b + the occupied levels of T + v + u - F'y, with z = (u, y), smeared so as to be smooth
    where levels cross.
    """

    def __init__(self, problem: Quantum, unit: float, trace: float) -> None:
        self._problem = problem
        self._kinetic = problem.kinetic
        self._unit = unit
        rows, values = problem.constraints.with_count()
        self._rows = rows[1:]
        self._values = values[1:]
        self._temperature = 0.02 * unit
        self.occupation = np.full(problem.sites, problem.electrons / problem.sites)

    def variables(self, potential: Array) -> Array:
        return np.concatenate([potential, np.zeros(len(self._values))])

    def potential(self, variables: Array) -> Array:
        return variables[: self._problem.sites]

    def evaluate(self, variables: Array, supplied: Array) -> tuple[float, Array]:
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
        curvature = np.concatenate(
            [site_curvature + self.occupation, self._rows**2 @ self.occupation + 1e-9]
        )
        return lambda gradient: gradient / curvature

    def adapt(self, supplied: Array, gap: float) -> None:
        floor = 0.05 * self._problem.electrons / self._problem.sites
        self.occupation = (self.occupation + np.minimum(supplied, 1) + floor) / 2
        self._temperature = min(
            self._temperature, max(0.1 * gap / self._problem.electrons, 1e-12) * self._unit
        )

    def lower_bound(self, potential: Array, variables: Array) -> tuple[float, Array]:
        multipliers = (
            variables[self._problem.sites :] * self._unit / self._problem.constraints.scales
        )
        return self._problem.lower_bound_with(potential, multipliers), multipliers


OBJECTIVES: dict[str, Callable[[Any, float, float], Objective]] = {
    "marginal": Marginal,
    "external": External,
    "orbital": Orbital,
}


def objective_of(problem: Problem, unit: float, tolerance: float) -> Objective:
    """A trace of the even occupation is mixed into what is demanded.

    That keeps the optimal potential finite where a site must be empty or full.
    """
    return OBJECTIVES[problem.objective](problem, unit, min(tolerance, 1e-4) / 20)
