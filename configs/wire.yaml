# KS-SCE for a wire, from strong confinement (N/2 peaks) to weak (N peaks). Run with `scelab sweep`.
# The constant in each formula is the confinement frequency.
electrons: 4
grid: {dimension: 1, points: 200, box: [-45, 45]}
external:
  formula: ["(0.5 * x)**2 / 2", "(0.1 * x)**2 / 2", "(0.03 * x)**2 / 2", "(0.015 * x)**2 / 2"]
cost: {kind: soft-coulomb, softening: 1}
kinetic: kohn-sham
