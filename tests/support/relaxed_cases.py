"""Small problems on which a relaxation is solved alone."""

import scelab
from scelab.api import solve_ot
from scelab.model.settings import Settings


def mosek_is_licensed():
    try:
        solve_ot([0, 1, 2], [1, 1, 1], 2, settings=Settings(backend="mosek"))
    except scelab.InputError:
        return False
    return True


BACKENDS = ["native", "scs", "clarabel"] + ["mosek"] * mosek_is_licensed()


def alone(relaxation="sdp-coulomb", backend="native", tolerance=1e-5):
    return Settings(relaxation, "none", tighten=False, backend=backend, tolerance=tolerance)
