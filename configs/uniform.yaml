# Khoo and Ying's uniform density on a line.
electrons: 8
grid: {dimension: 1, points: 64, box: [-2, 2]}
marginal: {formula: "1"}
