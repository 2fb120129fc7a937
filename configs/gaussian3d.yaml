# Ten electrons on 1000 sites: too large to prove optimal, so the run ends with a small proved gap.
electrons: 10
grid: {dimension: 3, points: 10, box: [-2, 2]}
marginal: {formula: "exp(-r**2 / sqrt(pi))"}
