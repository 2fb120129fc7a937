electrons: 2
external:
  formula: (x**2 + 2*y**2)/8
  dimension: 2
kinetic: kohn-sham
constraints: []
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
  prove: true
  symmetry: true
  persist: false
seed: 0
