# KS-SCE for one-dimensional H2, stretched to 8 bohr. Add the nuclei's repulsion, 1/sqrt(65), to the energy.
electrons: 2
grid: {dimension: 1, points: 200, box: [-12, 12]}
external: {formula: "-1/sqrt((x - 4)**2 + 1) - 1/sqrt((x + 4)**2 + 1)"}
cost: {kind: soft-coulomb, softening: 1}
kinetic: kohn-sham
