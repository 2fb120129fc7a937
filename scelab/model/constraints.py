"""Linear equalities on the occupation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scelab.errors import InputError
from scelab.model.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Constraints:
    """F n = b, with `matrix` F (M, L) and `values` b (M), for occupations of N electrons. M may be zero."""

    matrix: Array
    values: Array
    electrons: int

    @classmethod
    def of(cls, given: tuple[ArrayLike, ArrayLike] | None, sites: int, electrons: int) -> "Constraints":
        if given is None:
            return cls(np.zeros((0, sites)), np.zeros(0), electrons)
        matrix = np.atleast_2d(frozen(given[0], "constraint matrix"))
        values = np.atleast_1d(frozen(given[1], "constraint values"))
        if values.ndim != 1 or matrix.shape != (len(values), sites):
            raise InputError(f"The constraints have shape {matrix.shape}. Give a row of {sites} for each value.")
        constraints = cls(matrix, values, electrons)
        for number, (row, value) in enumerate(zip(np.sort(matrix), values, strict=True)):
            least, greatest = row[:electrons].sum(), row[-electrons:].sum()
            if max(least - value, value - greatest) > 1e-12 * constraints.scales[number]:
                raise InputError(
                    f"Constraint {number + 1} is infeasible: it asks for {value:.10g}, and {electrons} electrons on "
                    f"these sites give {least:.10g} to {greatest:.10g}. Choose a value in that range."
                )
        constraints.cheapest(np.zeros(sites))
        return constraints

    def __len__(self) -> int:
        return len(self.values)

    @property
    def scales(self) -> Array:
        largest = np.abs(self.matrix).max(axis=1)
        return np.where(largest > 0, largest, 1.0)

    def with_count(self) -> tuple[Array, Array]:
        """The rows scaled to order one, below a first row that says sum n = N."""
        rows = np.vstack([np.ones(self.matrix.shape[1]), self.matrix / self.scales[:, None]])
        return rows, np.concatenate([[self.electrons], self.values / self.scales])

    def met_by(self, occupation: Array) -> bool:
        return bool((np.abs(self.matrix @ occupation - self.values) <= 1e-10 * self.scales).all())

    def cheapest(self, energies: Array) -> tuple[Array, Array]:
        """The feasible occupation of least one-electron energy, and the multipliers y of F n = b."""
        if not len(self):
            occupation = np.zeros(len(energies))
            occupation[np.argsort(energies, kind="stable")[: self.electrons]] = 1
            return occupation, np.zeros(0)
        from scipy.optimize import linprog

        rows, values = self.with_count()
        shifted = energies - energies.min()
        unit = float(np.median(np.abs(energies))) or float(shifted.max()) or 1.0
        tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        answer = linprog(np.minimum(shifted / unit, 1e9), A_eq=rows, b_eq=values, bounds=(0, 1), options=tolerances)
        if answer.x is None and shifted.any():  # The LP failed on these energies. Any multipliers give a bound.
            return self.cheapest(np.zeros(len(energies)))
        if answer.x is None:
            raise InputError("The constraints are infeasible: no occupation meets them all. Remove or change one.")
        return np.clip(answer.x, 0, 1), answer.eqlin.marginals[1:] * unit / self.scales
