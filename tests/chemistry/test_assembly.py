"""Tests of `scelab/chemistry/assembly.py`."""

import pytest

from scelab.chemistry.assembly import assemble
from scelab.inputs.config import MoleculeSection
from scelab.inputs.molecules import read_molecule
from tests.support.configured_molecules import configured, energies_and_notes
from tests.support.faulty_molecules import WATER

pytestmark = pytest.mark.usefixtures("small_rules")


def test_cartesian_functions(work):
    geometry = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
    _, energy, notes = energies_and_notes(
        configured(work, atoms=geometry, basis="6-31g(d)", cartesian=True)
    )
    assert energy == pytest.approx(-76.010525, abs=1e-6)
    assert "19 functions" in notes
    assert "spherical here" not in notes
    for basis, noted in (("6-31+G**", True), ("6-311G*", False), ("6-31g", False)):
        section = MoleculeSection(atoms="N", spin=3, basis=basis)
        _, notes = assemble(read_molecule(section, work.path))
        assert any("spherical here" in note for note in notes) == noted


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"atoms": "Li", "multiplicity": 2, "spin": 3}, "give only one of them"),
        ({"atoms": "Li", "multiplicity": 1}, "one less than the `multiplicity`"),
        ({"atoms": WATER, "basis": {"O": "sto-3g"}}, "no basis for H"),
        ({"atoms": WATER, "basis": {"Q": "sto-3g"}}, "has the key `q`"),
        ({"atoms": "He", "pressure": 1}, "The keys here are atoms"),
        ({"atoms": "water.mol2"}, "ase convert"),
        ({"atoms": "O; H 1 __import__('os').getpid()"}, "neither a number nor a variable"),
        ({"atoms": "O; H 0 0.96"}, "counting from 1"),
        ({"atoms": "O; H 1 0.96; H 1 0.96"}, "needs 2 pairs"),
        ({"atoms": "O; H 1 0.96; H 1 0.96 1 104"}, "one atom twice"),
    ],
)
def test_molecules_that_are_refused(work, keys, message):
    assert message in work.refusal({"molecule": {"basis": "sto-3g"} | keys})
