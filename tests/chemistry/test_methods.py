"""Methods, bases, geometries and PySCF objects, as chemists write them.

Reference values are PySCF's own.
"""

import io
import json
import re

import numpy as np
import pytest

import scelab
from scelab.chemistry.assembly import assemble
from scelab.inputs.molecules import read_molecule

pytest.importorskip("iodata")
import ase.io
from ase import Atoms
from pyscf import adc, cc, dft, gto, mcscf, mp, scf
from scipy.spatial.distance import pdist
from test_chemistry import FAULTS, WATER, small_rules  # noqa: F401

from scelab.chemistry.methods import resolve_method
from scelab.inputs.config import MoleculeSection
from scelab.inputs.geometries.atoms import parse_atoms

H2 = "H 0 0 0; H 0 0 0.74"
WATER_ATOMS = Atoms(
    "OH2", [[float(word) for word in line.split()[1:]] for line in WATER.split("\n")]
)


def read(path):
    """Return U, the method's energy and the notes."""
    job = scelab.read_config(path, ["marginal.sites=40"])
    notes = " ".join(job.reading.notes)
    return (
        job.problem.source.hartree_energy,
        float(re.search(r"energy (\S+) hartree", notes)[1]),
        notes,
    )


def configured(work, **molecule):
    return work.write({"molecule": {"basis": "6-31g", "method": "hf"} | molecule})


def hartree_of(molecule, matrix):
    total = np.reshape(matrix, (-1, molecule.nao, molecule.nao)).sum(axis=0)
    return np.vdot(scf.hf.get_jk(molecule, total)[0], total) / 2


def mole(atoms, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


@pytest.mark.parametrize(
    ("name", "hartree", "energy", "note"),
    [
        ("water_charges", 46.748925, None, "holds the nuclear charges"),
        ("he_lda_vwn5", None, -2.834079, "LDA_X + LDA_C_VWN"),
        ("he_lda", None, -2.722712, "no correlation. The usual LDA is `svwn`"),
        ("water_ma_def2_svp", None, None, "lacks p functions on H"),
        ("water_631gd", None, None, "18 functions of 6-31G(d) (spherical)"),
        ("water_631gd", None, None, "set `molecule.cartesian: true`"),
        ("h2_b3lyp_d3bj", 1.319055, None, "does not change the density"),
        ("he_rhf", 2.053729, None, "restricted hf"),
        ("he_bare", 2.053729, None, "1 atoms"),
        ("water_zmatrix", 46.730123, None, "Z-matrix"),
        ("water_basis_per_element", 46.685798, None, "sto-3g on H and cc-pvdz on O"),
        ("li_multiplicity", 4.062317, None, "multiplicity 2"),
        ("he_triplet", 1.753772, None, "<S^2> 2.000"),
        ("he_no_virtuals", 2.111426, None, "no room for correlation"),
    ],
)
def test_configs_that_are_read(name, hartree, energy, note):
    path = FAULTS / f"{name}.yaml"
    job = scelab.read_config(
        path, ["marginal.sites=40"] + ["molecule.method=hf"] * ("method" not in path.read_text())
    )
    notes = " ".join(job.reading.notes)
    assert note in notes
    assert hartree is None or job.problem.source.hartree_energy == pytest.approx(hartree, abs=2e-5)
    assert energy is None or f"energy {energy:.6f}"[:-1] in notes


@pytest.mark.parametrize(
    ("name", "message"), [("h2_hf_scan", "is ambiguous"), ("he_lb94", "without an energy")]
)
def test_configs_that_are_refused(work, name, message):
    assert message in work.run("solve-ot", FAULTS / f"{name}.yaml", code=2).stderr


def test_cartesian_functions(work):
    geometry = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
    _, energy, notes = read(configured(work, atoms=geometry, basis="6-31g(d)", cartesian=True))
    assert energy == pytest.approx(-76.010525, abs=1e-6)
    assert "19 functions" in notes
    assert "spherical here" not in notes
    for basis, noted in (("6-31+G**", True), ("6-311G*", False), ("6-31g", False)):
        section = MoleculeSection(atoms="N", spin=3, basis=basis)
        _, notes = assemble(read_molecule(section, work.path))
        assert any("spherical here" in note for note in notes) == noted


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("b88-lyp", "b88,lyp"),
        ("slater-vwn5", "lda,vwn5"),
        ("B3LYP-5", "b3lyp5"),
        ("m06-2x", "m062x"),
        ("cam-b3lyp", "camb3lyp"),
        ("pbe0-d3(bj)", "pbe0"),
        ("pbe-d4", "pbe"),
        ("upbe", "pbe"),
        ("revpbe", "revpbe"),
        ("rpbe", "rpbe"),
    ],
)
def test_a_functionals_name_means_what_a_chemist_means(name, meant):
    assert str(dft.libxc.parse_xc(resolve_method(name).functional)) == str(
        dft.libxc.parse_xc(meant)
    )


@pytest.mark.parametrize(
    "name", ["hf-pbe", "hf-lyp", "gga_x_lbm", "mgga_x_tb09", "lda_k_tf", "pbe-b3lyp", "__import__"]
)
def test_a_name_that_is_ambiguous_or_has_no_energy_is_refused(name):
    with pytest.raises(scelab.InputError, match=name):
        resolve_method(name)


@pytest.mark.parametrize(
    ("name", "lacking"),
    [("b88", "no correlation"), ("slater", "no correlation"), (",lyp", "no exchange")],
)
def test_half_a_functional_draws_a_warning(name, lacking):
    assert lacking in resolve_method(name).notes[0]


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        (
            {"atoms": "Li", "multiplicity": 2, "method": "ROHF"},
            lambda: scf.ROHF(mole("Li", spin=1)),
        ),
        ({"atoms": "N", "multiplicity": 4, "method": "uhf"}, lambda: scf.UHF(mole("N", spin=3))),
        ({"atoms": H2, "spin": 2}, lambda: scf.UHF(mole(H2, spin=2))),
        ({"atoms": "Li", "charge": 1, "spin": 2}, lambda: scf.UHF(mole("Li", charge=1, spin=2))),
        (
            {"atoms": "Ne", "basis": "sto-3g", "method": "mp2"},
            lambda: scf.RHF(mole("Ne", "sto-3g")),
        ),
        (
            {"atoms": "F", "spin": 1, "basis": "sto-3g", "method": "ccsd"},
            lambda: scf.UHF(mole("F", "sto-3g", spin=1)),
        ),
        (
            {"atoms": "Li 0 0 0; H 0 0 1.6", "basis": {"li": "sto-3g", "default": "cc-pvdz"}},
            lambda: scf.RHF(mole("Li 0 0 0; H 0 0 1.6", {"Li": "sto-3g", "H": "cc-pvdz"})),
        ),
        (
            {"atoms": "Be", "basis": "cc-pvdz", "cartesian": True},
            lambda: scf.RHF(mole("Be", "cc-pvdz", cart=True)),
        ),
    ],
)
def test_states_and_bases(work, keys, reference):
    field = reference().run(conv_tol=1e-11)
    hartree, energy, _ = read(configured(work, **keys))
    assert energy == pytest.approx(field.e_tot, abs=1e-7)
    assert hartree == pytest.approx(hartree_of(field.mol, field.make_rdm1()), abs=1e-4)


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


def test_multiplicity_and_spin_are_one_run(work):
    jobs = [
        scelab.read_config(configured(work, atoms="Li", **key))
        for key in ({"multiplicity": 2}, {"spin": 1})
    ]
    assert jobs[0].checksum == jobs[1].checksum


def test_incomplete_bases_are_found_by_their_parents(work):
    for atoms, basis, warned in (
        ("Zn", "ma-def2-SVP", True),
        (H2, "madef2svp", True),
        (H2, "aug-cc-pvdz", False),
    ):
        notes = assemble(read_molecule(MoleculeSection(atoms=atoms, basis=basis), work.path))[1]
        assert any("lacks" in note for note in notes) == warned


@pytest.mark.parametrize("seed", range(4))
def test_a_zmatrix_has_its_distances_angles_and_dihedrals(seed):
    rng = np.random.default_rng(seed)
    rows = ["C"]
    wanted = []
    for atom in range(1, 7):
        partners = rng.permutation(atom)[:3]
        values = [rng.uniform(1, 2), rng.uniform(60, 150), rng.uniform(1, 359)][: len(partners)]
        rows.append(
            "H "
            + " ".join(
                f"{partner + 1} {value}" for partner, value in zip(partners, values, strict=True)
            )
        )
        wanted.append((atom, partners, values))
    atoms = Atoms("CH6", parse_atoms("; ".join(rows)).places)
    for atom, partners, values in wanted:
        measures = (atoms.get_distance, atoms.get_angle, atoms.get_dihedral)[: len(partners)]
        assert [
            measure(atom, *partners[: k + 1]) for k, measure in enumerate(measures)
        ] == pytest.approx(values)


@pytest.mark.parametrize(
    "text",
    [
        "H; C 1 1.06; C 2 1.2 1 180; H 3 1.06 2 180 1 0",
        "H1\nC1 H1 ch\nX C1 1.0 H1 90\nC2 C1 cc X 90 H1 180\nH2 C1 2.26 X 90 H1 -flat\n"
        "Variables:\nch=1.06\ncc 1.2\nflat = 180",
    ],
)
def test_linear_zmatrices(text):
    geometry = parse_atoms(text)
    assert geometry.labels == ["H", "C", "C", "H"]
    assert pdist(geometry.places) == pytest.approx(pdist(np.array([[0], [1.06], [2.26], [3.32]])))


@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ("{symbol} {number} {place}", "nuclear charges"),
        ("{symbol} {mass} {place}", "masses"),
        ("{symbol} {place} 0.1 -0.2 0.3", "columns after x, y, z"),
        ("{symbol} {index} {place}", None),
        ("{symbol} -1 {place}", None),
        ("{symbol} 0 {place}", None),
    ],
)
def test_extra_columns_in_an_xyz_file(work, row, outcome):
    rows = [
        row.format(
            symbol=atom.symbol,
            number=atom.number,
            mass=atom.mass,
            index=atom.index + 1,
            place=" ".join(map(str, atom.position)),
        )
        for atom in WATER_ATOMS
    ]
    section = MoleculeSection(
        atoms=work.write("\n".join(["3", "", *rows]), "a.xyz"), basis="sto-3g"
    )
    if outcome is None:
        with pytest.raises(scelab.InputError, match="extra column"):
            assemble(read_molecule(section, work.path))
    else:
        molecule, notes = assemble(read_molecule(section, work.path))
        assert molecule.atom_coords(unit="angstrom") == pytest.approx(
            WATER_ATOMS.positions, abs=1e-6
        )
        assert outcome in " ".join(notes)


def written(atoms, form, **options):
    ase.io.write(stream := io.StringIO(), atoms, format=form, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("ending", "form"),
    [
        ("pdb", "proteindatabank"),
        ("sdf", "sdf"),
        ("mol", "mol"),
        ("gjf", "gaussian-in"),
        ("gen", "gen"),
        ("tmol", "turbomole"),
    ],
)
def test_geometries_that_ase_writes(work, ending, form):
    name = work.write(written(WATER_ATOMS, form).replace("\n", "\r\n"), f"water.{ending}")
    molecule = scelab.read_config(name, ["molecule.basis=sto-3g"]).problem.mole
    assert molecule.elements == ["O", "H", "H"]
    assert molecule.atom_coords(unit="angstrom") == pytest.approx(WATER_ATOMS.positions, abs=6e-4)


def test_what_other_geometry_files_state(work):
    def used(text, name):
        job = scelab.read_config(work.write(text, name), ["molecule.basis=sto-3g"])
        return job.problem.mole, " ".join(job.reading.notes)

    molfile = written(WATER_ATOMS, "sdf")
    assert (
        used(molfile.replace("M  END", "M  CHG  1   1   1\nM  RAD  1   1   2\nM  END"), "a.sdf")[
            0
        ].nelectron
        == 9
    )
    assert (
        "hydrogens out"
        in used(written(Atoms("CO", [[0, 0, 0], [0, 0, 1.4]]), "proteindatabank"), "a.pdb")[1]
    )
    gaussian = "%chk=a\n#p hf/6-31g units=bohr\n\ntitle\n\n1 2\nLi\nH 1 r\n\nr=3.0\n\n"
    molecule, notes = used(gaussian, "a.com")
    assert (molecule.nelectron, *pdist(molecule.atom_coords())) == (3, pytest.approx(3.0))
    assert "method, basis and other options were not" in notes
    pdb = written(Atoms("CH", [[0, 0, 0], [0, 0, 1.1]]), "proteindatabank")
    nameless = "\n".join(line[:76] for line in pdb.replace("    C ", "   CA ", 1).split("\n"))
    for text, name, message in (
        (molfile * 2, "a.sdf", "2 geometries"),
        (written([WATER_ATOMS] * 3, "proteindatabank"), "a.pdb", "3 geometries"),
        (
            written(Atoms("CO", [[0, 0, 0], [1.5, 0, 0]]), "sdf").replace("3D", "2D"),
            "a.mol",
            "2D drawing",
        ),
        (nameless, "a.pdb", "may be C or Ca"),
        (gaussian + "--Link1--\n" + gaussian, "a.gjf", "2 geometries"),
        ("nonsense", "a.sdf", "cannot be read"),
    ):
        with pytest.raises(scelab.InputError, match=message):
            used(text, name)


def notes_of(*source):
    return " ".join(scelab.from_pyscf(*source, sites=20).notes)


@pytest.mark.parametrize(
    ("atoms", "spin", "factor"), [(WATER, 0, 0.9991), ("Li", 1, 1.0005), (H2, 2, 0.9999)]
)
def test_a_rescaled_density_matrix_is_noted(atoms, spin, factor):
    field = scf.HF(mole(atoms, spin=spin)).run()
    assert f"holds {factor * field.mol.nelectron:.7g} electrons" in notes_of(
        field.mol, factor * field.make_rdm1()
    )
    assert "rescaled" not in notes_of(field)


@pytest.mark.parametrize(("atoms", "omega"), [("He", 0.5), (H2, -0.3), ("Be", 1.0)])
def test_a_range_on_the_molecule_does_not_attenuate_u(atoms, omega):
    field = scf.RHF(mole(atoms, "cc-pvdz")).run()
    expected = hartree_of(field.mol, field.make_rdm1())
    field.mol.omega = omega
    problem = scelab.from_pyscf(field, sites=20)
    assert problem.source.hartree_energy == pytest.approx(expected, rel=1e-9)
    assert "omega" in problem.notes[0]
    assert field.mol.omega == omega


def test_ks_sce_keeps_or_refuses_a_molecules_settings():
    from scelab.chemistry.molecules import Molecule

    for name, value in (("nelectron", 2), ("nelec", (1, 1))):
        cation = mole("Be")
        setattr(cation, name, value)
        assert Molecule.of(cation).electrons == 2
    fractional = mole("He")
    fractional._atm[0, [gto.NUC_MOD_OF, gto.PTR_FRAC_CHARGE]] = (
        gto.NUC_FRAC_CHARGE,
        len(fractional._env),
    )
    fractional._env = np.append(fractional._env, 2.3)
    fractional.nelectron = 2
    smeared = mole("He")
    smeared.set_nuc_mod(0, 50.0)
    for molecule in (
        fractional,
        smeared,
        mole("He", nucmod="G"),
        mole("He").set(omega=0.4),
        mole(H2).set(enuc=3.0),
    ):
        with pytest.raises(scelab.InputError, match="cannot"):
            scelab.solve_molecule(molecule, settings=scelab.Settings(gap=0.9))


def test_calculations_that_did_not_converge():
    unconverged = scf.RHF(mole(WATER)).run(max_cycle=1)
    open_shell = scf.UHF(mole("N", spin=3)).run(max_cycle=1)
    for calculation in (
        mp.MP2(unconverged).run(),
        cc.CCSD(unconverged).run(),
        mp.MP2(open_shell).run(),
    ):
        with pytest.raises(scelab.InputError, match="SCF under this"):
            scelab.from_pyscf(calculation)
    assert "SCF under this CASCI" in notes_of(mcscf.CASCI(unconverged, 2, 2).run())
    for field in (scf.RHF(mole(WATER)).run(), scf.UHF(mole("B", spin=1)).run()):
        coupled = cc.CCSD(field).run()
        coupled.max_cycle = 1
        with pytest.raises(scelab.InputError, match="lambda equations"):
            scelab.from_pyscf(coupled)


def test_a_calculation_is_described():
    field = scf.RHF(mole("Li 0 0 0; H 0 0 1.6")).run()
    for weights in ([0.5, 0.5], [0.6, 0.2, 0.2]):
        assert f"average of {len(weights)} states" in notes_of(
            mcscf.CASSCF(field, 2, 2).state_average_(weights).run()
        )
    assert "average" not in notes_of(mcscf.CASSCF(field, 2, 2).run())
    subtracted = notes_of(dft.RKS(mole("He"), xc="lda-vwn5").run())
    assert "negative weight" in subtracted
    assert "(LDA_X - LDA_C_VWN): 2 electrons in 2 spherical functions" in subtracted


def test_objects_of_the_wrong_kind():
    ground = adc.ADC(scf.RHF(mole("He", "cc-pvdz")).run())
    ground.kernel_gs()
    points = scelab.grid(4)
    for call in (
        lambda: scelab.from_pyscf(ground),
        lambda: scelab.from_pyscf(scf.RHF(mole("He")).run().TDA().run()),
        lambda: scelab.solve_ot(points, np.ones(4), 2, cost=lambda distance: 1 / distance),
        lambda: scelab.solve_density("exp(-r)", 2, cost="yukawa"),
        lambda: scelab.solve_energy(points, None, 2, settings={"gap": 0.1}),
        lambda: scelab.solve("water.yaml"),
    ):
        with pytest.raises(scelab.InputError):
            call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "molecule": {
                    "atoms": "; ".join(f"Ne 0 0 {3 * k}" for k in range(101)),
                    "basis": "sto-3g",
                }
            },
            "limit is 1000",
        ),
        ({"electrons": 3}, "has 2 electrons, not 3"),
        ({"marginal": {"sites": 2, "dimension": 2}}, "another dimension"),
        ({"rounding": "fixing"}, "does not apply"),
        ({"relaxation": "sdp-coulomb2", "marginal": {"sites": 9000}}, "GB of memory"),
        ({"cost": {"kind": "riesz", "exponent": 3}, "solver": {"w_inf_gap": 0.1}}, "has no W_inf"),
        ({}, "holds other files"),
    ],
)
def test_refusals_come_before_the_scf(work, monkeypatch, changes, message):
    monkeypatch.setattr("scelab.chemistry.ground_density.solve_state", None)
    if not changes:
        (work.path / "out").mkdir()
        work.write("mine", "out/thesis.tex")
    assert message in work.refusal(
        {"molecule": {"atoms": "He", "basis": "sto-3g"}} | changes, "--out", "out"
    )


def test_gromacs_and_chemical_json(work):
    chemical_json = {
        "chemicalJson": 1,
        "atoms": {
            "elements": {"number": [8, 1, 1]},
            "coords": {"3d": WATER_ATOMS.positions.ravel().tolist()},
        },
        "properties": {"totalCharge": 1, "totalSpinMultiplicity": 2},
    }
    for text, name, electrons in (
        (written(WATER_ATOMS, "gromacs"), "a.gro", 10),
        (json.dumps(chemical_json), "a.cjson", 9),
    ):
        molecule = scelab.read_config(
            work.write(text, name), ["molecule.basis=sto-3g"]
        ).problem.mole
        assert molecule.nelectron == electrons
        assert molecule.atom_coords(unit="angstrom") == pytest.approx(
            WATER_ATOMS.positions, abs=6e-3
        )
