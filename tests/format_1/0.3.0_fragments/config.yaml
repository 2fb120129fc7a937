molecule:
  atoms: He 0 0 0; He 0 0 2
  units: angstrom
  basis: 6-31g
  charge: 0
  spin: 0
  method: hf
  correlation: true
  fragments:
  - - 1
  - - 2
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
  prove: false
  symmetry: true
  persist: false
seed: 0
