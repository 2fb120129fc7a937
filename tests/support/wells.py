"""Random traps of two or three detuned harmonic wells."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist


class RandomTrap(NamedTuple):
    places: np.ndarray
    depths: np.ndarray
    omegas: np.ndarray
    electrons: int

    @classmethod
    def of(cls, seed):
        """Neighbouring wells are 3 to 40 oscillator lengths apart."""
        rng = np.random.default_rng([seed, 39])
        dimension = 1 + seed % 3
        count = 2 + seed // 3 % 2
        omegas = (10 ** rng.uniform(-0.7, 0.3) * rng.uniform(0.8, 1.25, count)).round(3)
        width = omegas.min() ** -0.5
        while True:
            steps = rng.standard_normal((count, dimension))
            lengths = width * 3 * (40 / 3) ** rng.random((count, 1))
            steps *= lengths / np.linalg.norm(steps, axis=1, keepdims=True)
            places = np.cumsum(steps, axis=0).round(2)
            if pdist(places).min() > 3 * width:
                break
        depths = (rng.uniform(0, 0.6, count) * omegas.mean()).round(3)
        return cls(places, depths, omegas, int(rng.integers(2, 5)))

    @property
    def dimension(self):
        return self.places.shape[1]

    def well(self, number):
        squares = "+".join(
            f"({x}-({at}))**2" for x, at in zip("xyz", self.places[number], strict=False)
        )
        return f"{self.depths[number]}+{self.omegas[number]}**2*({squares})/2"

    @property
    def formula(self):
        formula = self.well(0)
        for number in range(1, len(self.places)):
            formula = f"min({formula},{self.well(number)})"
        return formula
