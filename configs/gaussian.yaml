# Khoo and Ying's gaussian density on a line.
electrons: 8
grid: {dimension: 1, points: 64, box: [-2, 2]}
marginal: {formula: "exp(-x**2 / sqrt(pi))"}
