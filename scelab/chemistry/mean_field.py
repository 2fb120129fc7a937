"""One SCF: PySCF's mean field for a method, and its descent to a local minimum.

Stability is that of Seeger and Pople, J. Chem. Phys. 66, 3045 (1977), among real determinants of
one kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from scelab.chemistry.methods import Method
from scelab.chemistry.threads import pyscf_megabytes, run_pyscf
from scelab.model.arrays import Array

CONVERGENCE = 1e-10
"""Energies are converged to this many hartree. The density's error is about its square root."""
MOST_INSTABILITIES = 8
"""An SCF follows at most this many instabilities downhill."""
LEAST_DESCENT = 1e-6
"""Following an instability that gains fewer hartree than this only turns an open shell in space."""
SMALL_GAP = 0.15
"""If the empty levels are within this many hartree of the filled ones, a small gradient still
leaves a dipole.
"""
LEAST_OCCUPATION = 0.01
"""A smeared SCF has a trace of an electron in every level, which does not make that the HOMO."""


def mean_field(molecule: Any, method: Method) -> Any:
    """Return the mean field that a method starts from, with its integrals, ready to run."""
    from pyscf import dft, scf

    restricted = method.is_restricted_for(molecule.spin)
    if method.kind == "dft":
        field = (dft.RKS if restricted else dft.UKS)(molecule, xc=method.functional)
        field.disp = False
        if not method.keeps_nonlocal_part:
            field.nlc = False
    else:
        field = (scf.RHF if restricted else scf.UHF)(molecule)
    return with_stored_integrals(field).set(conv_tol=CONVERGENCE, chkfile=None)


def with_stored_integrals(field: Any) -> Any:
    """Give a mean field its two-electron integrals, if they fit in its memory.

    PySCF's threads add up their parts in the order in which they finish, so an SCF repeats only on
    one thread. Each integral is the same whichever thread computes it, so these use them all.
    """
    field.max_memory = pyscf_megabytes()
    if field._is_mem_enough():
        field._eri = run_pyscf(lambda: field.mol.intor("int2e", aosym="s8"))
    return field


def reference_of(field: Any) -> str:
    """Return a mean field's kind: restricted, restricted open-shell or unrestricted."""
    from pyscf import scf

    if isinstance(field, scf.uhf.UHF):
        return "unrestricted"
    return "restricted open-shell" if field.mol.spin else "restricted"


def highest_occupied_level(field: Any) -> float:
    """Return the energy of the HOMO in hartree.

    A restricted open shell's levels are a convention, so each spin's Fock matrix is used for it.
    """
    from pyscf import scf

    if not isinstance(field, scf.rohf.ROHF):
        return float(
            np.max(np.asarray(field.mo_energy)[np.asarray(field.mo_occ) > LEAST_OCCUPATION])
        )
    fock = field.get_fock()
    levels: list[Array] = []
    for matrix, least_occupation in (fock.focka, 1), (fock.fockb, 2):
        filled = field.mo_coeff[:, field.mo_occ >= least_occupation]
        levels.append(np.linalg.eigvalsh(filled.T @ matrix @ filled))
    return float(np.concatenate(levels).max())


def has_rotations(molecule: Any) -> bool:
    """Say whether either spin has both filled and empty orbitals, which could be mixed."""
    return any(0 < count < molecule.nao for count in molecule.nelec)


def local_minimum(field: Any) -> Any | None:
    """Return the stable mean field downhill of one that has run, or None if none is found.

    An SCF may stop at a saddle, such as H+ H- for stretched H2.
    """
    if not has_rotations(field.mol):
        return field
    levels = np.ravel(field.mo_energy)
    filled = np.ravel(field.mo_occ) > 0
    gap = levels[~filled].min(initial=np.inf) - levels[filled].max()
    if not field.converged or gap < SMALL_GAP:
        field = _descended(field, field.mo_coeff)
    field, is_stable = follow_instabilities(field, _descended)
    return field if is_stable and field.converged else None


def follow_instabilities(field: Any, descend: Callable[[Any, Array], Any]) -> tuple[Any, bool]:
    """Return where a mean field's instabilities lead, and whether none is left there.

    `descend` minimises the energy, from a mean field and the orbitals that replace its own.
    """
    for _ in range(MOST_INSTABILITIES):
        orbitals, stable = _softest_rotation(field)
        lower = field if stable else descend(field, orbitals)
        if lower.e_tot > field.e_tot - LEAST_DESCENT:
            return field, True
        field = lower
    return field, False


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
    return analyses[reference_of(field)](field, with_symmetry=False, return_status=True)


def _descended(field: Any, orbitals: Any) -> Any:
    """Return the mean field that Newton's method reaches from these orbitals."""
    solver = field.newton().set(conv_tol_grad=1e-7, ah_lindep=1e-20, ah_conv_tol=1e-20)
    solver.kernel(orbitals, field.mo_occ)
    solver.converged = (
        np.linalg.norm(solver.get_grad(solver.mo_coeff, solver.mo_occ)) < CONVERGENCE**0.5
    )
    return solver.undo_soscf()
