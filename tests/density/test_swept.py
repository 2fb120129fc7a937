"""Swept charges: each closed form against quadrature, and the potential against free electrons."""

import numpy as np
import pytest
from conftest import slow
from scipy.integrate import dblquad
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

import scelab
from scelab.charges import plummer
from scelab.check import swept as checked
from scelab.density.lower.swept import spheres
from scelab.model.rules import Rule
from scelab.quadrature.octants import AdaptiveOctants, BrickGroups, light_nodes
from scelab.runtime.clock import Clock

OFFSETS = {"centred": 0.0, "inside": 0.6, "on": 1.0, "outside": 1.7}


def swept_charge(length, offset):
    """Points and weights for an electron at the origin, straight from the definition."""
    heights, weights = np.polynomial.legendre.leggauss(400)
    angles, radii = 2 * np.pi * np.arange(400) / 400, np.sqrt(1 - heights**2)[:, None]
    units = np.stack(
        np.broadcast_arrays(radii * np.cos(angles), radii * np.sin(angles), heights[:, None]),
        axis=2,
    )
    moved = units.reshape(-1, 3) + offset
    sizes = np.linalg.norm(moved, axis=1)
    return length * moved / sizes[:, None] ** 2, weights.repeat(400) / 800 / sizes


def closed_forms(length, offset, plummers):
    """The swept sphere's energy with each Plummer sphere at unit charge, by the solver and by the
    verifier.
    """
    inverted, energies, sphere = (
        np.empty((5, 16), np.float32),
        np.zeros(16, np.float32),
        np.array([length, *offset, 0]),
    )
    spheres._invert(plummers, np.zeros(3), 1.0, inverted)
    spheres._add_sphere(inverted, sphere, 1.0, energies)
    own, other = inverted[4] * energies, []
    for charges in np.eye(16):
        checked._inverted(np.vstack([plummers, charges]), np.zeros(3), 1.0, inverted)
        other.append(
            checked._energy(inverted, sphere[None], np.ones(1), energies) + 1 / (2 * length)
        )
    return own, np.array(other)


@pytest.mark.parametrize("case", OFFSETS)
def test_a_swept_charge_has_no_more_potential_than_its_electron(case):
    rng, length, offset = np.random.default_rng(0), 1.3, np.array([0, 0, OFFSETS[case]])
    points, weights = swept_charge(length, offset)
    places = rng.normal(size=(16, 3)) * 10 ** rng.uniform(-1, 1, (16, 1))
    widths = rng.uniform(0.2, 0.5, 16) * (1 + np.linalg.norm(places, axis=1))
    direct = (cdist(places, points, "sqeuclidean") + widths[:, None] ** 2) ** -0.5 @ weights
    for energies in closed_forms(length, offset, np.vstack([places.T, widths])):
        assert energies == pytest.approx(direct, rel=2e-5)
    ratios = []
    for _ in range(20):  # A narrow Plummer sphere feels the potential at its centre.
        places = rng.normal(size=(16, 3)) * 10 ** rng.uniform(-2, 2, (16, 1))
        # Within the swept sphere, where nothing is lost.
        places[0] = length * offset / (offset @ offset + 1e-3)
        for energies in closed_forms(length, offset, np.vstack([places.T, np.full(16, 1e-7)])):
            ratios += list(energies * np.linalg.norm(places, axis=1))
    assert min(ratios) < 0.1 and 1 - 1e-6 < max(ratios) < 1 + 1e-6
    assert np.linalg.norm(points, axis=1) ** -1 @ weights == pytest.approx(1 / length)
    assert weights.sum() == pytest.approx(1 / max(1, OFFSETS[case]), rel=5e-3)


@pytest.mark.parametrize(("distance", "width"), [(0, 1), (0, 30), (0.7, 0.4), (40, 2)])
def test_plummer_spheres_repel_as_quadrature_says(distance, width):
    def integrand(cosine, r):
        squared = r * r + distance**2 - 2 * r * distance * cosine + width**2
        return 1.5 * r * r * (1 + r * r) ** -2.5 / np.sqrt(squared)

    exact = (
        3 * np.pi / 32 * (1 + 4 / width) - 2 * dblquad(integrand, 0, np.inf, -1, 1, epsabs=1e-11)[0]
    )
    both = np.array([[0, distance], [0, 0], [0, 0], [1, width], [1, -2]], float)
    for energy in (
        plummer.PlummerBasis(both[:3].T, both[3]).energy(both[4]),
        checked._self_energy(both, np.arange(2)),
    ):
        assert exact - 1e-10 <= energy < exact + 1e-8


def test_the_polynomial_keeps_its_error():
    for distance in np.geomspace(1e-3, 1e6, 300):
        pair = np.array([[0, distance], [0, 0], [0, 0], [1, 1], [1, 1]], float)
        own = plummer.PlummerBasis(pair[:3].T, pair[3]).potentials(np.array([1.0, 0]))[1]
        exact = (checked._self_energy(pair, np.arange(2)) / (1 + 1e-10)) - 3 * np.pi / 16
        assert abs(own - exact) < plummer.POLYNOMIAL_ERROR / np.hypot(distance, 2**0.5) + 1e-15


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_an_adaptive_integral_is_within_its_error(tolerance):
    """Two far clouds of unequal mass and size, and functions with a peak, a kink and a jump."""
    rng = np.random.default_rng(0)
    centres = np.vstack([rng.laplace(size=(3000, 3)), 50 + 0.01 * rng.normal(size=(1000, 3))])
    rule = Rule.of(
        centres, np.repeat([[0.3] * 3, [0.002] * 3], [3000, 1000], axis=0), rng.random(4000)
    )
    for function in (
        lambda points: (0.3 + (points**2).sum(axis=1)) ** -0.5,
        lambda points: np.minimum(np.abs(points @ [1, 2, 0.5]), 3),
    ):
        integrator = AdaptiveOctants(rule, 0.05, tolerance, 1.0, Clock())
        shares, means, errors = integrator.integrate(function)
        met = integrator.tolerance
        assert shares.sum() == pytest.approx(1) and met == tolerance
        assert (
            abs(shares @ means - rule.shares @ rule.means(function, 6))
            < shares @ errors
            < 3 * tolerance**0.5
        )
    nodes, weights = light_nodes(rule, 0.01)
    assert weights @ nodes == pytest.approx(rule.shares @ rule.centres) and weights.max() < 0.01 / 8


@pytest.mark.parametrize("points_allowed", [0, 20_000, 60_000])
def test_a_hurried_integral_is_that_of_the_tolerance_it_reports(points_allowed):
    """`verify` knows only that tolerance. This clock counts the points."""

    class Counter(Clock):
        elapsed = 0

    def peak(points):
        clock.elapsed += len(points)
        return (0.3 + (points**2).sum(axis=1)) ** -0.5

    rng, clock = np.random.default_rng(0), Counter(points_allowed)
    rule = Rule.of(rng.laplace(size=(3000, 3)), np.full((3000, 3), 0.3), rng.random(3000))
    integrator = AdaptiveOctants(rule, 0.05, 1e-9, 1e-3, clock)
    hurried = integrator.integrate(peak)
    met = integrator.tolerance
    assert clock.ran_out and (clock.elapsed <= points_allowed if points_allowed else met == 1e-3)
    assert np.allclose(
        hurried,
        AdaptiveOctants(rule, 0.05, met * (1 + 1e-9), met, Clock()).integrate(peak),
        rtol=1e-9,
        atol=0,
    )


def test_a_far_tail_does_not_keep_a_box_whole():
    """Two light bricks make the standard deviation a thousand times that of the cloud."""
    centres = np.vstack([np.random.default_rng(0).normal(size=(500, 3)), [[1e6] * 3, [-1e6] * 3]])
    boxes = BrickGroups.whole(
        Rule.of(centres, np.full((502, 3), 0.01), np.append(np.ones(500), [1e-4, 2e-4]))
    )
    for _ in range(3):
        boxes = boxes.subdivided()[0]
    assert boxes.masses.max() < 0.5


def test_no_electrons_break_the_potential_of_water(work):
    scf, gto = pytest.importorskip("pyscf.scf"), pytest.importorskip("pyscf.gto")
    molecule = gto.M(
        atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="cc-pvdz", verbose=0
    )
    work.verified(scelab.solve_density(scf.RHF(molecule).run()))
    continuum, rng = scelab.load("checked").continuum, np.random.default_rng(0)
    assert continuum.proof == "swept" and continuum.w_inf_gap < 0.04
    assert -15.05 < continuum.w_inf_lower < 32.1997 - 46.90124  # The best plan of release 0.2.

    def slack(flat):
        places = flat.reshape(-1, 1, 3)
        step = 1e-3 * (0.05 + np.linalg.norm(places, axis=2, keepdims=True))
        values = continuum.potential(
            (places + step * np.vstack([[0, 0, 0], np.eye(3), -np.eye(3)])).reshape(-1, 3)
        )
        values, apart = values.reshape(-1, 7), places - places[:, 0]
        forces = (apart / (np.linalg.norm(apart, axis=2) + np.eye(10) + 1e-50)[..., None] ** 3).sum(
            axis=1
        )
        slope = -forces - (values[:, 1:4] - values[:, 4:]) / (2 * step[:, 0])
        return (1 / (pdist(places[:, 0]) + 1e-50)).sum() - values[:, 0].sum(), slope.ravel()

    least = []
    for number, start in enumerate(continuum.sample(48)):
        moved = rng.permutation(10)[: 1 + number // 12]
        near_nuclei = molecule.atom_coords()[moved % 3] + 1e-3 * start[moved]
        start[moved] = (start[moved], near_nuclei, 5 * start[moved], 1e4 * start[moved])[number % 4]
        least.append(
            minimize(slack, start.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 60}).fun
        )
    assert 0 <= min(least) < 0.2


@slow
def test_far_fragments_lose_no_more_than_one():
    """Each of four far blobs holds three electrons.

    A configuration that gave one of them four would cost dearly.
    """
    corners = [(0, 0, 0), (20, 3, 1), (9, 18, -2), (8, 7, 17)]
    blobs = "+".join(f"exp(-(x-{x})**2-(y-{y})**2-(z-{z})**2)" for x, y, z in corners)
    one, four = (
        scelab.solve_density("exp(-r**2)", 3).continuum,
        scelab.solve_density(blobs, 12).continuum,
    )
    counts = (
        cdist(four.plan.examples.reshape(-1, 3), corners).argmin(axis=1).reshape(-1, 12) == 0
    ).sum(axis=1)
    assert (counts == 3).mean() > 0.97
    assert four.w_inf_lower < 4 * one.w_inf < four.w_inf_upper and four.w_inf_gap < 0.045
