# One instance of Table 1. experiments/paper sets the electrons, the noise and the seed of each draw.
electrons: 5
grid: {dimension: 2, points: 20}
external: {noise: 0}
relaxation: sdp-coulomb
rounding: fixing
tighten: false
