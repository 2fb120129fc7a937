"""Tests of `scelab/inputs/wavefunctions/checkpoints.py`."""

import json

import h5py
import pytest
from conftest import slow
from pyscf import mcscf, scf

import scelab
from tests.support.configured_molecules import hartree_of, mole
from tests.support.faulty_molecules import FAULTS
from tests.support.wavefunction_files import LIH, read_marginal

pytestmark = pytest.mark.usefixtures("small_rules")


@slow
def test_checkpoints(work):
    def checked(calculation, matrix):
        assert read_marginal(work.path / "a.chk")[1] == pytest.approx(
            hartree_of(calculation.mol, matrix), abs=1e-5
        )

    for molecule in (
        mole("B", "cc-pvdz", spin=1, cart=True),
        mole("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"}),
    ):
        field = scf.HF(molecule).set(chkfile="a.chk").run()
        checked(field, field.make_rdm1())
    field = scf.RHF(mole(LIH)).set(chkfile="a.chk").run()
    for natural in (False, True):
        active = mcscf.CASSCF(field, 2, 2).set(natorb=natural, chkfile="a.chk").run()
        checked(active, active.make_rdm1())
    assert read_marginal(work.path / "a.chk", density="scf")[1] == pytest.approx(
        hartree_of(field.mol, field.make_rdm1())
    )


def test_a_checkpoint_is_never_evaluated_or_trusted(work):
    def rewritten(**changes):
        path = work.path / "a.chk"
        path.write_bytes((FAULTS / "he_pyscf.chk").read_bytes())
        with h5py.File(path, "r+") as stored:
            described = json.loads(stored.pop("mol")[()]) | changes
            stored["mol"] = json.dumps(described)
        return path

    assert (
        read_marginal(rewritten(atom="open('evaluated', 'w')", basis="open('evaluated', 'w')"))[0]
        == 2
    )
    assert not (work.path / "evaluated").exists()
    for path, message in (
        (lambda: rewritten(_bas=[[0, 0, 3, 1, 0, 10**8, 30, 0]]), "damaged"),
        (lambda: rewritten(a="[[3,0,0],[0,3,0],[0,0,3]]"), "is periodic"),
        (lambda: rewritten(charge=-1), "the file has 3 electrons"),
        (lambda: work.path / work.write("\0\0\0\1", "gaussian.chk"), "formchk"),
    ):
        with pytest.raises(scelab.InputError, match=message):
            read_marginal(path())


def test_an_unconverged_checkpoint_is_refused(work):
    assert "did not converge" in work.run("solve-ot", FAULTS / "unconverged.chk", code=2).stderr


@pytest.mark.parametrize(
    "calculation",
    [
        lambda: scf.UHF(mole("O 0 0 0; H 0 0 1", spin=1)),
        lambda: scf.ROHF(mole("N 0 0 0; H 0 0 1", spin=2)),
        lambda: mole(LIH).RKS(xc="b3lyp"),
        lambda: scf.RHF(mole("Cl 0 0 0; H 0 0 1.3", "lanl2dz", ecp={"Cl": "lanl2dz"})),
    ],
    ids=["uhf", "rohf", "b3lyp", "core potential"],
)
def test_an_scf_that_was_stopped_early_is_told_from_a_finished_one(work, calculation):
    field = calculation().set(chkfile="a.chk", max_cycle=2).run()
    with pytest.raises(scelab.InputError, match="did not converge: by its method"):
        read_marginal(work.path / "a.chk")
    field.run(max_cycle=50)
    assert "orbitals are converged" in read_marginal(work.path / "a.chk")[2]


def test_a_method_that_is_not_recognised_is_refused_only_for_a_gross_failure(work):
    field = scf.RHF(mole("F 0 0 0; H 0 0 0.92")).density_fit()
    field.run(chkfile="a.chk", max_cycle=1, init_guess="1e")
    with pytest.raises(scelab.InputError, match="did not converge: by the method nearest"):
        read_marginal(work.path / "a.chk")
    scf.RHF(mole(LIH)).PCM().run(chkfile="b.chk")
    assert "not recognised" in read_marginal(work.path / "b.chk")[2]


def test_a_checkpoint_in_spinors():
    assert read_marginal("x2c_spinor.chk")[1] == pytest.approx(55.90336, abs=1e-5)


def test_general_orbitals_are_told_from_spinors(work):
    molecule = mole("Li 0 0 0; H 0.5 0.9 1.2")
    field = scf.GHF(molecule).x2c1e().run(chkfile="ghf.chk")
    matrix = field.make_rdm1().real
    size = molecule.nao
    hartree = hartree_of(molecule, matrix[:size, :size] + matrix[size:, size:])
    assert read_marginal(work.path / "ghf.chk")[1] == pytest.approx(hartree, abs=1e-8)
    scf.X2C(molecule).run(chkfile="spinors.chk")
    assert read_marginal(work.path / "spinors.chk")[1] == pytest.approx(hartree, abs=1e-4)
    scf.DHF(mole("He")).run(chkfile="dirac.chk")
    with pytest.raises(scelab.InputError, match="four-component spinors"):
        read_marginal(work.path / "dirac.chk")


@pytest.mark.parametrize("group", ["ccsd", "cisd", "tddft"])
def test_a_calculation_that_is_passed_over_is_named(work, group):
    path = work.path / "a.chk"
    path.write_bytes((FAULTS / "ccsd.chk").read_bytes())
    with h5py.File(path, "r+") as stored:
        stored.move("ccsd", group)
    assert f"{group.upper()} was not read" in read_marginal(path)[2]
