"""The state that a chemist means by a method's name, which is the lowest of the molecule's spin.

A calculation that fails to find it is refused.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scelab.chemistry.methods import Method, resolve_method
from scelab.chemistry.threads import pyscf_megabytes, pyscf_threads
from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.density import WeakLimit
from scelab.runtime.memory import require_memory

ROUGH_CONVERGENCE = 1e-3
"""A rough SCF ends once its energy changes by less than this many hartree."""
ROUGH_CYCLES = 8
"""It ends after this many cycles at the latest."""
CONVERGENCE = 1e-10
"""Energies are converged to this many hartree. The density's error is about its square root."""
MOST_INSTABILITIES = 8
"""An SCF follows at most this many instabilities downhill."""
LEAST_DESCENT = 1e-6
"""Following an instability that gains fewer hartree than this only turns an open shell in space."""
LARGE_AMPLITUDE = 0.3
"""Beyond this one determinant no longer dominates: MP2 fails, and CCSD may have found
another root.
"""
FCI_ROOTS = 3
"""Full CI looks for this many roots.

A search for one stays in the symmetry of its first guess, which need not be the ground state's.
"""
SPIN_PENALTY = 0.2
"""A wrong spin costs this many hartree for each unit of <S^2>.

A stiffer penalty stalls the search.
"""
SMALL_GAP = 0.15
"""If the empty levels are within this many hartree of the filled ones, a small gradient still
leaves a dipole.
"""
TRY_FCI = "Use `method: fci`, or give the wavefunction file of a CASSCF calculation."
"""This is the advice when one determinant is not enough."""


@dataclass(frozen=True)
class State:
    """The state that a method has found."""

    description: str
    """This names the method for the user."""
    energy: float
    """This is the total energy, in hartree."""
    spin_square: float
    """This is <S^2>."""
    matrix: Array
    """This is the density matrix in atomic orbitals, summed over spin."""
    field: Any = None
    """This is PySCF's mean field behind the state, if it has one."""
    spin_matrix: Array | None = None
    """This is the density matrix of one spin less that of the other."""


def solve_state(molecule: Any, method: str | Method) -> State:
    """Run a method, given by its name or as resolved, and return the state that it finds."""
    if isinstance(method, str):
        method = resolve_method(method)
    if method.kind == "fci":
        return _full_ci(molecule)
    field = _stable(_mean_field(molecule, method))
    description = f"{_reference_of(field)} {method.description}"
    if method.kind not in CORRELATED:
        energy = field.e_tot
        matrix = field.make_rdm1()
    elif _has_double_excitations(molecule):
        solved = CORRELATED[method.kind](field)
        description += ", unrelaxed"
        energy = solved.e_tot
        matrix = solved.make_rdm1(ao_repr=True)
    else:
        description += ", which is Hartree-Fock in a basis that has no room for correlation"
        energy = field.e_tot
        matrix = field.make_rdm1()
    total = np.reshape(matrix, (-1, molecule.nao, molecule.nao)).sum(axis=0)
    spin_square = float(field.spin_square()[0])
    spin_matrix = spin_part(matrix, molecule)
    return State(description, float(energy), spin_square, total, field, spin_matrix)


def rough_matrix(molecule: Any) -> Array:
    """Return the density matrix after a few cycles of Hartree-Fock, whether or not they settle."""
    from pyscf import scf

    field = with_stored_integrals((scf.UHF if molecule.spin else scf.RHF)(molecule))
    field.run(conv_tol=ROUGH_CONVERGENCE, max_cycle=ROUGH_CYCLES, conv_check=False)
    return np.reshape(field.make_rdm1(), (-1, molecule.nao, molecule.nao)).sum(axis=0)


def spin_part(matrices: Any, molecule: Any) -> Array | None:
    """Return one spin's density matrix less the other's. A sum tells that only for a singlet."""
    matrices = np.real(np.asarray(matrices))
    if matrices.shape == (2, molecule.nao, molecule.nao):
        return matrices[0] - matrices[1]
    is_singlet = matrices.shape == (molecule.nao, molecule.nao) and not molecule.spin
    return np.zeros_like(matrices) if is_singlet else None


def weak_limit(field: Any) -> WeakLimit:
    """Return the exchange energy and the MP2 correlation energy of a Hartree-Fock mean field.

    MP2 may be far from small here, since the interpolations are made to tame it.
    """
    from pyscf import mp

    matrix = field.make_rdm1()
    exchange = -np.sum(matrix * field.get_k(dm=matrix)) / (2 if matrix.ndim == 3 else 4)
    if not _has_double_excitations(field.mol):
        return WeakLimit(float(exchange), 0.0, float(field.e_tot))
    correlation, _ = mp.MP2(field).kernel(with_t2=False)
    return WeakLimit(float(exchange), float(correlation), float(field.e_tot))


def with_stored_integrals(field: Any) -> Any:
    """Give a mean field its two-electron integrals, if they fit in its memory.

    PySCF's threads add up their parts in the order in which they finish, so an SCF repeats only on
    one thread. Each integral is the same whichever thread computes it, so these use them all.
    """
    field.max_memory = pyscf_megabytes()
    if field._is_mem_enough():
        with pyscf_threads():
            field._eri = field.mol.intor("int2e", aosym="s8")
    return field


def _has_double_excitations(molecule: Any) -> bool:
    """Say whether the basis has room to excite two electrons at once."""
    excitable = sum(min(count, molecule.nao - count) for count in molecule.nelec)
    return bool(excitable >= 2)


def _reference_of(field: Any) -> str:
    """Return the words for a mean field's kind: restricted, restricted open-shell or
    unrestricted.
    """
    from pyscf import scf

    if isinstance(field, scf.uhf.UHF):
        return "unrestricted"
    return "restricted open-shell" if field.mol.spin else "restricted"


def _mean_field(molecule: Any, method: Method) -> Any:
    """Run the SCF that a method starts from, and return PySCF's mean field."""
    from pyscf import dft, scf

    restricted = method.reference == "restricted" or not (method.reference or molecule.spin)
    if restricted and molecule.spin and method.kind in CORRELATED:
        raise InputError(
            f"An open shell's {method.kind} is unrestricted here. Give `method: {method.kind}`."
        )
    try:
        if method.kind == "dft":
            field = (dft.RKS if restricted else dft.UKS)(molecule, xc=method.functional)
            field.disp = False
            if not method.keeps_nonlocal_part:
                field.nlc = False
        else:
            field = (scf.RHF if restricted else scf.UHF)(molecule)
        return with_stored_integrals(field).run(conv_tol=CONVERGENCE)
    except (KeyError, ValueError, IndexError, NotImplementedError, RuntimeError, ImportError):
        raise InputError(
            f"PySCF cannot run `{method.name:.40}`. Give hf, mp2, ccsd, fci or another functional."
        ) from None


def _stable(field: Any) -> Any:
    """Return a mean field that is a minimum among determinants of its kind, starting from this one.

    An SCF may stop at a saddle, such as H+ H- for stretched H2.
    """
    # There is nothing to turn an orbital into.
    if all(count in (0, field.mol.nao) for count in field.mol.nelec):
        return field
    levels = np.ravel(field.mo_energy)
    filled = np.ravel(field.mo_occ) > 0
    if (
        not field.converged
        or levels[~filled].min(initial=np.inf) - levels[filled].max() < SMALL_GAP
    ):
        field = _descended(field, field.mo_coeff)
    for _ in range(MOST_INSTABILITIES):
        orbitals, stable = _softest_rotation(field)
        lower = field if stable else _descended(field, orbitals)
        if lower.e_tot > field.e_tot - LEAST_DESCENT:
            if field.converged:
                return field
            break
        field = lower
    raise InputError(
        "The SCF found no stable state. Check the geometry, `units`, `charge` and `spin`."
        f" {TRY_FCI}"
    )


def _softest_rotation(field: Any) -> tuple[Any, bool]:
    """Return the orbitals turned along an instability, and whether there was none.

    By default PySCF starts its search from the gradient, which symmetry can make exactly zero.
    """
    from pyscf.scf import stability

    analyses = {
        "unrestricted": stability.uhf_internal,
        "restricted open-shell": stability.rohf_internal,
        "restricted": stability.rhf_internal,
    }
    return analyses[_reference_of(field)](field, with_symmetry=False, return_status=True)


def _descended(field: Any, orbitals: Any) -> Any:
    """Return the mean field that Newton's method reaches from these orbitals."""
    solver = field.newton().set(conv_tol_grad=1e-7, ah_lindep=1e-20, ah_conv_tol=1e-20)
    solver.kernel(orbitals, field.mo_occ)
    solver.converged = (
        np.linalg.norm(solver.get_grad(solver.mo_coeff, solver.mo_occ)) < CONVERGENCE**0.5
    )
    return solver.undo_soscf()


def _largest_amplitude(*amplitudes: Any) -> float:
    """Return the largest size of any amplitude, in arrays or in tuples of them for the spins."""
    blocks = [
        block
        for each in amplitudes
        for block in (each if isinstance(each, tuple | list) else [each])
    ]
    return max(float(np.abs(block).max(initial=0)) for block in blocks)


def _mp2(field: Any) -> Any:
    """Return PySCF's MP2 solution on a mean field, and refuse one whose amplitudes are
    not small.
    """
    from pyscf import mp

    solved = mp.MP2(field).run()
    largest = _largest_amplitude(solved.t2)
    if not largest < LARGE_AMPLITUDE:
        raise InputError(
            f"MP2 has broken down here: an amplitude is {largest:.3g}, which is not small."
            f" {TRY_FCI}"
        )
    return solved


def _ccsd(field: Any) -> Any:
    """Return PySCF's CCSD solution on a mean field, and refuse one that is unconverged
    or excited.
    """
    from pyscf import cc

    solved = cc.CCSD(field).run(max_cycle=200)
    if solved.converged:
        solved.solve_lambda()
    if not (solved.converged and solved.converged_lambda):
        raise InputError(f"CCSD did not converge. {TRY_FCI}")
    excited = solved.e_corr > LEAST_DESCENT
    if not excited and _largest_amplitude(solved.t1, solved.t2) > LARGE_AMPLITUDE:
        excitations = (
            solved.eomee_ccsd
            if _reference_of(field) == "unrestricted"
            else solved.eomee_ccsd_singlet
        )
        excited = np.min(excitations(nroots=2)[0]) < -100 * LEAST_DESCENT
    if excited:
        raise InputError(f"CCSD converged to an excited state. {TRY_FCI}")
    return solved


CORRELATED = {"mp2": _mp2, "ccsd": _ccsd}
"""These correlate a mean field, by the method's name."""


def _full_ci(molecule: Any) -> State:
    """Return the lowest state of the molecule's spin, by full configuration interaction.

    The determinants fix only S_z, so states of higher spin are pushed up by a penalty.
    """
    from pyscf import fci, scf

    size = math.prod(math.comb(molecule.nao, count) for count in molecule.nelec)
    require_memory(
        300.0 * FCI_ROOTS * min(size, 10**100), "Full CI", "Use a smaller basis, or `method: ccsd`."
    )
    field = scf.RHF(molecule).run(verbose=0)
    wanted = molecule.spin / 2 * (molecule.spin / 2 + 1)
    solver = fci.addons.fix_spin(fci.FCI(field), shift=SPIN_PENALTY, ss=wanted)
    energies, vectors = solver.kernel(
        nroots=min(FCI_ROOTS, size), tol=CONVERGENCE, max_cycle=400, max_space=30
    )
    shape = solver.norb, solver.nelec
    vector = vectors[0] if isinstance(vectors, list) else vectors
    spin_square = float(solver.spin_square(vector, *shape)[0])
    if not np.ravel(solver.converged)[0] or abs(spin_square - wanted) > 1e-3:
        raise InputError(
            f"Full CI found no state with `spin` {molecule.spin}. Check `spin`, or use `method:"
            " ccsd`."
        )
    up, down = (
        field.mo_coeff @ part @ field.mo_coeff.T for part in solver.make_rdm1s(vector, *shape)
    )
    return State("fci", float(np.min(energies)), spin_square, up + down, spin_matrix=up - down)
