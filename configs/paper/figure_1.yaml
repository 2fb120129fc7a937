# Figure 1: SDP-Coulomb on 1600 sites. The comb, which is optimal on a line, measures its error.
electrons: 8
grid: {dimension: 1, points: 1600}
marginal: {formula: "exp(-x**2 / sqrt(pi))"}
relaxation: sdp-coulomb
tighten: false
