# Figure 2: pair densities of both relaxations, and the rounding of SDP-Coulomb2 by Algorithm 2.
electrons: 8
grid: {dimension: 1, points: 64}
marginal: {formula: "1"}
relaxation: sdp-coulomb2
rounding: tensor
tighten: false
solver: {gap: 0}
