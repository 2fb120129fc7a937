"""Self-consistent KS-SCE for two electrons in a harmonic well, with the bounds printed as they
improve.
"""

import numpy as np

import scelab

x = np.linspace(-8, 8, 80)
cost = scelab.Cost("soft-coulomb", softening=1.0)
result = scelab.solve_energy(x, (0.2 * x) ** 2 / 2, electrons=2, cost=cost, kinetic="kohn-sham")
for step in result.history[-3:]:
    print(step)
print("the density peaks at |x| =", abs(x[result.occupation.argmax()]).round(2))
