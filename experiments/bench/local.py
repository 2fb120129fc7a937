"""v_xc and w against exact answers and sum rules, and for far fragments against one alone."""

import numpy as np
from pyscf import gto, scf
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import scelab
from experiments import geometries, spherical
from experiments.bench.measure import Measured, alone
from experiments.markdown import table

MOLECULES = {
    "He, off centre": ([("He", spherical.CENTRE * geometries.ANGSTROM_PER_BOHR)], "aug-cc-pvqz"),
    "Water": (geometries.WATER, "cc-pvdz"),
    "Benzene": (geometries.BENZENE, "cc-pvdz"),
}
WATERS = 10
APART = 40.0
"""The far waters lie this many bohr apart, where they hardly polarise each other."""
ROUGH_PROOF = scelab.Settings(gap=0.9, symmetry=False)
"""The estimates are those of the default run, and the bracket stops at its first level."""


def _hartree_fock(atoms: object, basis: str = "cc-pvdz", unit: str = "angstrom") -> scf.hf.RHF:
    return scf.RHF(gto.M(atom=atoms, basis=basis, unit=unit, verbose=0)).run()


def _measured(name: str) -> Measured:
    given = (_hartree_fock(*MOLECULES[name]),) if name in MOLECULES else (spherical.HOOKE, 2)
    result = scelab.solve_density(*given, settings=ROUGH_PROOF)
    continuum = result.continuum
    pair = result.problem.electrons == 2
    exact = spherical.local_errors(continuum, continuum.density.source.function) if pair else []
    rules = np.array(spherical.sum_rules(continuum)) / continuum.w_inf - 1
    cells = [
        f"{continuum.xc_potential_error:.1e}, {continuum.energy_density_error:.1e}",
        ", ".join(f"{error:.1e}" for error in exact),
        ", ".join(f"{miss:+.1e}" for miss in rules),
    ]
    return Measured(result.seconds, extra=cells)


def _far_waters() -> Measured:
    """Each is turned at random. v_xc is compared at the electrons of one water's configurations."""
    water = _hartree_fock(geometries.WATER)
    one = scelab.solve_density(water, settings=ROUGH_PROOF).continuum
    turns = Rotation.random(WATERS, np.random.default_rng(0))
    places = APART * np.indices((WATERS, 2, 2)).reshape(3, -1).T[:WATERS]
    fragments = [
        list(zip("OHH", turn.apply(water.mol.atom_coords()) + place, strict=True))
        for turn, place in zip(turns, places, strict=True)
    ]
    matrix = block_diag(*(_hartree_fock(atoms, unit="bohr").make_rdm1() for atoms in fragments))
    atoms = [atom for fragment in fragments for atom in fragment]
    molecule = gto.M(atom=atoms, basis="cc-pvdz", unit="bohr", verbose=0)
    result = scelab.solve_density((molecule, matrix), settings=ROUGH_PROOF)
    many = result.continuum
    points = one.configurations.reshape(-1, 3)
    distances = [
        np.sqrt(
            np.mean((many.xc_potential(turn.apply(points) + place) - one.xc_potential(points)) ** 2)
        )
        for turn, place in zip(turns, places, strict=True)
    ]
    text = (
        f"Ten waters, {APART:.0f} bohr apart and each turned at random, give W_inf ="
        f" {many.w_inf:.3f} ± {many.w_inf_error:.3f} and W'_inf = {many.w_prime_inf:.1f} ±"
        f" {many.w_prime_inf_error:.1f}. Ten times one water is {WATERS * one.w_inf:.3f} ±"
        f" {WATERS * one.w_inf_error:.3f} and {WATERS * one.w_prime_inf:.1f} ±"
        f" {WATERS * one.w_prime_inf_error:.1f}. About each, v_xc is from {min(distances):.1e} to"
        f" {max(distances):.1e} hartree from one water's, and its stated error is"
        f" {many.xc_potential_error:.1e}.\n"
    )
    return Measured(result.seconds, extra=text)


def local_quantities() -> str:
    heading = [
        "density",
        "stated errors",
        "true errors",
        "virial and integral of rho w, from W_inf",
    ]
    names = ("Hooke's atom, off centre", *MOLECULES)
    rows = [[name, *alone(_measured, name).extra] for name in names]
    return table(heading, rows) + "\n" + alone(_far_waters).extra
