molecule:
  atoms: Li 0 0 0; H 0 0 1.6
  units: angstrom
  basis: sto-3g
  charge: 0
  spin: 0
  method: hf
  correlation: true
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
