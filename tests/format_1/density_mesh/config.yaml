electrons: 3
marginal:
  formula: exp(-r**2)
  dimension: 2
  sites: 12
cost:
  kind: coulomb
relaxation: auto
rounding: auto
tighten: true
solver:
  backend: native
  tolerance: 0.0001
  gap: 1.0e-08
  time_limit: 600.0
  delta: 0.5
seed: 0
