# Figure 4: pair densities of both relaxations, and the rounding of SDP-Coulomb2 by Algorithm 2.
electrons: 8
grid: {dimension: 1, points: 64}
marginal: {formula: "sin(4*x) + 1.5"}
relaxation: sdp-coulomb2
rounding: tensor
tighten: false
solver: {gap: 0}
