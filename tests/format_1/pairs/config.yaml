electrons: 3
grid:
  dimension: 2
  points: 3
  box:
  - -2.0
  - 2.0
external:
  noise: 0.5
kinetic: none
constraints: []
cost:
  kind: coulomb
relaxation: auto
rounding: fixing
tighten: false
solver:
  backend: native
  tolerance: 0.0001
  gap: 1.0e-08
  time_limit: 600.0
  delta: 0.5
seed: 0
