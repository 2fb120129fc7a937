# Khoo and Ying's Gaussian density in the plane.
electrons: 6
grid: {dimension: 2, points: 10, box: [-2, 2]}
marginal: {formula: "exp(-(x**2 + y**2) / sqrt(12*pi))"}
