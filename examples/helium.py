"""The strong-interaction limit of helium's Hartree-Fock density. Needs the [pyscf] extra."""

from pyscf import gto, scf

import scelab

field = scf.RHF(gto.M(atom="He", basis="cc-pvtz", verbose=0)).run()
density = scelab.solve_density(field, settings=scelab.Settings(gap=1e-2)).continuum
print(
    f"{density.lower:.4f} <= V_ee <= {density.upper:.4f}, and W_inf lies in {density.w_inf_bounds}"
)
print("the potential at the nucleus:", density.potential([[0, 0, 0]]))
print("two electrons drawn from the plan:", density.sample(1)[0].round(2))
