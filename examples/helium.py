"""The strong-interaction limit of helium's Hartree-Fock density. Needs the [pyscf] extra."""

from pyscf import gto, scf

import scelab

field = scf.RHF(gto.M(atom="He", basis="cc-pvtz", verbose=0)).run()
result = scelab.solve(scelab.from_pyscf(field, sites=300))
print("proved, on the 300 sites:", result)
continuum = result.continuum
print(f"estimated: V_ee = {continuum.estimate:.4f} +- {continuum.error:.4f}, W_inf = {continuum.w_inf:.4f}")
