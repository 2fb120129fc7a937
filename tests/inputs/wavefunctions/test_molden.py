"""Tests of `scelab/inputs/wavefunctions/molden.py`."""

import gzip
import re

import iodata
import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.tools import molden

import scelab
from tests.support.configured_molecules import hartree_of, mole
from tests.support.faulty_molecules import FAULTS, WATER_U, read_input
from tests.support.wavefunction_files import LIH, OPEN_SHELLS, as_iodata, read_marginal

pytestmark = pytest.mark.usefixtures("small_rules")


def with_sp_shells(text):
    s_shell = re.search(r" s +3 1.00\n( +5.033.*\n.*\n.*\n) p +3 1.00\n(.*\n.*\n.*\n)", text)
    rows = zip(s_shell[1].splitlines(), s_shell[2].splitlines(), strict=True)
    return text.replace(
        s_shell[0], " SP 3 1.00\n" + "".join(f"{s} {p.split()[1]}\n" for s, p in rows)
    )


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\nO ", "\nO1 ").replace("\nH   2", "\nh_2 2"),
        lambda text: (
            "A banner\n"
            + text.replace("[Molden Format]", "[MOLDEN FORMAT]").replace(" Sym=", "\n Sym=")
        ),
        lambda text: re.sub(
            r"-?\d+\.\d{6,}(e-\d+)?", lambda x: f"{float(x[0]):.12E}".replace("E", "D"), text
        ),
        lambda text: (
            re.sub(r" (Ene|Spin)=.*\n", "", text).replace("\n\n2 0", "\n2 0") + "[FREQ]\n1595.0\n"
        ),
        with_sp_shells,
    ],
)
def test_molden_dialects(work, rewrite):
    original = (FAULTS / "molden.input").read_text()
    assert rewrite(original) != original
    (work.path / "orbitals.txt.gz").write_bytes(gzip.compress(rewrite(original).encode()))
    assert read_input("orbitals.txt.gz")[:2] == (10, pytest.approx(WATER_U, abs=1e-4))


def test_molden_relatives(work):
    field = scf.RHF(mole("He", {"He": [*gto.basis.load("cc-pvdz", "He"), [5, [1.0, 1.0]]]})).run()
    molden.from_scf(field, "h.molden")
    assert read_marginal(work.path / "h.molden")[1] == pytest.approx(2.053729, abs=1e-6)
    field = scf.RHF(mole("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"})).run()
    molden.from_scf(field, "core.molden")
    text = (work.path / "core.molden").read_text()
    standard = re.sub(
        r"(?s)\[core\].*?(?=\[)",
        "[Pseudo]\nNa 1 1\n",
        re.sub(r"(?m)^Na( +1 +)1", r"Na\g<1>11", text),
    )
    notes = read_marginal(work.path / work.write(standard + "[FREQ]\n1100\n", "pseudo.molden"))[2]
    assert "2 electrons, charge 0" in notes
    assert "not read: [FREQ]" in notes


@pytest.mark.parametrize(("atoms", "spin"), OPEN_SHELLS)
def test_a_file_for_each_spin(work, atoms, spin):
    field = scf.UHF(mole(atoms, "cc-pvdz", spin=spin)).run()
    texts = []
    for name, orbitals, fillings in zip(
        ("Alpha", "Beta"), field.mo_coeff, field.mo_occ, strict=True
    ):
        molden.from_mo(field.mol, "one.molden", orbitals, spin=name, occ=fillings)
        texts.append((work.path / "one.molden").read_text())
    with pytest.raises(scelab.InputError, match="one spin only"):
        read_marginal(work.path / "one.molden")
    appended = work.path / work.write("".join(texts), "both.molden")
    assert read_marginal(appended)[1] == pytest.approx(
        hartree_of(field.mol, field.make_rdm1()), abs=1e-6
    )


def test_dropped_h_functions_of_an_open_shell(work):
    basis = {"Li": [*gto.basis.load("6-31g", "Li"), [5, [0.5, 1.0]]]}
    field = scf.UHF(mole("Li", basis, spin=1)).run()
    molden.from_scf(field, "h.molden")
    _, hartree, notes = read_marginal(work.path / "h.molden")
    assert hartree == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)
    assert "h functions are dropped" in notes


@pytest.mark.parametrize(("atoms", "spin"), [(LIH, 0), ("Be 0 0 0; H 0.3 0.5 1.2", 1)])
def test_cfours_d_functions_with_unnormalised_contractions(work, atoms, spin):
    field = scf.HF(mole(atoms, "cc-pvdz", spin=spin, cart=True)).run()
    data = as_iodata(field)
    scales = []
    for shell in data.obasis.shells:
        scales += [3**-0.5] * 3 + [1] * 3 if shell.angmoms[0] == 2 else [1] * shell.nbasis
        shell.coeffs[:] *= 1.3 if len(shell.exponents) > 1 else 1
    data.mo.coeffs[:] *= np.array(scales)[:, None]
    iodata.dump_one(data, "cfour.molden", allow_changes=True)
    _, hartree, notes = read_marginal(work.path / "cfour.molden")
    assert hartree == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)
    assert "CFOUR" in notes
    assert "contractions were not normalised" in notes


@pytest.mark.parametrize(
    ("name", "hartree", "note"),
    [
        ("molcas_water.scf.molden", 46.86427, "charge 0"),
        ("nwchem_cartesian_d.molden", 46.55689, "charge 0"),
        ("xtb_h2s.molden", 14.99022, "charge 0"),
        ("xtb_water.molden", 22.44505, "charge 0, dipole 2.271 debye"),
    ],
)
def test_files_of_molcas_nwchem_and_xtb(name, hartree, note):
    _, found, notes = read_marginal(name)
    assert found == pytest.approx(hartree, abs=1e-5)
    assert note in notes
    assert ("Warning: this is a valence density" in notes) == name.startswith("xtb")


@pytest.mark.parametrize("is_cartesian", [True, False])
def test_contractions_that_hold_the_norms_of_d_f_and_g_primitives(work, is_cartesian):
    shells = [[order, [1.5, 0.6], [0.4, 0.5]] for order in range(5)]
    molecule = mole("He 0 0 0; H 0.3 0.5 0.6", {"He": shells, "H": "6-31g"}, charge=1)
    molecule.cart = is_cartesian
    field = scf.RHF(molecule).run()
    data = as_iodata(field)
    for shell in data.obasis.shells:
        shell.coeffs[:, 0] *= gto.gto_norm(int(shell.angmoms[0]), shell.exponents)
    iodata.dump_one(data, "a.molden", allow_changes=True)
    text = (work.path / "a.molden").read_text().replace("[GTO]", "[GTO] AU")
    hartree = read_marginal(work.path / work.write(text, "a.molden"))[1]
    assert hartree == pytest.approx(hartree_of(molecule, field.make_rdm1()), abs=1e-6)


@pytest.mark.parametrize(
    ("atoms", "charge", "section"),
    [
        ("Na 0 0 0; I 0 0 2.7", 0, ""),
        ("S 0 0 0; H 0 0 1.3", -1, ""),
        ("Ag 0 0 0; He 0 0 2.5", 1, ""),
        ("Na 0 0 0; H 0 0 1.9", 0, "[Nval]\nNa 1\n"),
    ],
)
def test_core_potentials_that_the_atoms_do_not_show(work, atoms, charge, section):
    cores = {symbol: "lanl2dz" for symbol in ("Na", "I", "S", "Ag") if symbol in atoms}
    field = scf.RHF(mole(atoms, dict(cores, default="sto-3g"), ecp=cores, charge=charge)).run()
    molden.from_scf(field, "stated.molden")
    text = re.sub(r"(?s)\[core\].*?(?=\[)", section, (work.path / "stated.molden").read_text())
    text = re.sub(
        r"(?m)^([A-Z][a-z]?)( +\d +)\d+", lambda row: f"{row[1]}{row[2]}{gto.charge(row[1])}", text
    )
    notes = read_marginal(work.path / work.write(text, "a.molden"))[2]
    centre = np.average(field.mol.atom_coords(), axis=0, weights=field.mol.atom_charges())
    dipole = np.linalg.norm(field.dip_moment(origin=centre, verbose=0))
    assert f"charge {charge}, dipole {dipole:.3f}" in notes
    assert ("lists full nuclear charges" in notes) == (not section)


def test_a_dication_with_all_its_electrons_is_no_valence_density(work):
    molden.from_scf(scf.RHF(mole("Mg", "sto-3g", charge=2)).run(), "a.molden")
    notes = read_marginal(work.path / "a.molden")[2]
    assert "charge 2" in notes
    assert "Warning" not in notes
