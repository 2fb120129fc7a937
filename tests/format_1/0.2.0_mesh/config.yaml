electrons: 2
marginal:
  formula: exp(-2*r)
  dimension: 3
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
  persist: false
seed: 0
