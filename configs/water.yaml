# Water's Hartree-Fock density, from its geometry. Needs the [molecules] extra.
molecule:
  atoms: O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692
  basis: cc-pvdz
