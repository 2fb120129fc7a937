"""Coarsening, and the estimates for the density behind it."""

import numpy as np
import pytest
from conftest import slow

import scelab
from scelab.quadrature.sources import function_density
from scelab.sites.coarsen import coarsen

# Continuum values from the data of DerkKooi/jaxsce (MIT; arXiv 2211.07512).
HYDROGENIC, HELIUM = 0.3391804769, 0.5517250906


@pytest.mark.parametrize("seed", range(12))
def test_coarsening_keeps_mass_and_centre(seed):
    rng = np.random.default_rng(seed)
    dimension, count = 1 + seed % 3, int(rng.integers(3, 60))
    points, weights = (
        rng.normal(size=(300, dimension)),
        10 ** rng.uniform(-6, 0, 300) * rng.integers(2, size=300),
    )
    # Planes of a grid.
    points = np.unique(points.round(), axis=0) if seed % 2 and dimension > 1 else points
    weights = weights[: len(points)] + (np.count_nonzero(weights[: len(points)]) < 5)
    (centroids, cells), masses = coarsen(points, weights, count), weights / weights.sum()
    assert len(np.unique(centroids.round(5), axis=0)) == min(count, np.count_nonzero(weights))
    assert cells.sum() == pytest.approx(1, abs=1e-13)
    assert cells.max() <= max(1 / count, masses.max()) * (1 + 1e-12)
    assert cells @ centroids == pytest.approx(masses @ points, abs=1e-6)


def test_quadrature_finds_two_unequal_blobs_off_centre(all_bricks):
    centres, widths = np.array([[3.0, -1, 0.5], [-6, 2, 0]]), np.array([0.3, 1.5])
    density = function_density(
        lambda p: (np.exp(-((p[:, None] - centres) ** 2).sum(axis=2) / widths**2) / widths**3).sum(
            axis=1
        ),
        3,
        None,
    )
    assert density.integral == pytest.approx(2 * np.pi**1.5, rel=1e-6)
    assert density.rule.shares @ density.rule.centres == pytest.approx(
        centres.mean(axis=0), abs=5e-3
    )


@slow
def test_a_hydrogenic_density_away_from_the_origin(work):
    marginal = {
        "formula": "exp(-2*sqrt((x - 1)**2 + (y + 0.4)**2 + z**2))",
        "dimension": 3,
        "sites": 200,
    }
    summary = work.solve({"electrons": 2, "marginal": marginal})
    assert abs(summary["continuum_estimate"] - HYDROGENIC) <= min(
        summary["continuum_error"], 6e-3 * HYDROGENIC
    )
    assert summary["hartree_energy"] == pytest.approx(1.25, rel=3e-3)
    assert summary["w_inf"] == summary["continuum_estimate"] - summary["hartree_energy"]
    assert summary["lower_bound"] > HYDROGENIC  # The bounds are for the coarse sites.
    work.run("verify", "results/case")


def test_a_line_has_no_hartree_energy(work):
    summary = work.solve(
        {"electrons": 2, "marginal": {"formula": "1/(1 + x**2)**2", "dimension": 1, "sites": 100}}
    )
    x = np.tan(np.linspace(-1, 1, 400_001)[1:-1] * np.pi / 2)
    cumulative = 0.5 + (np.arctan(x) + x / (1 + x**2)) / np.pi
    quantiles = (np.arange(100_000) + 0.5) / 200_000
    exact = np.mean(
        1 / (np.interp(quantiles + 0.5, cumulative, x) - np.interp(quantiles, cumulative, x))
    )
    assert abs(summary["continuum_estimate"] - exact) <= summary["continuum_error"] < 1e-3
    assert summary["hartree_energy"] is None


def test_the_potential_is_written_on_the_inputs_grid(work):
    config = {"electrons": 3, "grid": {"points": 600}, "marginal": {"formula": "exp(-x**2)"}}
    work.solve(config, "--out", "fine")
    work.solve(config, "--set", "marginal.sites=60")
    extended = np.genfromtxt("results/case/potential_input.csv", delimiter=",", names=True)
    assert extended["potential"] == pytest.approx(work.arrays("fine")["potential"], abs=0.03)


@slow
def test_helium_from_pyscf_directly_and_through_a_cube(work):
    pyscf = pytest.importorskip("pyscf")
    from pyscf.tools import cubegen

    molecule = pyscf.gto.M(atom="He", basis="cc-pvtz", verbose=0)
    field = pyscf.scf.RHF(molecule)
    with pytest.raises(scelab.InputError, match="no converged density"):
        scelab.from_pyscf(field)
    field.run()
    direct = scelab.solve(scelab.from_pyscf(field, sites=100)).continuum
    cubegen.density(molecule, "he.cube", field.make_rdm1(), nx=61, ny=61, nz=61)
    cube = work.solve({"electrons": 2, "marginal": {"file": "he.cube", "sites": 100}})
    assert abs(direct.estimate - HELIUM) <= direct.error
    assert cube["continuum_estimate"] == pytest.approx(direct.estimate, rel=6e-3)
    assert direct.hartree_energy == pytest.approx(
        np.sum(field.get_j() * field.make_rdm1()) / 2, rel=3e-3
    )


def test_an_open_shell_density_matrix():
    pyscf = pytest.importorskip("pyscf")
    molecule = pyscf.gto.M(atom="Li 0 0 1", unit="bohr", basis="sto-3g", spin=1, verbose=0)
    matrices = pyscf.scf.UHF(molecule).run().make_rdm1()
    problem = scelab.from_pyscf(molecule, matrices, sites=30)
    assert problem.occupation @ problem.points == pytest.approx([0, 0, 3], abs=1e-6)
    with pytest.raises(scelab.InputError, match="holds 2 electrons"):
        scelab.from_pyscf(molecule, matrices[0])
