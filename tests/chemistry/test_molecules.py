"""PySCF objects, wavefunction files, `molecule` configs and KS-SCE."""

import json
import sys

import numpy as np
import pytest
from conftest import slow

import scelab

pyscf = pytest.importorskip("pyscf")
from pyscf import cc, ci, fci, gto, mcscf, mp, scf  # noqa: E402
from pyscf.tools import molden  # noqa: E402

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def helium(basis="cc-pvdz"):
    return scf.RHF(gto.M(atom="He", basis=basis, verbose=0)).run()


def hartree(source, matrix=None):
    return scelab.from_pyscf(source, matrix, sites=4).source.hartree_energy


def test_each_calculation_gives_its_own_density():
    """For two electrons, all but MP2 are full CI."""
    field = helium()
    solver = fci.FCI(field).run()
    matrix = field.mo_coeff @ solver.make_rdm1(solver.ci, 5, 2) @ field.mo_coeff.T
    exact, mean = (np.sum(field.get_j(dm=dm) * dm) / 2 for dm in (matrix, field.make_rdm1()))
    assert abs(exact - mean) > 1e-3
    unrestricted, general = field.to_uhf(), field.to_ghf()
    for source in (
        solver,
        cc.CCSD(field).run(),
        ci.CISD(field).run(),
        cc.CCSD(unrestricted).run(),
        cc.CCSD(general).run(),
        mcscf.CASSCF(field, 5, 2).run(),
    ):
        assert hartree(source) == pytest.approx(exact, abs=2e-5)
    assert hartree(general) == pytest.approx(mean)
    assert exact < hartree(mp.MP2(field).run()) < mean - 1e-3
    with pytest.raises(scelab.InputError, match="no converged density"):
        hartree(cc.CCSD(field))


def test_a_matrix_in_the_wrong_basis_is_refused():
    field = helium()
    for matrix in (np.diag(field.mo_occ), cc.CCSD(field).run().make_rdm1()):
        with pytest.raises(scelab.InputError, match="atomic-orbital basis"):
            hartree(field.mol, matrix)
    minimal = helium("sto-3g")
    assert hartree(minimal.mol, minimal.make_rdm1()) == pytest.approx(hartree(minimal))


def test_a_ghost_atom_on_a_real_one():
    field = scf.RHF(gto.M(atom="He 0 0 0; ghost-H 0 0 0", basis="6-31g", verbose=0)).run()
    density = scelab.from_pyscf(field, sites=4).source
    assert (density.integral, len(density.atoms)) == (pytest.approx(2, rel=1e-4), 1)


@pytest.mark.parametrize("cart", [False, True])
def test_water_by_three_routes(work, cart):
    pytest.importorskip("iodata")
    field = scf.RHF(gto.M(atom=WATER, basis="cc-pvdz", cart=cart, verbose=0)).run(conv_tol=1e-10)
    molden.from_scf(field, "water.molden")
    (work.path / "water.xyz").write_text("3\nwater\n" + WATER.replace("; ", "\n"))
    direct = scelab.from_pyscf(field, sites=20)
    others = [scelab.read_config("water.molden", ["marginal.sites=20"])]
    if not cart:
        assert direct.source.hartree_energy == pytest.approx(46.90124, abs=1e-4)
        others.append(
            scelab.read_config(
                work.write({"molecule": {"atoms": "water.xyz", "basis": "cc-pvdz", "method": "HF"}})
            )
        )
    for job in others:
        assert (job.problem.electrons, job.problem.source.hartree_energy) == (
            10,
            pytest.approx(direct.source.hartree_energy, abs=1e-5),
        )
    assert "the SCF density" in others[0].reading.notes[0]


def test_a_wavefunction_file_needs_no_config(work):
    iodata = pytest.importorskip("iodata")
    solver = mcscf.CASSCF(helium(), 2, 2).run(natorb=True)
    molden.from_mcscf(solver, "he.molden", cas_natorb=True)
    quick = "--set", "solver.gap=0.5", "--set", "marginal.sites=20"
    outcome = work.run("solve-ot", "he.molden", *quick)
    assert "natural" in outcome.stderr
    stored = json.loads((work.path / "results/he/result.json").read_text())
    assert stored["hartree_energy"] == pytest.approx(hartree(solver), abs=1e-4)
    assert scelab.read_config("results/he/config.yaml").checksum == stored["input_checksum"]
    work.run("report", "results")
    page = (work.path / "results/report.html").read_text()
    assert "<canvas" in page
    assert "http" not in page.replace("base64,", " ").split("<img")[0]
    assert (
        "has 2 electrons, not 4"
        in work.run("solve-ot", "he.molden", "--electrons", 4, code=2).stderr
    )
    data = iodata.load_one("he.molden")
    data.mo.coeffs *= 0.99
    iodata.dump_one(data, "short.wfx", allow_changes=True)
    assert "short.wfx" in work.run("solve-ot", "short.wfx", code=2).stderr


def test_a_missing_extra_names_its_command(work, monkeypatch):
    monkeypatch.setitem(sys.modules, "iodata", None)
    (work.path / "a.molden").write_text("")
    assert 'pip install "scelab[molecules]"' in work.run("solve-ot", "a.molden", code=2).stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atoms": "H 0 0 0; H 0 0 __import__('os').getpid()"}, "is not an atom"),
        ({"atoms": "H 0 0 0; Qq 0 0 1"}, "is not an atom"),
        ({"atoms": "H 0 0 0; H 0 0 nan"}, "is not an atom"),
        ({"atoms": "H 0 0 0; H 0 0 0"}, "less than 0.1 bohr"),
        ({"atoms": "absent.xyz"}, "Cannot read"),
        ({"basis": "cc-pvxz"}, "no basis"),
        ({"basis": "case.yaml"}, "no basis"),
        ({"spin": 1}, "Correct `charge` or `spin`"),
        ({"charge": 1, "spin": 1}, "two electrons or more"),
        ({"method": "guess"}, "cannot run `guess`"),
        ({"atoms": WATER, "basis": "cc-pvtz", "method": "fci"}, "Full CI would need"),
    ],
)
def test_refusals(work, changes, message):
    assert message in work.refusal(
        {"molecule": {"atoms": "H 0 0 0; H 0 0 0.74", "basis": "sto-3g"} | changes}
    )


@pytest.mark.parametrize("method", ["pbe", "mp2", "ccsd", "fci"])
def test_methods(work, method):
    config = {
        "molecule": {"atoms": "Li 0 0 0", "spin": 1, "basis": "6-31g", "method": method},
        "marginal": {"sites": 9},
    }
    assert work.problem(config).source.hartree_energy == pytest.approx(4.05, rel=0.02)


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
