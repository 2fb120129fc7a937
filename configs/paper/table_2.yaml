# One instance of Table 2. experiments/paper sets the electrons, the noise and the seed of each draw.
electrons: 5
grid: {dimension: 3, points: 9}
external: {noise: 0}
relaxation: sdp-coulomb
rounding: fixing
tighten: false
