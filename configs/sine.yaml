# Khoo and Ying's sine density on a line.
electrons: 8
grid: {dimension: 1, points: 64, box: [-2, 2]}
marginal: {formula: "sin(4*x) + 1.5"}
