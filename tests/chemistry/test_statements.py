"""A file repeats itself, and its reader compares every statement.

Reference values are PySCF's own.
"""

import gzip
import json
import re

import numpy as np
import pytest

import scelab
from scelab.builders.densities import with_density

pytest.importorskip("iodata")
import h5py
import iodata
from ase import Atoms
from pyscf import gto, mcscf, scf
from pyscf.tools import molden
from test_chemistry import FAULTS, small_rules  # noqa: F401
from test_methods import hartree_of, mole

from scelab.inputs.config import MarginalSection
from scelab.inputs.formats import read_density
from scelab.inputs.grids.cube import write_cube
from scelab.inputs.reading import BOHR_PER_ANGSTROM, Cube

LIH = "Li 0 0 0; H 0 0 1.6"


def read(path, electrons=None, **keys):
    """Return the electrons, U and the notes."""
    reading = with_density(
        read_density(FAULTS / path, MarginalSection(file=str(path), **keys), electrons)
    )
    return reading.density.electrons, reading.density.hartree_energy, " ".join(reading.notes)


def edited(work, name, *changes):
    text = (FAULTS / name).read_text()
    for pattern, replacement in changes:
        text, count = re.subn(pattern, replacement, text, flags=re.M)
        assert count, pattern
    return work.path / work.write(text, name)


def array_section(label, numbers):
    rows = [
        "".join(f"{number:16.8E}" for number in numbers[k : k + 5])
        for k in range(0, len(numbers), 5)
    ]
    return "\n".join([f"{label:<43}R   N={len(numbers):12d}", *rows, ""])


@pytest.mark.parametrize(
    ("name", "hartree", "note"),
    [
        ("lih_casscf_no.fch", 4.829008, "dipole 2.449 debye"),
        ("water_td_header.fchk", 46.841841, "13 functions; the SCF density as stored"),
        ("ne_5z_pyscf.molden.gz", 66.148512, "h functions are dropped"),
        ("water_cfour_def2.molden", 46.845083, "CFOUR"),
        ("water_tag_spaces.wfx", 46.752980, "as wfx"),
        ("oh_appended.molden", 41.446478, "9 electrons"),
        ("water_gamess_punch.wfn", 46.752980, "was not read: 6 lines"),
        ("he_pyscf.chk", 2.053729, "5 spherical functions"),
    ],
)
def test_dialects(name, hartree, note):
    _, found, notes = read(name)
    assert found == pytest.approx(hartree, abs=1e-6)
    assert note in notes


@pytest.mark.parametrize(
    ("name", "change", "hartree"),
    [
        ("water_td_header.fchk", (r"^SP +RB3LYP.*", "FOpt"), 46.841841),
        (
            "water_td_header.fchk",
            (r"\AOwn test file\n.*\n", "\nFreq      RPBE1PBE TD-FC (NStates=3) Gen Auto\n"),
            46.841841,
        ),
        ("water_tag_spaces.wfx", (r"^</(\w+) ", r"  </ \1   "), 46.752980),
        (
            "water_tag_spaces.wfx",
            (r"^</.*", lambda tag: tag[0].upper() + "\n# a comment"),
            46.752980,
        ),
        (
            "water_gamess_punch.wfn",
            (r"^C1$", "C1\n" + " 1  1 9.94216494E-01 2.58465138E-02\n" * 3000),
            46.752980,
        ),
        (
            "oh_appended.molden",
            (r"^\[Molden Format\]", "[Molden Format]\n[Title]\nspin"),
            41.446478,
        ),
    ],
)
def test_relatives_of_the_dialects(work, name, change, hartree):
    path = edited(work, name, change).rename(work.path / "nameless.dat")
    assert read(path)[1] == pytest.approx(hartree, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "lih_casscf_no.fch",
            (r"^(Charge +I +)0", r"\g<1>1"),
            "`Charge` as 1, but its 2 alpha and 2 beta",
        ),
        ("lih_casscf_no.fch", (r"^(Multiplicity +I +)1", r"\g<1>3"), "`Multiplicity` as 3"),
        (
            "lih_casscf_no.fch",
            (r"^(Number of electrons +I +)4", r"\g<1>6"),
            "`Number of electrons` as 6",
        ),
        (
            "lih_casscf_no.fch",
            (r"\Z", array_section("Dipole Moment", [0, 0, 1.5])),
            r"as \(0.000, 0.000, 3.813\).*2.449",
        ),
        ("lih_casscf_no.fch", (r"\Z", array_section("Total SCF Density", [0] * 66)), "twice"),
        (
            "lih_casscf_no.fch",
            (r"\Z", array_section("Total MP2 Density", [0] * 55)),
            "do not fit its 11",
        ),
        (
            "water_tag_spaces.wfx",
            (r"(<Number of Electrons>\s+)10", r"\g<1>9"),
            "makes 9 electrons, and the orbitals hold 10",
        ),
        ("water_tag_spaces.wfx", (r"(<Net Charge>\s+)\S+", r"\g<1>-1"), "<Net Charge> makes 11"),
        ("water_gamess_punch.wfn", (r"(?s)\A.*", lambda whole: whole[0] * 2), "2 wavefunctions"),
        (
            "oh_appended.molden",
            (r"(?s)\A(.*)^O( +1 +8 +)\S+", r"\1O\g<2>0.5"),
            r"two different \[Atoms\]",
        ),
        ("oh_appended.molden", (r"^O( +1 +)8", r"N\g<1>8"), "labels atom 1 as N"),
        ("oh_beta_only.molden", ("Beta", "Beta"), "one spin only"),
        ("oh_beta_only.molden", ("Beta", "BETA "), "one spin only"),
    ],
)
def test_statements_that_disagree_are_refused(work, name, change, message):
    with pytest.raises(scelab.InputError, match=message):
        read(edited(work, name, change))


def as_iodata(field):
    molden.from_scf(field, "source.molden")
    data = iodata.load_one("source.molden")
    data.lot, data.obasis_name, data.energy = "hf", "basis", field.e_tot
    return data


def fchk_with(work, field, job, **densities):
    """In a basis of s and p functions, PySCF's order is the file's."""
    iodata.dump_one(as_iodata(field), "a.fchk", allow_changes=True)
    title, _, rest = (work.path / "a.fchk").read_text().split("\n", 2)
    extra = [
        array_section(f"Total {name} Density", m[np.tril_indices(len(m))])
        for name, m in densities.items()
    ]
    return work.path / work.write("\n".join([title, job, rest + "".join(extra)]), "a.fchk")


@pytest.mark.parametrize(("atoms", "spin"), [("Be", 0), ("Li 0 0 0; He 0 0 2", 1)])
def test_the_stored_density_wins_over_the_orbitals(work, atoms, spin):
    field = scf.RHF(mole(atoms, spin=spin)).run()
    matrix = mcscf.CASCI(field, 6, field.mol.nelectron - 2).run().make_rdm1()
    path = fchk_with(work, field, "SP RHF 6-31G", SCF=matrix)
    assert read(path)[1] == pytest.approx(hartree_of(field.mol, matrix), abs=1e-6)
    assert read(path, density="orbitals")[1] == pytest.approx(
        hartree_of(field.mol, field.make_rdm1()), abs=1e-6
    )
    assert abs(read(path)[1] - read(path, density="orbitals")[1]) > 1e-4


@pytest.mark.parametrize(
    ("job", "excited"), [("RB3LYP TD-FC", True), ("RCIS-FC", True), ("RCISD-FC", False)]
)
def test_the_ground_state_is_the_default(work, job, excited):
    field = scf.RHF(mole(LIH)).run()
    matrices = {
        "SCF": field.make_rdm1(),
        "CI": field.make_rdm1(mo_occ=np.array([2, 1, 1] + [0] * 8)),
    }
    path = fchk_with(work, field, f"SP {job} 6-31G", **matrices)
    expected = {
        name: pytest.approx(hartree_of(field.mol, matrix), abs=1e-6)
        for name, matrix in matrices.items()
    }
    _, hartree, notes = read(path)
    assert (hartree, "excited state's" in notes) == (expected["SCF" if excited else "CI"], excited)
    assert {name: read(path, density=name)[1] for name in matrices} == expected
    with pytest.raises(scelab.InputError, match="one of orbitals, scf, ci"):
        read(path, density="mp2")


def test_a_dipole_that_agrees_is_accepted(work):
    field = scf.RHF(mole("Li 1 2 3; He 1 2.5 5", charge=1)).run()
    path = fchk_with(work, field, "SP RHF 6-31G")
    path.write_text(
        path.read_text() + array_section("Dipole Moment", field.dip_moment(unit="AU", verbose=0))
    )
    assert "Dipole Moment" not in read(path)[2]


def test_molden_relatives(work):
    field = scf.RHF(mole("He", {"He": [*gto.basis.load("cc-pvdz", "He"), [5, [1.0, 1.0]]]})).run()
    molden.from_scf(field, "h.molden")
    assert read(work.path / "h.molden")[1] == pytest.approx(2.053729, abs=1e-6)
    field = scf.RHF(mole("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"})).run()
    molden.from_scf(field, "core.molden")
    text = (work.path / "core.molden").read_text()
    standard = re.sub(
        r"(?s)\[core\].*?(?=\[)",
        "[Pseudo]\nNa 1 1\n",
        re.sub(r"(?m)^Na( +1 +)1", r"Na\g<1>11", text),
    )
    notes = read(work.path / work.write(standard + "[FREQ]\n1100\n", "pseudo.molden"))[2]
    assert "2 electrons, charge 0" in notes
    assert "not read: [FREQ]" in notes


def test_checkpoints(work):
    def checked(calculation, matrix):
        assert read(work.path / "a.chk")[1] == pytest.approx(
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
    assert read(work.path / "a.chk", density="scf")[1] == pytest.approx(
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

    assert read(rewritten(atom="open('evaluated', 'w')", basis="open('evaluated', 'w')"))[0] == 2
    assert not (work.path / "evaluated").exists()
    for path, message in (
        (lambda: rewritten(_bas=[[0, 0, 3, 1, 0, 10**8, 30, 0]]), "damaged"),
        (lambda: rewritten(a="[[3,0,0],[0,3,0],[0,0,3]]"), "is periodic"),
        (lambda: rewritten(charge=-1), "the file has 3 electrons"),
        (lambda: work.path / work.write("\0\0\0\1", "gaussian.chk"), "formchk"),
    ):
        with pytest.raises(scelab.InputError, match=message):
            read(path())


EDITORS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "trimmed": lambda text: re.sub(r"(?m) +$", "", text).rstrip().encode(),
    "padded": lambda text: (text.replace("\n", " \n") + "\n\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_density_back(work, monkeypatch, seed):
    monkeypatch.setattr("scelab.quadrature.adaptive.BRICKS", {3: 300})
    rng = np.random.default_rng(seed)
    elements = [rng.choice(["Li", "Be", "B"]), "H", "He"]
    places = rng.normal(size=(3, 3)) * 0.2 + np.eye(3) * 1.1
    molecule = mole(
        list(zip(elements, places, strict=True)),
        {"default": "cc-pvdz", "He": "sto-3g"},
        charge=seed % 2,
        spin=None,
    )
    molecule.cart = bool(seed)
    field = scf.HF(molecule).set(chkfile="a.chk").run()
    data = as_iodata(field)
    names = ["source.molden", "a.molden", "a.fchk"] + ["a.wfn", "a.wfx"] * molecule.cart
    for name in names[1:]:
        iodata.dump_one(data, name, allow_changes=True)
    centre = np.average(molecule.atom_coords(), axis=0, weights=molecule.atom_charges())
    dipole = np.linalg.norm(field.dip_moment(origin=centre, verbose=0))
    hartree = hartree_of(molecule, field.make_rdm1())
    for name in [*names, "a.chk"]:
        found = read(work.path / name)
        assert found[:2] == (molecule.nelectron, pytest.approx(hartree, rel=1e-7)), name
        assert float(re.search(r"dipole (\S+)", found[2])[1]) == pytest.approx(dipole, abs=6e-4), (
            name
        )
        text = None if name == "a.chk" else (work.path / name).read_text()
        for editor in list(EDITORS)[seed::3] if text else ():
            (work.path / name).write_bytes(EDITORS[editor](text))
            again = read(work.path / name)
            assert again == (found[0], pytest.approx(found[1], rel=1e-12), found[2]), (name, editor)


def gaussians(work, title, bond=1.4, scale=1.0, low=-5.0, numbers=(1, 1)):
    """Two electrons in unit Gaussians.

    With a `scale`, all lengths are divided by it, and the density follows.
    """
    atoms = np.array([[numbers[0], 1, 0, 0, -bond / 2], [numbers[1], 1, 0, 0, bond / 2]])
    cube = Cube(np.full(3, low), np.eye(3) * -low / 12, atoms, np.zeros((25, 25, 25)))
    values = (
        sum(np.exp(-((cube.points - atom[2:]) ** 2).sum(axis=1)) for atom in atoms) / np.pi**1.5
    )
    atoms[:, 2:] /= scale
    write_cube(
        work.path / "a.cube",
        Cube(cube.origin / scale, cube.voxel / scale, atoms, scale**3 * values.reshape(25, 25, 25)),
        "",
    )
    return work.path / work.write(
        title + "\n\n" + (work.path / "a.cube").read_text().split("\n", 2)[2], "a.cube"
    )


def moments(path, electrons=2, **keys):
    """Return the integral and the mean squared radius, of the points as they are read."""
    reading = read_density(path, MarginalSection(file=path.name, **keys), electrons)
    shares = reading.samples.weights / reading.samples.weights.sum()
    centred = reading.samples.points - shares @ reading.samples.points
    return reading.integral, shares @ (centred**2).sum(axis=1)


@pytest.mark.parametrize("editor", EDITORS)
def test_a_cube_gives_its_density_back(work, editor):
    path = gaussians(work, "density")
    path.write_bytes(EDITORS[editor](path.read_text()))
    assert moments(path) == pytest.approx((2, 1.5 + 0.49), rel=1e-4)


def test_a_cube_in_angstrom(work):
    result = scelab.solve_density(
        FAULTS / "h2_all_angstrom.cube.gz", 2, settings=scelab.Settings(gap=0.9)
    )
    assert result.continuum.hartree_energy == pytest.approx(1.300, abs=5e-3)
    assert "lengths were read in angstrom" in result.notes[0]
    for title, bond, numbers in (
        ("rho [e/A^3]", 2.1, (7, 7)),
        ("rho per cubic Angstrom, all lengths in Ang", 3.0, (2, 2)),
    ):
        path = gaussians(work, title, bond, BOHR_PER_ANGSTROM, numbers=numbers)
        assert moments(path) == pytest.approx((2, 1.5 + bond**2 / 4), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"title": "density", "scale": BOHR_PER_ANGSTROM}, "0.741 apart"),
        ({"title": "density, units: angstrom"}, "title gives lengths in angstrom"),
        ({"title": "Property: Db [e/a0^3]"}, "one spin"),
        ({"title": "Electron density from Alpha SCF Density"}, "one spin"),
        ({"title": "ELECTRON DENSITY (spin down)"}, "one spin"),
        ({"title": "density of 3 electrons"}, "gives 3 electrons, and `electrons` is 2"),
        ({"title": "Integrated charge: 1.0"}, "integral as 1.0, and its values make 2"),
    ],
)
def test_cubes_that_contradict_themselves(work, options, message):
    path = gaussians(work, **options)
    with pytest.raises(scelab.InputError, match=message):
        moments(path)
    assert moments(path, ignore_title=True, units="bohr")[0] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "title", ["total density, alpha + beta", "density of alpha-pinene", "rho in e/bohr^3"]
)
def test_innocent_titles(work, title):
    assert moments(gaussians(work, title))[0] == pytest.approx(2, rel=1e-4)


def test_one_spin_and_tight_boxes(work):
    assert (
        "one spin"
        in work.run("solve-ot", FAULTS / "li_psi4_Da.cube.gz", "--electrons", 3, code=2).stderr
    )
    message = work.run(
        "solve-ot", FAULTS / "water_tight_box.cube", "--electrons", 10, code=2
    ).stderr
    assert "cuts the molecule off" in message
    assert "is periodic" not in message
    for low, bond in ((-1.2, 1.4), (-1.6, 2.4)):
        try:
            said = " ".join(
                read_density(gaussians(work, "", bond, low=low), MarginalSection(), 2).notes
            )
        except scelab.InputError as error:
            said = str(error)
        assert "cuts the molecule off" in said


@pytest.mark.parametrize(
    ("cell", "periodic"), [((5, 5, 5), True), ((5, 6, 7), False), ((5, 6, 7, 80, 90, 100), True)]
)
def test_an_xsf_file_from_ase(work, cell, periodic):
    atoms = Atoms("He", cell=cell, pbc=periodic, scaled_positions=[[0.5] * 3])
    points = np.indices((20, 22, 24)).reshape(3, -1).T / (20, 22, 24) @ atoms.cell
    squared = ((points - atoms.positions) ** 2).sum(axis=1) * BOHR_PER_ANGSTROM**2
    atoms.write(
        "a.xsf", data=(2 * BOHR_PER_ANGSTROM**3 / np.pi**1.5 * np.exp(-squared)).reshape(20, 22, 24)
    )
    assert moments(work.path / "a.xsf") == pytest.approx((2, 1.5), rel=1e-3)


@pytest.mark.parametrize(
    ("diagonal", "noted"), [(1.0, True), (-2.0, True), (0.0, False), (np.inf, False)]
)
def test_a_finite_diagonal_of_a_cost_matrix_is_noted(diagonal, noted):
    matrix = np.ones((4, 4))
    np.fill_diagonal(matrix, diagonal)
    result = scelab.solve_ot(
        scelab.grid(4), np.ones(4), 2, cost=scelab.Cost("matrix", matrix=matrix)
    )
    assert any("Sites are never shared" in note for note in result.notes) == noted


OPEN_SHELLS = [("B", 1), ("Li 0 0 0; H 0 0 1.7", 2)]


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
        read(work.path / "one.molden")
    appended = work.path / work.write("".join(texts), "both.molden")
    assert read(appended)[1] == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)


@pytest.mark.parametrize(("atoms", "spin"), OPEN_SHELLS)
def test_the_wfn_block_of_an_open_shells_punch_file(work, atoms, spin):
    field = scf.UHF(mole(atoms, spin=spin)).run()
    iodata.dump_one(as_iodata(field), "a.wfn", allow_changes=True)
    block = (work.path / "a.wfn").read_text()
    punch = f" $DATA\ntitle\nC1\n $END\n----- TOP OF INPUT FILE -----\n{block} $GRAD\n $END\n"
    found = read(work.path / work.write(punch, "job.dat"))
    assert found[1] == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)


def test_dropped_h_functions_of_an_open_shell(work):
    basis = {"Li": [*gto.basis.load("6-31g", "Li"), [5, [0.5, 1.0]]]}
    field = scf.UHF(mole("Li", basis, spin=1)).run()
    molden.from_scf(field, "h.molden")
    _, hartree, notes = read(work.path / "h.molden")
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
    _, hartree, notes = read(work.path / "cfour.molden")
    assert hartree == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-6)
    assert "CFOUR" in notes
    assert "contractions were not normalised" in notes
