"""The state that a chemist means by a method's name: the lowest of the molecule's spin. A failure is refused."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scelab.core.arrays import Array
from scelab.core.density import WeakLimit
from scelab.errors import InputError
from scelab.runtime.memory import pyscf_megabytes, require_memory

CONVERGENCE = 1e-10
"""Hartree. The density's error is about its square root."""
MOST_INSTABILITIES = 8
LEAST_DESCENT = 1e-6
"""Hartree. Following an instability that gains less only turns an open shell in space."""
LARGE_AMPLITUDE = 0.3
"""Beyond this one determinant no longer dominates: MP2 fails, and CCSD may have found another root."""
FCI_ROOTS = 3
"""A search for one root stays in the symmetry of its first guess, which need not be the ground state's."""
SPIN_PENALTY = 0.2
"""Hartree for each unit of <S^2>. A stiffer one stalls the search."""
SMALL_GAP = 0.15
"""Hartree between the highest filled and the lowest empty level. Below it, a small gradient still leaves a dipole."""
TRY_FCI = "Use `method: fci`, or give the wavefunction file of a CASSCF calculation."


@dataclass(frozen=True)
class State:
    """`matrix` is the density matrix in atomic orbitals, summed over spin. `spin_square` is <S^2>."""

    description: str
    energy: float
    spin_square: float
    matrix: Array
    field: Any = None
    """The mean field behind it."""


def solve_state(molecule: Any, method: str) -> State:
    """`method` is hf, mp2, ccsd, fci or a functional's name."""
    if method == "fci":
        return _full_ci(molecule)
    field = _stable(_mean_field(molecule, "hf" if method in CORRELATED else method))
    description = f"{'unrestricted' if molecule.spin else 'restricted'} {method}"
    if method in CORRELATED:
        solved = CORRELATED[method](field)
        description, energy, matrix = f"{description}, unrelaxed", solved.e_tot, solved.make_rdm1(ao_repr=True)
    else:
        energy, matrix = field.e_tot, field.make_rdm1()
    total = np.reshape(matrix, (-1, molecule.nao, molecule.nao)).sum(axis=0)
    return State(description, float(energy), float(field.spin_square()[0]), total, field)


def weak_limit(field: Any) -> WeakLimit:
    """Of Hartree-Fock. MP2 may be far from small here: the interpolations are made to tame it."""
    from pyscf import mp

    matrix, second_order = field.make_rdm1(), mp.MP2(field)
    exchange = -np.sum(matrix * field.get_k(dm=matrix)) / (2 if field.mol.spin else 4)
    has_room = min(field.mol.nelec) < field.mol.nao
    return WeakLimit(float(exchange), float(second_order.kernel(with_t2=False)[0]) if has_room else 0.0)


def _mean_field(molecule: Any, method: str) -> Any:
    from pyscf import dft, scf

    options = {"conv_tol": CONVERGENCE, "max_memory": pyscf_megabytes()}
    try:
        if method != "hf":
            exact_exchange, parts = dft.libxc.parse_xc(method)
            if not (np.any(exact_exchange) or len(parts)):
                raise KeyError(method)
        return (scf.HF(molecule) if method == "hf" else dft.KS(molecule, xc=method)).run(**options)
    except (KeyError, ValueError, IndexError, NotImplementedError, RuntimeError, ImportError):
        raise InputError(f"PySCF cannot run `{method:.40}`. Give hf, mp2, ccsd, fci or a functional's name.") from None


def _stable(field: Any) -> Any:
    """A minimum among determinants of its own kind. An SCF may stop at a saddle, such as H+ H- for stretched H2."""
    if all(count in (0, field.mol.nao) for count in field.mol.nelec):  # There is nothing to turn an orbital into.
        return field
    levels, filled = np.ravel(field.mo_energy), np.ravel(field.mo_occ) > 0
    if not field.converged or levels[~filled].min() - levels[filled].max() < SMALL_GAP:
        field = _descended(field, field.mo_coeff)
    for _ in range(MOST_INSTABILITIES):
        orbitals, _, stable, _ = field.stability(return_status=True)
        lower = field if stable else _descended(field, orbitals)
        if lower.e_tot > field.e_tot - LEAST_DESCENT:
            if field.converged:
                return field
            break
        field = lower
    raise InputError(f"The SCF found no stable state. Check the geometry, `units`, `charge` and `spin`. {TRY_FCI}")


def _descended(field: Any, orbitals: Any) -> Any:
    """By Newton's method, taken as far as it will go."""
    solver = field.newton().set(conv_tol_grad=1e-7, ah_lindep=1e-20, ah_conv_tol=1e-20)
    solver.kernel(orbitals, field.mo_occ)
    solver.converged = np.linalg.norm(solver.get_grad(solver.mo_coeff, solver.mo_occ)) < CONVERGENCE**0.5
    return solver.undo_soscf()


def _largest_amplitude(*amplitudes: Any) -> float:
    blocks = [block for each in amplitudes for block in (each if isinstance(each, tuple | list) else [each])]
    return max(float(np.abs(block).max(initial=0)) for block in blocks)


def _mp2(field: Any) -> Any:
    from pyscf import mp

    solved = mp.MP2(field).run()
    if not (largest := _largest_amplitude(solved.t2)) < LARGE_AMPLITUDE:
        raise InputError(f"MP2 has broken down here: an amplitude is {largest:.3g}, which is not small. {TRY_FCI}")
    return solved


def _ccsd(field: Any) -> Any:
    from pyscf import cc

    solved = cc.CCSD(field).run(max_cycle=200)
    if solved.converged:
        solved.solve_lambda()
    if not (solved.converged and solved.converged_lambda):
        raise InputError(f"CCSD did not converge. {TRY_FCI}")
    excited = solved.e_corr > LEAST_DESCENT
    if not excited and _largest_amplitude(solved.t1, solved.t2) > LARGE_AMPLITUDE:
        excitations = solved.eomee_ccsd if field.mol.spin else solved.eomee_ccsd_singlet
        excited = np.min(excitations(nroots=2)[0]) < -100 * LEAST_DESCENT
    if excited:
        raise InputError(f"CCSD converged to an excited state. {TRY_FCI}")
    return solved


CORRELATED = {"mp2": _mp2, "ccsd": _ccsd}


def _full_ci(molecule: Any) -> State:
    """The determinants fix only S_z, so states of higher spin are pushed up by a penalty."""
    from pyscf import fci, scf

    size = math.prod(math.comb(molecule.nao, count) for count in molecule.nelec)
    require_memory(300.0 * FCI_ROOTS * min(size, 10**100), "Full CI", "Use a smaller basis, or `method: ccsd`.")
    field, wanted = scf.RHF(molecule).run(verbose=0), molecule.spin / 2 * (molecule.spin / 2 + 1)
    solver = fci.addons.fix_spin(fci.FCI(field), shift=SPIN_PENALTY, ss=wanted)
    energies, vectors = solver.kernel(nroots=min(FCI_ROOTS, size), tol=CONVERGENCE, max_cycle=400, max_space=30)
    shape = solver.norb, solver.nelec
    vector = vectors[0] if isinstance(vectors, list) else vectors
    spin_square = float(solver.spin_square(vector, *shape)[0])
    if not np.ravel(solver.converged)[0] or abs(spin_square - wanted) > 1e-3:
        raise InputError(f"Full CI found no state with `spin` {molecule.spin}. Check `spin`, or use `method: ccsd`.")
    matrix = field.mo_coeff @ solver.make_rdm1(vector, *shape) @ field.mo_coeff.T
    return State("fci", float(np.min(energies)), spin_square, matrix)
