"""Tests of `scelab/inputs/wavefunctions/wfn.py`."""

import iodata
import pytest
from pyscf import scf

from tests.support.configured_molecules import hartree_of, mole
from tests.support.wavefunction_files import OPEN_SHELLS, as_iodata, read_marginal

pytestmark = pytest.mark.usefixtures("small_rules")


@pytest.mark.parametrize(("atoms", "spin"), OPEN_SHELLS)
def test_the_wfn_block_of_an_open_shells_punch_file(work, atoms, spin):
    field = scf.UHF(mole(atoms, spin=spin)).run()
    iodata.dump_one(as_iodata(field), "a.wfn", allow_changes=True)
    block = (work.path / "a.wfn").read_text()
    punch = f" $DATA\ntitle\nC1\n $END\n----- TOP OF INPUT FILE -----\n{block} $GRAD\n $END\n"
    found = read_marginal(work.path / work.write(punch, "job.dat"))
    assert found[1] == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)
