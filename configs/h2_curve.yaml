# KS-SCE along H2's dissociation. `make h2-curve` sweeps it, and draws it beside Hartree-Fock and full CI.
molecule:
  atoms:
    - H 0 0 0; H 0 0 0.8
    - H 0 0 0; H 0 0 1.1
    - H 0 0 0; H 0 0 1.4
    - H 0 0 0; H 0 0 2
    - H 0 0 0; H 0 0 3
    - H 0 0 0; H 0 0 4
    - H 0 0 0; H 0 0 5
    - H 0 0 0; H 0 0 6
    - H 0 0 0; H 0 0 8
    - H 0 0 0; H 0 0 10
  units: bohr
  basis: cc-pvtz
