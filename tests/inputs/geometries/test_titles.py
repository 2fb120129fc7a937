"""Tests of `scelab/inputs/geometries/titles.py`."""

import pytest

import scelab
from tests.support.faulty_molecules import WATER
from tests.support.geometry_files import stated_state


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("CSD_code = ABC | q = -2 | S = 1 | MND = 6", (-2, 2)),
        ("Q=1, S=1/2", (1, 1)),
        ("q=+1 2S+1=4", (1, 3)),
        ("q: 1 M: 2", (1, 1)),
        ('{"molecular_charge": -1, "molecular_multiplicity": 2}', (-1, 1)),
        ("totalCharge=2 n_unpaired=2", (2, 2)),
        ("charge/mult: 1 4", (1, 3)),
        ("water with a +2 charge", (2, 0)),
        ("charge of 2-", (-2, 0)),
        ("xtb --chrg 1 --uhf 1", (1, 1)),
        ("-1 2 from a Gaussian input", (-1, 1)),
        ("0,3", (0, 2)),
        ("Triplet water", (0, 2)),
        ("water cation, charge=1, doublet", (1, 1)),
        ("spin=2 magmom=1.98", (0, 2)),
        ("UHF 6-31G* geometry", (0, 0)),
        ("1,2-dichloroethane's solvent", (0, 0)),
        ("1 3 butadiene", (0, 0)),
        ("0 3 6 9", (0, 0)),
        ("H = -76.3 S = 45.1 freq=3", (0, 0)),
        ("charge transfer at MP2/6-31+G*", (0, 0)),
        ("1 2 water", "unclear on the charge"),
        ("water 0 3", "unclear on the charge"),
        ("H2O2+", "unclear on the charge"),
        ("the dication", "unclear on the charge"),
        ("singlet-triplet gap", "Set `molecule.spin` to the right one"),
        ("charge=2 q=0", "Set `molecule.charge` to the right one"),
    ],
)
def test_a_charge_or_spin_in_a_title_is_used_or_refused(work, title, expected):
    work.write(f"3\n{title}\n{WATER}\n", "a.xyz")
    if isinstance(expected, str):
        with pytest.raises(scelab.InputError, match=expected):
            stated_state(work, "a.xyz")
        assert stated_state(work, "a.xyz", charge=2, spin=2) == (2, 2)
    else:
        assert stated_state(work, "a.xyz") == expected


@pytest.mark.parametrize(
    ("title", "charge", "spin"), [("triplet", 2, 2), ("doublet", 2, 0), ("0 3", 2, 0)]
)
def test_a_stated_spin_is_kept_unless_it_is_another_ions(work, title, charge, spin):
    work.write(f"3\n{title}\n{WATER}\n", "a.xyz")
    assert stated_state(work, "a.xyz", charge=charge) == (charge, spin)
