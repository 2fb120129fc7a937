"""Tests of `scelab/kohn_sham/solve.py`."""

import pytest
from conftest import slow
from pyscf import fci, gto, scf
from pyscf.tools import molden

import scelab


@slow
def test_ks_sce_binds_the_hydride_ion(work, monkeypatch):
    monkeypatch.setattr("scelab.kohn_sham.solve.EFFORTS", (0.03,))
    summary = work.solve(
        {"molecule": {"atoms": "H 0 0 0", "charge": -1, "basis": "aug-cc-pvtz"}},
        command="solve-energy",
    )
    # On a radial grid, without a basis, the energy is -0.69728 and the HOMO -0.0983.
    assert -0.69728 < summary["upper_bound"] < summary["lower_bound"] + 4e-3 < -0.69728 + 6e-3
    assert summary["homo"] == pytest.approx(-0.0983, abs=1e-3)
    assert sum(summary["energy_terms"].values()) == pytest.approx(summary["upper_bound"], abs=1e-7)
    work.run("verify", "results/case")
    result = scelab.load("results/case")
    assert (result.homo, result.fillings[0], result.lower_bound) == (
        summary["homo"],
        pytest.approx(2),
        summary["lower_bound"],
    )
    _, _, orbitals, fillings, *_ = molden.load("results/case/orbitals.molden")
    assert orbitals * fillings @ orbitals.T == pytest.approx(result.density_matrix, abs=1e-4)
    assert scelab.read_config(
        "results/case/density.cube", ["electrons=2", "marginal.sites=9"]
    ).reading.integral == pytest.approx(2, abs=0.1)


@slow
def test_ks_sce_shares_a_stretched_bond_between_its_atoms(monkeypatch):
    monkeypatch.setattr("scelab.kohn_sham.solve.EFFORTS", (0.03,))
    molecule = gto.M(atom="H 0 0 0; H 0 0 10", unit="bohr", basis="cc-pvdz", verbose=0)
    result = scelab.solve_molecule(molecule)
    assert (
        -1.01
        < result.lower_bound
        < result.upper_bound
        < fci.FCI(scf.RHF(molecule).run()).kernel()[0]
    )
    with pytest.raises(scelab.InputError, match="chooses its own methods"):
        scelab.solve_molecule(molecule, settings=scelab.Settings(rounding="columns"))


@slow
def test_ks_sce_by_either_potential(monkeypatch):
    """The route for many electrons, tried on two. The brackets must meet."""
    monkeypatch.setattr("scelab.kohn_sham.solve.EFFORTS", (0.01,))
    molecule = gto.M(atom="He", basis="6-31g", verbose=0)
    meshed = scelab.solve_molecule(molecule)
    monkeypatch.setattr("scelab.kohn_sham.solve.FEW_ELECTRONS", 1)
    monkeypatch.setattr("scelab.density.lower.mesh.certificate.FEW_ELECTRONS", 1)
    swept = scelab.solve_molecule(molecule)
    assert (meshed.continuum.proof, swept.continuum.proof) == ("mesh", "swept")
    assert max(swept.lower_bound, meshed.lower_bound) < min(swept.upper_bound, meshed.upper_bound)
    assert swept.upper_bound == pytest.approx(meshed.upper_bound, abs=3e-3)


@slow
def test_ks_sce_for_nitrogen(work, monkeypatch):
    """Self-consistency must gain on the Hartree-Fock orbitals, and leave little more width than
    V_ee has.
    """
    monkeypatch.setattr("scelab.kohn_sham.solve.EFFORTS", (0.02,))
    result = work.verified(
        scelab.solve_molecule(gto.M(atom="N 0 0 0; N 0 0 1.098", basis="6-31g", verbose=0))
    )
    width, own = (
        result.upper_bound - result.lower_bound,
        result.continuum.upper - result.continuum.lower,
    )
    assert result.continuum.proof == "swept"
    assert width < 1.1 * own < 0.035 * abs(result.continuum.w_inf)
