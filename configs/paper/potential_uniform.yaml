# Figure 6: SDP-Coulomb's potential against that of the co-motion functions.
electrons: 8
grid: {dimension: 1, points: 200}
marginal: {formula: "1"}
relaxation: sdp-coulomb
tighten: false
solver: {tolerance: 3e-5}
