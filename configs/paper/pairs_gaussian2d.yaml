# Figure 5: pair densities of both relaxations, and the rounding of SDP-Coulomb2 by Algorithm 2.
electrons: 6
grid: {dimension: 2, points: 10}
marginal: {formula: "exp(-(x**2 + y**2) / sqrt(12*pi))"}
relaxation: sdp-coulomb2
rounding: tensor
tighten: false
solver: {gap: 0}
