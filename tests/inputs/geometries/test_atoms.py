"""Tests of `scelab/inputs/geometries/atoms.py`."""

import numpy as np
import pytest

import scelab

pytestmark = pytest.mark.usefixtures("small_rules")


def test_a_wrapped_chain_is_joined_bond_by_bond(work):
    """It is longer than half of the box, so the image nearest to the first atom is the
    wrong one.
    """
    chain = "".join(f"H {(9 + 0.9 * k) % 12:.2f} 0 0 0.25\n" for k in range(8))
    work.write(
        '8\nLattice="12 0 0 0 9 0 3 0 9"'
        f" Properties=species:S:1:pos:R:3:initial_charges:R:1\n{chain}",
        "h.xyz",
    )
    molecule = scelab.read_config("h.xyz", ["molecule.basis=sto-3g"]).problem.mole
    assert (np.diff(molecule.atom_coords(unit="angstrom")[:, 0]), molecule.nelectron) == (
        pytest.approx([0.9] * 7),
        6,
    )
