# KS-SCE binds the hydride ion. Run with `scelab solve-energy`. Needs the [molecules] extra.
molecule: {atoms: H 0 0 0, charge: -1, basis: aug-cc-pvqz}
