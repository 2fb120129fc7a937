"""The density that a chemist meant: bases, states, geometries and files.

The values of U are PySCF's own.
"""

import contextlib
import gzip
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import EVERYTHING

import scelab
from scelab.chemistry.assembly import assemble
from scelab.inputs.molecules import read_molecule

pytest.importorskip("iodata")
import iodata
from pyscf import gto, scf
from pyscf.data.elements import ELEMENTS
from pyscf.tools import molden

from scelab.chemistry.states import solve_state
from scelab.inputs.config import MoleculeSection

FAULTS = Path(__file__).parents[1] / "faults" / "molecules"
WATER, WATER_U = "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692", 47.3131


@pytest.fixture(autouse=True)
def small_rules(monkeypatch):
    monkeypatch.setattr("scelab.quadrature.adaptive.BRICKS", {3: 2000})


def read(path, *overrides):
    """Its electrons, U and notes."""
    method = ["molecule.method=hf"] * (
        str(path).endswith((".yaml", ".xyz")) and "method" not in Path(path).read_text()
    )
    job = scelab.read_config(path, [*method, *overrides, "marginal.sites=400"])
    return job.problem.electrons, job.problem.source.hartree_energy, " ".join(job.reading.notes)


@pytest.mark.parametrize(
    ("name", "electrons", "hartree", "note"),
    [
        (
            "hcl_lanl2dz.yaml",
            8,
            15.806,
            "stands in for 10 electrons, and the density is that of the 8 explicit",
        ),
        ("water_ccecp.yaml", 8, 21.583, "core potential for H, O"),
        ("cd_aug_pp.yaml", 20, 145.055, "20 explicit"),
        ("xe_dyall.yaml", 54, 2880.173, "54 electrons"),
        ("h2_8A_pbe.yaml", 2, 0.66002, "dipole 0.000 debye"),
        ("n_doublet_fci.yaml", 7, 25.900, "<S^2> 0.750"),
        ("water_wrapped.yaml", 10, 47.313, "joined in one piece"),
        ("water_mass_column.yaml", 10, 47.313, "energy -74.963"),
        ("lih_cation.yaml", 3, None, "`spin` as 1 unpaired, which was used"),
        ("h2_bohr.yaml", 2, 1.3492, "`units` as bohr, which was used"),
        ("br2.molden", 70, None, "70 electrons"),
        ("water_mp4_label.fchk", 10, 47.3009, "Total MP4 Density"),
        ("he_ghost.molden", 2, None, "1 atoms"),
        ("li_two_mo.molden", 3, 4.0825, "charge 0"),
        ("water_zeros_omitted.molden", 10, WATER_U, "dipole 1.72"),
        ("water_empty_title.molden", 10, WATER_U, "the SCF density"),
        ("water_banner.wfx", 10, WATER_U, "as wfx"),
        ("water_edf.wfx", 10, WATER_U, "core functions (EDF) were left out"),
        ("molden.input", 10, WATER_U, "as molden"),
    ],
)
def test_inputs_that_are_read(name, electrons, hartree, note):
    found = read(FAULTS / name)
    if hartree is None:
        if name.endswith(".molden"):
            text = (FAULTS / name).read_text()
            molecule, _, orbitals, fillings, *_ = molden.load(FAULTS / name)
            assert "made by pyscf" in text
            matrix = orbitals * fillings @ orbitals.T
        else:
            molecule = gto.M(atom="Li 0 0 0; H 0 0 1.6", charge=1, spin=1, verbose=0)
            matrix = scf.UHF(molecule).run().make_rdm1().sum(axis=0)
        hartree = np.vdot(scf.hf.get_jk(molecule, matrix)[0], matrix) / 2
    assert found[:2] == (electrons, pytest.approx(hartree, abs=6e-4))
    assert note in found[2]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("h2_7A_ccsd.yaml", "method: fci"),
        ("h2_6A_mp2.yaml", "method: fci"),
        ("lih_crystal.yaml", "is periodic"),
        ("water_cell.molden", "is periodic"),
        ("water_occup1.molden", "set `electrons` to 10"),
        ("li_alpha_only.molden", "one spin only"),
    ],
)
def test_inputs_that_are_refused(work, name, message):
    assert message in work.run("solve-ot", FAULTS / name, code=2).stderr


def test_the_config_says_which_spins_are_meant():
    assert read(FAULTS / "water_occup1.molden", "electrons=10")[:2] == (
        10,
        pytest.approx(WATER_U, abs=1e-4),
    )
    assert "one spin only" in read(FAULTS / "li_alpha_only.molden", "electrons=2")[2]


def test_ks_sce_refuses_a_valence_basis(work):
    assert "core potential" in work.run("solve-energy", FAULTS / "water_ccecp.yaml", code=2).stderr
    bare = gto.M(atom=WATER, basis="ccecp-cc-pvdz", verbose=0)
    with pytest.raises(scelab.InputError, match="core potential"):
        scelab.solve_molecule(bare)
    assert "cannot hold the core of O" in scelab.from_pyscf(scf.RHF(bare).run(), sites=20).notes[0]


@pytest.mark.parametrize("name", ["CHG", "CHGCAR_exponent", "h2_datagrid.xsf"])
def test_grids(work, name):
    shutil.copy(FAULTS / name, "nameless")
    for path in (FAULTS / name, "nameless"):
        assert scelab.read_config(path, ["electrons=2"]).reading.integral == pytest.approx(
            2.009, abs=1e-3
        )


@pytest.mark.parametrize(
    "changes",
    [
        {"DATAGRID_3D": "DATAGRID3D"},
        {"CRYSTAL": "DIM-GROUP\n 3 1", "\nDATAGRID": "\n BEGIN_DATAGRID", "E-": "D-"},
        {"rho\n": "", "CRYSTAL": "BEGIN_INFO\n# by hand\nEND_INFO\nCRYSTAL"},
    ],
)
def test_xsf_dialects(work, changes):
    text = (FAULTS / "h2_datagrid.xsf").read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    assert scelab.read_config(
        work.write(text, "a.xsf"), ["electrons=2"]
    ).reading.integral == pytest.approx(2.009, abs=1e-3)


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
    assert read("orbitals.txt.gz")[:2] == (10, pytest.approx(WATER_U, abs=1e-4))


@pytest.mark.parametrize(
    "name", ["molden.input", "water_banner.wfx", "water_mp4_label.fchk", "CHG", "h2_datagrid.xsf"]
)
def test_a_damaged_file_is_refused_in_our_own_words(work, name):
    text, rng = (FAULTS / name).read_text(), random.Random(0)
    lines = text.split("\n")
    damaged = [text[: len(text) * tenth // 10] for tenth in (1, 3, 5)]
    damaged += ["\n".join(np.delete(lines, rng.randrange(min(len(lines), 100)))) for _ in range(4)]
    refused = 0
    for version in damaged:
        try:
            scelab.read_config(work.write(version, name), ["electrons=10", "marginal.sites=20"])
        except scelab.InputError as error:
            refused += 1
            assert not re.search(r"Error|exception|scelab-", str(error))
    assert refused >= 3


@pytest.mark.parametrize(
    ("comment", "keys", "expected"),
    [
        ("water's energy is -76.0 a.u., gradient in hartree/bohr", {}, (0, 0, "angstrom")),
        ("charge = -1, multiplicity = 2", {}, (-1, 1, "angstrom")),
        ("Charge: 2+ spin=3", {}, (2, 2, "angstrom")),
        ("charge=2 spin=2", {}, (2, 2, "angstrom")),
        ("charge=1 spin=2 units=bohr", {"charge": 0, "units": "angstrom"}, (0, 0, "angstrom")),
        ("coordinates in atomic units", {}, (0, 0, "bohr")),
        ("0 1", {}, (0, 0, "angstrom")),
        ("1 2", {"charge": 1, "spin": 1}, (1, 1, "angstrom")),
        ("1 2", {}, "Set `molecule.charge`"),
        ("units=nm", {}, "Set `molecule.units`"),
        ("charge=0.4", {}, "Set `molecule.charge`"),
        ('Lattice="3.4 0 0 0 3.4 0 0 0 3.4"', {}, "is periodic"),
        ('Lattice="3.4 0 0 0 3.4 0 0 0 3.4" pbc="F F F"', {}, (0, 0, "angstrom")),
        (f"two frames\n{WATER}\n3\n", {}, "not one geometry"),
    ],
)
def test_what_a_geometry_file_states(work, comment, keys, expected):
    work.write(f"3\n{comment}\n{WATER.replace('O', 'O1').replace('H', '1', 1)}\n\n", "water.xyz")
    config = {"molecule": {"atoms": "water.xyz", "basis": "sto-3g", "method": "hf"} | keys}
    if isinstance(expected, str):
        assert expected in work.refusal(config)
    else:
        job = scelab.read_config(work.write(config))
        used = job.config.molecule
        assert (used.charge, used.spin, used.units, job.problem.electrons) == (
            *expected,
            10 - expected[0],
        )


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


def test_a_file_named_like_the_basis_does_not_hide_it(work):
    work.write("", "cc-pvdz")
    helium = read_molecule(MoleculeSection(atoms="He 0 0 0", basis="cc-pvdz"), work.path)
    assert assemble(helium)[0].nao == 5


BASES = sorted([*gto.basis.ALIAS, *gto.basis.GTH_ALIAS])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BASES if EVERYTHING else random.Random(0).sample(BASES, 40))
def test_each_basis_holds_its_electrons(name):
    """Atoms in their own core Hamiltonian.

    The 1s level shows whether the basis suits the electrons that it got.
    """
    covered = []
    for element in ELEMENTS[3:87]:
        with contextlib.suppress(
            RuntimeError, AttributeError, OSError, KeyError, ValueError, IndexError, TypeError
        ):
            covered += [element] * bool(gto.basis.load(name, element))
    for element in [*covered[:1], *covered[len(covered) // 2 :][:1], *covered[-1:]] or ["C"]:
        section = MoleculeSection(atoms=f"{element} 0 0 0; {element} 0 0 9", basis=name)
        try:
            molecule, notes = assemble(read_molecule(section, Path()))
        except scelab.InputError as error:
            assert re.search(
                "auxiliary|GTH|made for a core potential" if covered else "no basis|auxiliary",
                str(error),
            )
            continue
        number, core = gto.charge(element), molecule.atom_nelec_core(0)
        assert molecule.nelectron == 2 * (number - core)
        assert f"{molecule.nelectron} electrons" in notes[0]
        # A 1s shell needs exponents of the order of Z^2, and no valence basis has them.
        tightest = max(molecule.bas_exp(shell).max() for shell in range(molecule.nbas))
        assert core or tightest > 1.5 * number**2


@pytest.mark.parametrize("method", ["hf", "pbe", "b3lyp", "mp2", "ccsd", "fci"])
def test_stretched_hydrogen_has_no_dipole(work, method):
    for length in np.arange(0.5, 10.1, 0.5) if EVERYTHING else (0.5, 3, 10):
        config = work.write(
            {
                "molecule": {
                    "atoms": f"H 0 0 0; H 0 0 {length}",
                    "basis": "cc-pvdz",
                    "method": method,
                }
            }
        )
        try:
            _, hartree, notes = read(config)
        except scelab.InputError as error:
            assert length > 1.5 and method != "fci" and "method: fci" in str(error)
            continue
        assert "<S^2> 0.000, dipole 0.000" in notes
        if method == "ccsd":
            assert hartree == pytest.approx(read(config, "molecule.method=fci")[1], abs=1e-3)


@pytest.mark.parametrize(("gigabytes", "megabytes"), [(64, 32000), (2, 1000)])
def test_pyscf_gets_its_share_of_the_memory(monkeypatch, gigabytes, megabytes):
    monkeypatch.setenv("SCELAB_MEMORY_GB", str(gigabytes))
    assert (
        solve_state(gto.M(atom="He", basis="cc-pvdz", verbose=0), "hf").field.max_memory
        == megabytes
    )


@pytest.mark.parametrize("waters", [7, 16, 30] if EVERYTHING else [7])
def test_large_wavefunction_files(work, waters):
    unit = gto.format_atom(WATER, unit=1)
    atoms = [
        (name, np.add(place, 3.0 * np.array(np.unravel_index(k, (4, 3, 3)))))
        for k in range(waters)
        for name, place in unit
    ]
    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)).run()
    molden.from_scf(field, "a.molden")
    data = iodata.load_one("a.molden")
    data.lot, data.obasis_name, data.energy = "hf", "sto-3g", field.e_tot
    for ending in ("molden", "fchk", "wfn", "wfx"):
        if ending != "molden":
            iodata.dump_one(data, f"a.{ending}", allow_changes=True)
        hartree = np.vdot(field.get_j(), field.make_rdm1()) / 2
        assert read(f"a.{ending}")[:2] == (10 * waters, pytest.approx(hartree, rel=1e-8))
