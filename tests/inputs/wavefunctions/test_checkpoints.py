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
