"""The state that a chemist means by a method's name, which is the lowest of the molecule's spin.

A calculation that fails to find it is refused.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scelab.chemistry.limits import require_affordable
from scelab.chemistry.mean_field import (
    CONVERGENCE,
    LEAST_DESCENT,
    highest_occupied_level,
    reference_of,
)
from scelab.chemistry.methods import Method, resolve_method
from scelab.chemistry.search import Solution, lowest_solution, notes_on_starts
from scelab.errors import InputError
from scelab.model.arrays import Array
from scelab.model.density import WeakLimit
from scelab.runtime.memory import require_memory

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
    """PySCF's mean field behind the state, if any. Its molecule may be placed differently."""
    spin_matrix: Array | None = None
    """This is the density matrix of one spin less that of the other."""
    notes: tuple[str, ...] = ()
    """What the user should know about the SCF's starts and its highest level."""


def solve_state(molecule: Any, method: str | Method) -> State:
    """Run a method, given by its name or as resolved, and return the state that it finds."""
    if isinstance(method, str):
        method = resolve_method(method)
    require_affordable(molecule, method.kind, not method.is_restricted_for(molecule.spin))
    if method.kind == "fci":
        return _full_ci(molecule)
    solution = _lowest_mean_field(molecule, method)
    field = solution.field
    description = f"{reference_of(field)} {method.description}"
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
    matrix = solution.to_given @ np.asarray(matrix) @ solution.to_given.T
    total = np.reshape(matrix, (-1, molecule.nao, molecule.nao)).sum(axis=0)
    spin_square = float(field.spin_square()[0])
    spin_matrix = spin_part(matrix, molecule)
    notes = (*notes_on_starts(solution), *unbound_electron_warnings(field))
    return State(description, float(energy), spin_square, total, field, spin_matrix, notes)


def unbound_electron_warnings(field: Any) -> list[str]:
    """Warn if a mean field is an anion's, and its highest occupied level lies above zero.

    A functional's self-interaction lifts that level even for an anion that is bound in nature.
    """
    is_anion = field.mol.nelectron > field.mol.atom_charges().sum()
    if not is_anion or (level := highest_occupied_level(field)) <= 0:
        return []
    if hasattr(field, "xc"):
        theory = "this functional"
        remedy = "Self-interaction does this even to stable anions, which `hf` may bind."
    else:
        theory = "Hartree-Fock"
        remedy = "If the anion is stable, it needs diffuse functions, or correlation, to be bound."
    return [
        f"Warning: the HOMO is {level:+.3g} hartree, so in {theory} the last electron is not bound."
        f" Only the basis holds it, and the density depends on the basis. {remedy}"
    ]


def spin_part(matrices: Any, molecule: Any) -> Array | None:
    """Return one spin's density matrix less the other's. A sum tells that only for a singlet."""
    matrices = np.real(np.asarray(matrices))
    if matrices.shape == (2, molecule.nao, molecule.nao):
        return matrices[0] - matrices[1]
    is_singlet = matrices.shape == (molecule.nao, molecule.nao) and not molecule.spin
    return np.zeros_like(matrices) if is_singlet else None


def weak_limit(field: Any) -> WeakLimit:
    """Return the exchange energy and the MP2 correlation energy of a Hartree-Fock mean field.

    It is refused if MP2 has broken down, since an interpolation cannot mend its initial slope.
    """
    matrix = field.make_rdm1()
    exchange = -np.sum(matrix * field.get_k(dm=matrix)) / (2 if matrix.ndim == 3 else 4)
    if not _has_double_excitations(field.mol):
        return WeakLimit(float(exchange), 0.0, float(field.e_tot))
    solved = _mp2(field, "Remove `correlation`, which starts from MP2.")
    return WeakLimit(float(exchange), float(solved.e_corr), float(field.e_tot))


def _has_double_excitations(molecule: Any) -> bool:
    """Say whether the basis has room to excite two electrons at once."""
    excitable = sum(min(count, molecule.nao - count) for count in molecule.nelec)
    return bool(excitable >= 2)


def _lowest_mean_field(molecule: Any, method: Method) -> Solution:
    """Return the lowest SCF solution for a method to start from, or refuse if there is none."""
    if method.is_restricted_for(molecule.spin) and molecule.spin and method.kind in CORRELATED:
        raise InputError(
            f"An open shell's {method.kind} is unrestricted here. Give `method: {method.kind}`."
        )
    try:
        solution = lowest_solution(molecule, method)
    except (KeyError, ValueError, IndexError, NotImplementedError, RuntimeError, ImportError):
        raise InputError(
            f"PySCF cannot run `{method.name:.40}`. Give hf, mp2, ccsd, fci or another functional."
        ) from None
    if solution is None:
        raise InputError(
            "The SCF found no stable state from any start. Check the geometry, `units`, `charge`"
            f" and `spin`. {TRY_FCI}"
        )
    return solution


def _largest_amplitude(*amplitudes: Any) -> float:
    """Return the largest size of any amplitude, in arrays or in tuples of them for the spins."""
    blocks = [
        block
        for each in amplitudes
        for block in (each if isinstance(each, tuple | list) else [each])
    ]
    return float(max(max(np.max(block, initial=0), -np.min(block, initial=0)) for block in blocks))


def require_small_amplitudes(amplitudes: Any, fix: str) -> None:
    """Refuse MP2's double amplitudes, with the advice `fix`, unless all of them are small."""
    largest = _largest_amplitude(amplitudes)
    if not largest < LARGE_AMPLITUDE:
        raise InputError(
            f"MP2 has broken down here: an amplitude is {largest:.3g}, which is not small. {fix}"
        )


def _mp2(field: Any, fix: str = TRY_FCI) -> Any:
    """Return PySCF's MP2 solution on a mean field, or refuse it with the advice `fix`."""
    from pyscf import mp

    solved = mp.MP2(field).run()
    require_small_amplitudes(solved.t2, fix)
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
            if reference_of(field) == "unrestricted"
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
    notes = tuple(unbound_electron_warnings(field))
    energy = float(np.min(energies))
    return State("fci", energy, spin_square, up + down, spin_matrix=up - down, notes=notes)
