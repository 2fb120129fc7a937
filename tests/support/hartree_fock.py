"""A Hartree-Fock calculation for the tests of the estimates."""

import pytest


def hartree_fock(atoms, basis):
    scf, gto = pytest.importorskip("pyscf.scf"), pytest.importorskip("pyscf.gto")
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()
