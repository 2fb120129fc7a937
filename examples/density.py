"""Bracket V_ee for a density given as arrays, and recheck the stored proof."""

import numpy as np

import scelab

points = scelab.grid(8, dimension=2, box=(-2, 2))
result = scelab.solve_ot(points, np.exp(-(points**2).sum(axis=1) / 4), electrons=5)
print(result)
print(
    "the likeliest configuration:",
    points[result.plan.configurations[result.plan.weights.argmax()]].round(2),
)

scelab.save(result, "results/example", force=True)
if not scelab.verify("results/example"):
    raise SystemExit("the proof does not hold")
