"""What functional builders take from a run: verdicts on models, v_xc and w, and correlation
energies.
"""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from conftest import slow
from scipy.integrate import trapezoid
from scipy.special import beta, gamma

import scelab
from experiments import geometries, spherical
from scelab.chemistry.calculations import molecular_density
from scelab.estimates.density import models
from scelab.estimates.density.correlation import correlation_energies
from scelab.estimates.density.models import semilocal
from scelab.model.density import WeakLimit
from scelab.model.formula import Formula
from scelab.quadrature.sources import formula_density


def hartree_fock(atoms, basis):
    scf, gto = pytest.importorskip("pyscf.scf"), pytest.importorskip("pyscf.gto")
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()


@pytest.mark.parametrize(
    ("atoms", "basis", "expected"),
    [
        ("He", "aug-cc-pvqz", (-1.7286, -1.46262, -1.49195, 0.64550)),
        pytest.param("Ne", "aug-cc-pvqz", (-21.5731, -20.01551, -20.07417, 23.04264), marks=slow),
        (geometries.WATER, "cc-pvdz", (-15.9029, -14.6190, -14.6844, 14.24625)),
    ],
)
def test_the_models_match_integrals_on_a_becke_grid(all_bricks, atoms, basis, expected):
    density = molecular_density(hartree_fock(atoms, basis), None)
    found = semilocal(density, density.electrons)
    assert (*found.models.values(), found.hpc_zero_point) == pytest.approx(expected, rel=1.5e-4)


@pytest.mark.parametrize("electrons", [2, 30])
def test_pc_of_an_exponential_has_its_closed_form(all_bricks, electrons):
    height = electrons / np.pi
    local, gradient = (8 * np.pi * height**power / (2 * power) ** 3 for power in (4 / 3, 2 / 3))
    found = semilocal(formula_density(Formula("exp(-2*r)"), 3), electrons)
    assert found.pc == pytest.approx(-1.450793 * local + 0.0053173 * 4 * gradient, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("exp(-2e3*sqrt((x-1)**2+y**2+z**2))", 27 / 64 * 1e3 / np.pi ** (1 / 3)),
        ("(1+r**2)**-2.5", (3 / 4 / np.pi) ** (4 / 3) * 2 * np.pi * beta(1.5, 11 / 6)),
        ("exp(-r)/r", (4 * np.pi) ** (-1 / 3) * gamma(5 / 3) * 0.75 ** (5 / 3)),
    ],
)
def test_the_integral_behind_lieb_oxford_is_within_its_margin(all_bricks, formula, exact):
    found = semilocal(formula_density(Formula(formula), 3), 1)
    assert abs(found.rho_4_3 - exact) < found.rho_4_3_error < 0.05 * exact


@pytest.mark.parametrize(
    ("name", "exchange", "w_inf", "zero_point", "mp2", "expected"),
    [  # From the examples of e-fabiano/acmxc.
        ("isi", -17.8916221575, -29.2328449451, 28.4040170721, -0.3826886727, -0.3599516958),
        ("spl", -8.9014138274, -14.5595588911, 1, -0.1326900804, -0.1268090879),
        ("lb", -17.8916217642, -29.3490905904, 1, -0.3826887249, -0.3651783367),
        ("revisi", -14.0288685652, -23.4589729976, 28.6659564478, -1e12, -1.3319979408),
    ],
)
def test_interpolations(name, exchange, w_inf, zero_point, mp2, expected):
    found = correlation_energies(
        WeakLimit(exchange, mp2), zero_point, w_inf, w_inf - 0.1, w_inf + 0.01
    )[name]
    assert found["lower"] < found["estimate"] == pytest.approx(expected, abs=1e-8)
    assert found["estimate"] < found["upper"]
    weak = correlation_energies(WeakLimit(exchange, -1e-4), zero_point, w_inf, w_inf, w_inf)[name]
    assert weak["estimate"] == pytest.approx(-1e-4, rel=1e-3)


def test_a_molecules_run_has_it_all_after_loading_too(work):
    field = hartree_fock("Li 0 0 0; H 0 0 1.6", "6-31g")
    molecule = {"atoms": "Li 0 0 0; H 0 0 1.6", "basis": "6-31g", "correlation": True}
    printed = work.run("solve-ot", work.write({"molecule": molecule}), "--no-figures").stdout
    summary, continuum = (
        json.loads(Path("results/case/result.json").read_text()),
        scelab.load("results/case").continuum,
    )
    for key in (
        "models",
        "correlation",
        "lieb_oxford_lower",
        "lieb_oxford_upper",
        "xc_potential_error",
    ):
        assert summary[key] == getattr(continuum, key)
    exchange = field.energy_elec()[1] - continuum.hartree_energy
    assert [summary["correlation"][key] for key in ("exchange", "mp2")] == pytest.approx(
        [exchange, field.MP2().run().e_corr], abs=1e-5
    )
    assert "below the bracket" in printed and "revISI" in printed
    assert 1.1 < continuum.lieb_oxford_lower < continuum.lieb_oxford_upper < 1.58
    assert [continuum.verdict(continuum.w_inf + shift) for shift in (-1, 0, 1)] == [
        "below",
        "inside",
        "above",
    ]
    # Both are fitted to the plan, which at a test's effort lies 0.6% above the estimate.
    assert spherical.sum_rules(continuum) == pytest.approx([continuum.w_inf_upper] * 2, rel=0.01)
    for name, tail in (("xc_potential", -1), ("energy_density", -0.5)):
        assert getattr(continuum, name)([[0, 1e4, 0]]) == pytest.approx(tail * 1e-4, rel=1e-3)
        lines = Path(f"results/case/{name}.cube").read_text().splitlines()
        corner = np.array(lines[2].split()[1:4], float)
        assert float(lines[8].split()[0]) == pytest.approx(
            getattr(continuum, name)([corner])[0], rel=1e-4
        )
    assert (
        "starts from Hartree-Fock"
        in work.run("solve-ot", "case.yaml", "--set", "molecule.method=pbe", code=2).stderr
    )


@pytest.mark.parametrize(("effort", "error"), [(0.012, 0.05), pytest.param(1.0, 3e-3, marks=slow)])
def test_hookes_atom_off_centre(monkeypatch, all_bricks, effort, error):
    monkeypatch.setattr("scelab.strategy.density.solve.EFFORTS", (effort,))
    continuum = scelab.solve_density(spherical.HOOKE, 2).continuum
    errors = spherical.local_errors(continuum, Formula(spherical.HOOKE))
    assert max(errors) < error
    assert errors[0] < 1.5 * continuum.xc_potential_error < 10 * error
    assert errors[1] < 1.5 * continuum.energy_density_error < 10 * error


def test_other_densities_have_none_and_say_so():
    continuum = scelab.solve_density("exp(-x**2)", 2, dimension=1).continuum
    assert (continuum.models, continuum.lieb_oxford_upper, continuum.xc_potential_error) == (
        None,
        None,
        None,
    )
    with pytest.raises(scelab.InputError, match="in 3D"):
        continuum.xc_potential([[0, 0, 0]])
    with pytest.raises(scelab.InputError, match="no verdict"):
        continuum.verdict(-1)


def test_the_tutorial(work, capsys):
    pytest.importorskip("ase")
    text = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL))
    work.write(blocks["xyz"], "water.xyz")
    for command in blocks["sh"].splitlines():
        work.run(*command.split()[1:])
    runpy.run_path(work.write(blocks["python"], "mine.py"))
    assert re.search(r"-1\d\.\d+ is (below|inside|above)", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("formula", "profile"),
    [
        ("exp(-2*r)", lambda r: np.exp(-2 * r)),
        ("exp(-r**2)", lambda r: np.exp(-(r**2))),
        ("exp(-9*r) + exp(-r)/300", lambda r: np.exp(-9 * r) + np.exp(-r) / 300),
    ],
)
def test_the_printed_error_of_each_model_holds(all_bricks, formula, profile):
    radii = np.geomspace(1e-6, 12 if "**2" in formula else 60, 200_000)
    shells = 4 * np.pi * radii**2
    density = 4 * profile(radii) / trapezoid(shells * profile(radii), radii)
    s_squared = (np.gradient(density, radii) / (models.FERMI * density ** (4 / 3))) ** 2
    mu, kappa = models.HPC_MU, models.HPC_KAPPA
    factors = {
        "lda": models.WIGNER_CRYSTAL,
        "pc": models.PC_LOCAL + models.PC_GRADIENT * models.FERMI**2 * s_squared,
        "hpc": models.PC_LOCAL * (1 + kappa - kappa / (1 + mu * s_squared / kappa)),
    }
    found = models.semilocal(formula_density(Formula(formula), 3), 4)
    for name, factor in factors.items():
        exact = trapezoid(shells * density ** (4 / 3) * factor, radii)
        assert abs(found.models[name] - exact) <= found.error_of(name) < 2e-3 * abs(exact), name
