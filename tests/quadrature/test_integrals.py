"""No false bound from an integral: awkward densities against exact values, and the parts that their
margins rest on.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import ALL_BRICKS, slow
from scipy.integrate import dblquad

import scelab
from experiments import awkward
from scelab.check import formula as checked
from scelab.density.upper.repulsion import bounded_repulsion
from scelab.model.formula import Formula
from scelab.model.rules import Rule
from scelab.quadrature.integrals import GaussOnBricks

# V_ee, U and W_inf, by the co-motion construction. Each is rounded to the digits shown.
EXACT = {
    "lorentzian": (1 / np.pi, None, None),
    "kuzmin_disk": (0.187911, None, None),
    "box": (3.75, None, None),
    "disk": (0.753550, 3.395305, None),
    "ball": (0.670008, 2.4, -1.729992),
    "singular": (1.370040, None, None),
    "shell_and_core": (0.156169, None, None),
    "narrow_core": (0.376326, 17.3302, None),
    "spike": (None, None, None),
    "far_apart": (None, None, None),
    "fragments_soft": (0.051980, None, None),
    "fragments_line": (None, None, None),
    "fragments_plane": (None, None, None),
    "shell": (None, None, -0.296770),
    "hooke": (None, 1.030250, None),
    "many": (None, 90, None),
}


@pytest.mark.parametrize("name", EXACT)
def test_each_bracket_holds_its_exact_value(name, monkeypatch):
    if name == "shell_and_core":
        monkeypatch.setattr("scelab.quadrature.adaptive.BRICKS", {3: ALL_BRICKS[3] // 2})
    overrides = [
        "marginal.sites=",
        "solver.time_limit=",
        "solver.persist=false",
        "solver.gap=0.3" if name in ("ball", "many") else "solver.gap=0.03",
    ]
    job = scelab.read_config(
        Path(__file__).parents[1] / "faults" / "densities" / f"{name}.yaml", overrides
    )
    line = job.problem.points.shape[1] == 1
    found = scelab.solve(
        job.problem, replace(job.settings, gap=0) if line else job.settings
    ).continuum
    energy, hartree, w_inf = EXACT[name]
    assert 0 < found.lower < found.upper
    if energy:
        assert found.lower - 5e-7 <= energy <= found.upper + 5e-7
    if hartree:
        assert abs(found.hartree_energy - hartree) <= found.hartree_error
    if w_inf:
        assert found.w_inf_bounds[0] <= w_inf <= found.w_inf_bounds[1]
    if name == "spike":  # Without its spike, it would have 0.3392.
        assert found.lower < 0.3344
    if name == "far_apart":  # One electron on each atom, 200 bohr apart.
        assert found.lower < 0.005 < found.upper < 0.0052
    if name == "fragments_line":
        edges = np.linspace(-30, 30, 2_000_001)
        masses = Formula(job.config.marginal.formula)((edges[1:] + edges[:-1])[:, None] / 2)
        assert found.lower < awkward.line_energy(edges, masses + 1e-300, 2) < found.upper


@pytest.mark.parametrize("seed", [0, 1, 2, 3, pytest.param(4, marks=slow), 5, 6, 7, 9, 12])
def test_generated_densities(work, seed):
    known = awkward.case(seed)
    settings = scelab.Settings(gap=0 if known.dimension == 1 else 0.3, persist=False)
    result = scelab.solve_density(
        known.formula, known.electrons, dimension=known.dimension, settings=settings
    )
    assert not awkward.faults(known, work.verified(result).continuum)


def test_the_generators_exact_values():
    edges = np.linspace(0, 1, 20_001)
    assert awkward.line_energy(2 * edges, np.diff(edges), 3) == pytest.approx(3.75, rel=1e-9)
    for dimension, energy, hartree in ((2, 0.753550, 3.395305), (3, 0.670008, 2.4)):
        masses = np.diff(edges**dimension)
        assert awkward.radial_energy(edges, masses) == pytest.approx(energy, abs=1e-6)
        assert awkward.radial_hartree(edges, masses, dimension) == pytest.approx(hartree, abs=1e-6)


FORMULAS = [
    "exp(-r**2)*(2+sin(3*x)*cos(y))",
    "tan(x/3)-1/(y-0.3)+x**3-y**-2+abs(x)**y",
    "max(0,1-r)+min(x,y)*sign(x-y)+log(r)",
    "tanh(5*x)+arctan(y)*erf(x)-erfc(3*y)/cosh(x)+sinh(x*y)+sqrt(abs(y))+2**x",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_intervals_enclose_a_formula(text):
    rng, formula = np.random.default_rng(0), Formula(text)
    centres, halves = 2 * rng.normal(size=(4000, 2)), 10 ** rng.uniform(-4, 0.5, (4000, 2))
    with np.errstate(all="ignore"):
        enclosures = formula.enclose(centres, halves), checked.Formula(text).ranges(centres, halves)
    for low, high, rough in enclosures:
        for _ in range(20):
            values = formula.values(centres + halves * rng.uniform(-1, 1, centres.shape))
            assert ((low <= values + 1e-12) & (values <= high + 1e-12)).all()
        small = halves.max(axis=1) < 1e-3
        assert np.median((high - low)[small]) < 0.05 and np.median(rough[small]) == 0
    assert enclosures[0].rough == pytest.approx(enclosures[1][2], rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    "cost",
    [
        scelab.Cost(),
        scelab.Cost("yukawa", screening=2),
        scelab.Cost("soft-coulomb", softening=0.3),
        scelab.Cost("riesz", exponent=1.5),
    ],
)
def test_the_bound_on_two_cells_that_straddle_gaps(cost):
    """Cells of three bricks, near and far, against a fine Gauss rule on each pair of bricks."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        centres = rng.permutation(np.indices((4, 4)).reshape(2, -1).T)[:6] * 10 ** rng.uniform(0, 1)
        masses = np.concatenate([rng.dirichlet([0.5] * 3) for _ in range(2)])
        rule = Rule(centres, rng.uniform(0.05, 0.3, (6, 2)), masses)
        nodes, weights = rule.gauss_points(8)
        charges, places = (
            (weights[:, None] * masses).T.reshape(2, -1),
            nodes.transpose(1, 0, 2).reshape(2, -1, 2),
        )
        exact = (
            charges[0]
            @ cost.at(np.linalg.norm(places[0][:, None] - places[1], axis=2))
            @ charges[1]
        )
        parts = np.column_stack([rule.pieces, [0, 0, 0, 1, 1, 1]])
        for tolerance in exact * np.array([10, 1e-2, 1e-6]):
            bound, doubt = bounded_repulsion(parts, np.array([[0, 1]]), cost, 2, tolerance, 0.0)
            assert bound - doubt <= exact <= bound
        assert bound < 1.001 * exact


def test_the_hartree_energy_on_a_line_with_a_soft_cost():
    found = scelab.solve_density(
        "exp(-x**2)", 2, dimension=1, cost=scelab.Cost("soft-coulomb", softening=0.5)
    ).continuum
    exact = (
        2
        / np.pi
        * dblquad(lambda x, y: np.exp(-x * x - y * y) / np.hypot(x - y, 0.5), -7, 7, -7, 7)[0]
    )
    assert abs(found.hartree_energy - exact) <= found.hartree_error < 1e-4 * exact


@pytest.mark.parametrize(
    ("text", "dimension", "message"),
    [
        ("1/(1+abs(x))", 1, "does not integrate"),
        ("(1+r**2)**-1", 2, "does not integrate"),
        ("exp(-x**2)/abs(x-0.3)", 1, "does not integrate"),
        ("exp(-x**2)/x**2", 1, "does not integrate"),
        ("exp(-x**2)", 2, "does not integrate"),
        ("exp(x)", 1, "not finite"),
        ("sqrt(1-x**2)", 1, "not finite"),
        ("x*exp(-x**2)", 1, "negative"),
        ("0*x", 1, "zero everywhere"),
    ],
)
def test_what_is_no_density_is_refused(text, dimension, message):
    with pytest.raises(scelab.InputError, match=message):
        scelab.solve_density(text, 2, dimension=dimension)


@pytest.mark.parametrize(
    "text",
    [
        "x**14*exp(-abs(x))",
        "exp(x)/(1+exp(x))**2",
        "sin(x)**2/x**2*exp(-abs(x)/9)",
        "tanh(x+2)-tanh(x-2)",
    ],
)
def test_formulas_that_overflow_or_cancel(work, text):
    edges = np.linspace(-250, 250, 2_000_001)
    exact = awkward.line_energy(
        edges, Formula(text)((edges[1:] + edges[:-1])[:, None] / 2) + 1e-300, 3
    )
    result = work.verified(scelab.solve_density(text, 3, dimension=1))
    assert result.lower_bound < exact < result.upper_bound < 1.01 * exact


def test_a_function_is_searched_about_its_centres(work, all_bricks):
    def two_peaks(points):
        return np.exp(-(points[:, 0] ** 2)) + 1e4 * np.exp(-(((points[:, 0] - 777) * 1e4) ** 2))

    result = work.verified(scelab.solve_density(two_peaks, 2, dimension=1, centres=[777]))
    assert result.lower_bound < 1 / 777 < result.upper_bound < 0.005
    assert "the origin and 1 more" in result.notes[0]
    assert "Python function is not stored" in scelab.verify("checked").caveats[0]


@pytest.mark.parametrize("faults", [1, 99])
def test_bounds_that_cross_are_tried_again_or_withheld(work, monkeypatch, faults):
    integrate, sizes = GaussOnBricks.integrate, []

    def too_high(integrator, potential):
        sizes.append(len(integrator.rule.masses))
        integral = integrate(integrator, potential)
        return integral._replace(means=integral.means + (len(sizes) <= faults))

    monkeypatch.setattr(GaussOnBricks, "integrate", too_high)
    summary = work.solve(
        {"electrons": 3, "marginal": {"formula": "exp(-x**2)", "dimension": 1}},
        code=int(faults > 1),
    )
    assert sizes[1] > 2 * sizes[0]
    if faults == 1:
        work.run("verify", "results/case")
    else:
        assert (summary["lower_bound"], summary["upper_bound"], summary["continuum_lower"]) == (
            None,
            None,
            None,
        )
        assert "bounds crossed" in scelab.load("results/case").notes[-1]
