electrons: 3
grid:
  dimension: 1
  points: 6
  box:
  - -2.0
  - 2.0
marginal:
  formula: exp(-x**2/4)
cost:
  kind: coulomb
relaxation: auto
rounding: tensor
tighten: false
solver:
  backend: native
  tolerance: 0.0001
  gap: 1.0e-08
  time_limit: 600.0
  delta: 0.5
seed: 0
