"""The density of a PySCF calculation that the caller ran."""

from dataclasses import replace
from typing import Any

import numpy as np

from scelab.chemistry.gaussians import (
    atoms_of,
    gaussian_density,
    kind_of_functions,
    natural_occupations,
    overlap_of,
    with_spin,
)
from scelab.chemistry.limits import DENSITY_LIMIT, require_basis_within
from scelab.chemistry.methods import libxc_formula
from scelab.chemistry.molecules import without_core
from scelab.chemistry.states import (
    require_small_amplitudes,
    solve_state,
    spin_part,
    unbound_electron_warnings,
)
from scelab.chemistry.threads import pyscf_threads, run_pyscf_repeatably
from scelab.errors import InputError, optional
from scelab.model.arrays import Array, frozen
from scelab.model.density import Density

IN_ATOMIC_ORBITALS = (
    "Give the total density matrix in the atomic-orbital basis: for one in orbitals C, C @ matrix @"
    " C.T."
)
"""This advice ends each refusal of a density matrix."""
ROUNDED_COUNT = 1e-7
"""A count of electrons that is off by less than this share is only rounded."""
LEAST_REAL_OVERLAP = 0.02
"""A basis whose overlaps are all below this is too nearly orthonormal to tell from orbitals."""


@pyscf_threads()
def molecular_density(source: Any, density_matrix: Any | None) -> Density:
    """Return the density of a finished calculation, or of a molecule's density matrix."""
    molecule = require_molecule(getattr(source, "mol", source))
    require_basis_within(DENSITY_LIMIT, molecule)
    given = _own_matrix(source) if density_matrix is None else density_matrix
    matrix = _total(given, molecule.nao)
    overlap = overlap_of(molecule)
    electrons = int(molecule.nelectron)
    count = float(np.sum(matrix * overlap))
    if electrons < 1:
        raise InputError(
            f"The molecule has {electrons} electrons, and scelab needs one or more. Check its"
            " `charge`."
        )
    if not abs(count - electrons) < 1e-3 * electrons:
        raise InputError(
            f"The density matrix holds {count:.4g} electrons and the molecule {electrons}."
            f" {IN_ATOMIC_ORBITALS}"
        )
    # In orthonormal orbitals the plain trace counts the electrons. In overlapping ones it does so
    # only by a miracle.
    trace_counts = abs(np.trace(matrix) - electrons) < 1e-6
    functions_overlap = np.abs(overlap - np.eye(len(overlap))).max() > LEAST_REAL_OVERLAP
    if density_matrix is not None and trace_counts and functions_overlap:
        raise InputError(
            "The density matrix seems to be in another basis: its trace counts the electrons."
            f" {IN_ATOMIC_ORBITALS}"
        )
    failed = "The method has failed here. Use ccsd, fci or CASSCF."
    natural_occupations(matrix, overlap, failed if density_matrix is None else IN_ATOMIC_ORBITALS)
    notes = [
        f"Warning: the basis cannot hold the core of {element}, which has no core potential. Is"
        " `ecp` missing?"
        for element in without_core(molecule)
    ]
    if abs(count / electrons - 1) > ROUNDED_COUNT:
        notes.append(
            f"Warning: the density matrix holds {count:.7g} electrons, and was rescaled to"
            f" {electrons}."
        )
    if molecule.omega:
        notes.append(
            f"Warning: the molecule has omega = {molecule.omega:g}. Its density was kept, "
            "and U and V_ee are for the repulsion that `cost` names, which is not attenuated."
        )
    origin = "the given density matrix"
    if density_matrix is None:
        origin = _origin(source)
        notes += _warnings_on(source)
    notes.append(
        f"The density is that of {origin}: {electrons} electrons in {molecule.nao} "
        f"{kind_of_functions(molecule)} functions, multiplicity {abs(molecule.spin) + 1}."
    )
    density = gaussian_density(molecule, matrix, atoms_of(molecule))
    density = with_spin(density, spin_part(given, molecule))
    return replace(density, notes=(*notes, *density.notes))


def require_molecule(molecule: Any) -> Any:
    """Return the argument if it is a PySCF molecule, and refuse anything else."""
    gto = optional("pyscf.gto", "A molecule", "pyscf")
    if not isinstance(molecule, gto.Mole) or hasattr(molecule, "lattice_vectors"):
        raise InputError(
            "Give a PySCF calculation, or a molecule with a density matrix. Periodic cells are not"
            " supported."
        )
    return molecule


def _origin(source: Any) -> str:
    """Name the calculation, and its functional as libxc resolved it."""
    origin = f"PySCF's {type(source).__name__}"
    if isinstance(functional := getattr(source, "xc", None), str):
        try:
            return f"{origin} with {functional} ({libxc_formula(functional)})"
        except (KeyError, ValueError, IndexError, NotImplementedError):
            return f"{origin} with a functional of its own"
    return origin


def _warnings_on(source: Any) -> list[str]:
    """Warn where a calculation's density may not be the one that its owner has in mind."""
    from pyscf import mcscf, scf

    notes = []
    if isinstance(source, scf.hf.SCF) and source.mo_energy is not None:
        notes += unbound_electron_warnings(source)
    keeps_orbitals = isinstance(source, mcscf.casci.CASCI) and not isinstance(
        source, mcscf.mc1step.CASSCF
    )
    if keeps_orbitals and not source._scf.converged:
        notes.append(
            "Warning: the SCF under this CASCI did not converge, and the density depends on its"
            " orbitals."
        )
    weights = np.atleast_1d(getattr(source, "weights", 1))
    if np.count_nonzero(weights) > 1:
        notes.append(
            f"Warning: this density is the average of {np.count_nonzero(weights)} states, with the"
            f" weights {', '.join(f'{weight:g}' for weight in weights)}. For one state, pass its"
            " density matrix."
        )
    if isinstance(getattr(source, "xc", None), str) and " - " in _origin(source):
        notes.append(
            f"Warning: `{source.xc}` has a part with a negative weight. PySCF reads a hyphen as a"
            " minus sign, and a comma joins exchange and correlation."
        )
    return notes


def _own_matrix(source: Any) -> Any:
    """Return a calculation's density matrix in atomic orbitals, if every part of it converged."""
    from pyscf import fci, mcscf, mp, scf

    unknown = f"scelab cannot take a density from {type(source).__name__}. {IN_ATOMIC_ORBITALS}"
    solved = getattr(source, "converged", getattr(source, "e_corr", None) is not None)
    if not np.all(solved) or not hasattr(source, "make_rdm1"):
        raise InputError(
            "There is no converged density. Run the calculation, or pass a density matrix."
        )
    if not hasattr(source, "e_tot"):
        raise InputError(unknown)
    if np.ndim(source.e_tot):
        raise InputError(
            "The calculation has several states. Pass the density matrix of one, in atomic"
            " orbitals."
        )
    # CASSCF optimises its own orbitals, and CASCI is defined for whichever it is given.
    if isinstance(source, scf.hf.SCF | mcscf.casci.CASBase):
        return source.make_rdm1()
    if isinstance(source, fci.direct_spin1.FCIBase):
        # It does not keep its orbitals. Full CI is the same in any, so it is solved again in known
        # ones.
        again = run_pyscf_repeatably(lambda: solve_state(source.mol, "fci"))
        if not abs(again.energy - source.e_tot) < 1e-6:
            raise InputError(
                f"This FCI state is not the lowest of its molecule's spin. {IN_ATOMIC_ORBITALS}"
            )
        return again.matrix
    if not getattr(getattr(source, "_scf", None), "converged", True):
        raise InputError(
            f"The SCF under this {type(source).__name__} did not converge. Converge it, or pass a"
            " density matrix."
        )
    if isinstance(source, mp.mp2.MP2 | mp.ump2.UMP2 | mp.gmp2.GMP2) and source.t2 is not None:
        require_small_amplitudes(source.t2, "Use CASSCF or FCI, or pass a density matrix.")
    try:
        matrix = run_pyscf_repeatably(lambda: source.make_rdm1(ao_repr=True))
    except (TypeError, AttributeError, NotImplementedError):
        raise InputError(unknown) from None
    if getattr(source, "l1", None) is not None and not getattr(source, "converged_lambda", True):
        raise InputError(
            "The lambda equations, which give a coupled-cluster density, did not converge. "
            "Raise `max_cycle` and call `solve_lambda` again."
        )
    return matrix


def _total(given: Any, size: int) -> Array:
    """Return a symmetric density matrix that is summed over spin.

    It may be `given` as such, as a pair of matrices, or over spin orbitals.
    """
    matrix = frozen(np.real(np.asarray(given)), "density matrix")
    if matrix.shape == (2, size, size):
        matrix = matrix[0] + matrix[1]
    elif matrix.shape == (2 * size, 2 * size):
        matrix = matrix[:size, :size] + matrix[size:, size:]
    if matrix.shape != (size, size):
        raise InputError(
            f"The density matrix has shape {matrix.shape}. Give it in the {size} atomic orbitals."
        )
    return (matrix + matrix.T) / 2
