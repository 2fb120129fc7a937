"""Self-consistent KS-SCE for a molecule.

A potential u that is feasible everywhere bounds the energy from below by the occupied levels of T +
v + u. Any orbitals, with a product plan for their density, bound it from above. With few electrons
u is trained on that lower bound itself, so the orbitals follow it. With more it comes from swept
charges, in an ordinary self-consistent field.
"""

import math
from dataclasses import replace

import numpy as np

from scelab.chemistry.gaussians import atoms_of, gaussian_density
from scelab.chemistry.molecules import Molecule
from scelab.chemistry.states import with_stored_integrals
from scelab.density.bracket import ROUGH_EFFORT, DensityBracket
from scelab.density.lower.mesh.smooth import Basis, Response, Smooth, train
from scelab.density.lower.swept.potential import TRAINING_STEP, Training
from scelab.density.upper.product import ProductPlan
from scelab.estimates.continuum import Continuum
from scelab.estimates.potentials import at_infinity
from scelab.kohn_sham.hamiltonian import SLOW_TRAINING_GRID, TRAINING_GRID, Hamiltonian
from scelab.model.arrays import Array
from scelab.model.progress import BoundsCrossed, Callback, Reporter, Status, Stop, require_ordered
from scelab.model.settings import Settings
from scelab.results import KohnSham, Result
from scelab.runtime.clock import Clock, rising_efforts
from scelab.runtime.threads import guarded, pyscf_threads, run_pyscf_repeatably
from scelab.strategy.density.persistence import GROWTH, LEAST_GAIN, LEAST_GROWTH, TIME_SHARE
from scelab.strategy.density.solve import improve, notes_on

EFFORTS = (0.04, 1.0)
"""These are the efforts of the levels that follow the start from Hartree-Fock."""
FIRST_TRAINING = 0.2
"""Each level trains u twice: at this share of its effort to move the density, and then in full."""
FEW_ELECTRONS = 10
"""Up to here the mesh is about as tight as swept charges, and its potential is far smoother."""
FIELD_FINENESS = 0.5
"""Within the field's cycles the swept charges have this fineness. The bounds feel their error only
to second order."""
MOST_CYCLES = 30
"""The self-consistent field runs for at most this many cycles."""
SETTLED = 1e-5
"""Hartree for each electron, at full effort.

The field's cycles end once the orbitals could gain less.
"""
HURRIED_SECONDS = 0.2
"""A run is hurried if its time limit is below this many seconds for each electron."""
HURRIED_FINENESS = 0.1
"""The first density of a hurried run gets this share of the usual bricks."""
LEAST_WEIGHT = 1e-9
"""Electrons. A lighter point of the grid does not train the charges."""


class _Solver:
    def __init__(self, problem: Molecule, settings: Settings, callback: Callback | None) -> None:
        self.problem = problem
        self.settings = settings
        self.hamiltonian = Hamiltonian(problem)
        self.clock = settings.start_clock()
        self.rng = np.random.default_rng(settings.seed)
        self.best = Result(problem, settings, Status.CONVERGED, None, None, 0.0)
        self.width = math.inf
        self.report = Reporter(
            self.clock, callback, lambda: (self.best.lower_bound, self.best.upper_bound)
        )
        self.stop: Stop | None = None

    def adopt(self, matrix: Array, guess: Smooth | None = None, fineness: float = 1.0) -> None:
        """Make the density `matrix`, in the orthonormal basis, the one that the bounds are for."""
        mole = self.problem.mole
        functions = self.hamiltonian.functions
        density = gaussian_density(mole, functions @ matrix @ functions.T, atoms_of(mole), fineness)
        self.matrix = matrix
        self.bracket = DensityBracket(
            density, self.problem.electrons, Molecule.cost, self.rng, guess=guess
        )

    def start(self) -> None:
        """From Hartree-Fock, with a rough bracket."""
        from pyscf import scf

        self.report("Hartree-Fock start")
        field = with_stored_integrals(scf.RHF(self.problem.mole))
        run_pyscf_repeatably(lambda: field.run(verbose=0, conv_tol=1e-6))
        orbitals = self.hamiltonian.functions.T @ field.get_ovlp() @ field.mo_coeff
        is_hurried = self.settings.time_limit < HURRIED_SECONDS * self.problem.electrons
        self.adopt(
            orbitals * field.mo_occ @ orbitals.T, fineness=HURRIED_FINENESS if is_hurried else 1.0
        )
        self.prove(ROUGH_EFFORT, Clock())

    def train(self, effort: float, clock: Clock) -> None:
        hamiltonian = self.hamiltonian
        bracket = self.bracket
        matrices = []

        def respond(basis: Basis) -> Response:
            matrices.append(hamiltonian.basis_matrices(basis))
            return hamiltonian.response(matrices[0], self.matrix)

        if bracket.upper is None:  # A plan gives the unit of cost.
            ProductPlan.improve(bracket, ROUGH_EFFORT, clock)
        guess = train(
            bracket.lengths,
            bracket.cost,
            bracket.unit,
            effort,
            clock,
            self.rng,
            bracket.guess,
            respond,
        )
        orbitals, fillings, _ = hamiltonian.ground_state(
            np.tensordot(guess.coefficients[:, -1], matrices[0], 1)
        )
        self.adopt(orbitals * fillings @ orbitals.T, guess)

    def cycle(self, effort: float, clock: Clock) -> None:
        """Pulay's method on the matrix of u.

        It adopts the orbitals that are nearest to their own ground state.
        """
        from pyscf.lib.diis import DIIS

        hamiltonian = self.hamiltonian
        electrons = self.problem.electrons
        matrix = self.matrix
        mixer = DIIS(incore=True)
        training = Training.of(self.bracket.density.rule, electrons, FIELD_FINENESS)
        points, weights = hamiltonian.grid(SLOW_TRAINING_GRID)
        potential = training.start
        least = math.inf
        best = matrix
        mixer.verbose = 0
        for done in range(MOST_CYCLES):
            masses = weights * hamiltonian.density_at(points, matrix)
            held = masses > LEAST_WEIGHT
            potential = training.trained(
                potential, points[held], masses[held], 2 if done else 4, clock
            )
            field = hamiltonian.matrix(replace(potential, step=TRAINING_STEP), SLOW_TRAINING_GRID)
            orbitals, fillings, _ = hamiltonian.ground_state(field)
            operator = hamiltonian.core + field
            if (
                gain := float(np.vdot(matrix - orbitals * fillings @ orbitals.T, operator))
            ) < least:
                least = gain
                best = matrix
            if least < electrons * SETTLED / effort or clock.expired():
                break
            orbitals, fillings, _ = hamiltonian.ground_state(
                mixer.update(field, operator @ matrix - matrix @ operator)
            )
            matrix = orbitals * fillings @ orbitals.T
        if best is not self.matrix:
            self.adopt(best)

    def prove(self, effort: float, clock: Clock) -> None:
        """Both bounds for the present density.

        They are kept together, if they are the narrowest so far.
        """
        hamiltonian = self.hamiltonian
        improve(self.bracket, effort, clock.share(0.85), self.report)
        continuum = Continuum.of(self.bracket)
        if not (continuum and continuum.certificate and continuum.upper):
            return
        fillings, orbitals = (part[..., ::-1] for part in np.linalg.eigh(self.matrix))
        matrices = hamiltonian.matrices(continuum.certificate)
        fillings = np.clip(fillings, 0, 2).round(14)
        terms = {
            "kinetic": float(np.vdot(self.matrix, hamiltonian.kinetic)),
            "external": float(np.vdot(self.matrix, hamiltonian.attraction)),
            "interaction": continuum.upper,
            "nuclear_repulsion": float(self.problem.mole.energy_nuc()),
        }
        lower = hamiltonian.lower_bound(matrices)
        upper = float(sum(terms.values()) + hamiltonian.rounding + 1e-9)
        require_ordered(lower, upper)
        if upper - lower < self.width:
            operator = hamiltonian.core + matrices[1]
            orbitals = hamiltonian.functions @ _canonical(orbitals, fillings, operator)
            levels = KohnSham(np.linalg.eigvalsh(operator), fillings, terms, 0.0, orbitals)
            self.best = replace(
                self.best,
                lower_bound=lower,
                upper_bound=upper,
                continuum=continuum,
                kohn_sham=levels,
            )
            self.width = upper - lower
        self.report("bounds for the density")

    def shifted(self, levels: KohnSham, continuum: Continuum) -> KohnSham:
        """Measured from u's value at infinity.

        Unless u is tight there, that makes the HOMO the one in v_H + v_xc.
        """
        from pyscf import scf

        hamiltonian = self.hamiltonian
        mole = self.problem.mole
        if self.problem.electrons == 2 and continuum.proof == "mesh":
            constant = at_infinity(continuum, 2, Molecule.cost) or 0.0
        else:
            functions = hamiltonian.functions
            coulomb = scf.hf.SCF(mole).get_j(mole, levels.density_matrix)
            operator = hamiltonian.core + functions.T @ coulomb @ functions
            operator += hamiltonian.matrix(continuum.xc_potential, TRAINING_GRID)
            constant = levels.homo - float(
                replace(levels, eigenvalues=np.linalg.eigvalsh(operator)).homo
            )
        return replace(levels, eigenvalues=levels.eigenvalues - constant, constant=constant)

    @property
    def gap_is_met(self) -> bool:
        """The total energy's width counts against W_inf, since all of it comes from there."""
        w_inf = self.best.continuum.w_inf_upper if self.best.continuum else None
        wanted = self.settings.w_inf_gap
        on_w_inf = w_inf is not None and wanted is not None and self.width <= wanted * abs(w_inf)
        return on_w_inf or (self.best.relative_gap or math.inf) <= self.settings.gap

    def level(self, effort: float, clock: Clock) -> None:
        with (
            self.report.turn_of("self-consistent field"),
            self.report.during("self-consistent field"),
        ):
            if self.problem.electrons > FEW_ELECTRONS:
                self.cycle(min(effort, 1), clock.share(0.4))
            else:
                for training in (FIRST_TRAINING * effort, effort):
                    self.train(training, clock.share(0.3))
        with self.report.turn_of("bounds for the density"):
            self.prove(effort, clock)

    def refine(self) -> None:
        seconds = 0.0
        for effort in rising_efforts(EFFORTS, self.clock):
            if self.gap_is_met or self.clock.expired():
                break
            started = self.clock.elapsed
            self.level(effort, self.clock)
            seconds = self.clock.elapsed - started
        if self.settings.persist and not self.clock.ran_out:
            self.stop = self.persist(EFFORTS[-1], seconds)
            if self.stop is Stop.NO_TIME and self.settings.asks_for_gap:
                self.clock.cut_short()

    def persist(self, effort: float, seconds: float) -> Stop:
        """Whole levels, since both bounds must be for one density.

        The last took so many `seconds`.
        """
        while not self.gap_is_met:
            self.clock.note_decision()
            own = Clock(self.clock.remaining)
            width = self.width
            if (
                growth := min(GROWTH, TIME_SHARE * own.remaining / max(seconds, 1e-3))
            ) < LEAST_GROWTH:
                return Stop.NO_TIME
            self.level(effort := growth * effort, own)
            seconds = own.elapsed
            if self.width > (1 - LEAST_GAIN) * width and not self.gap_is_met:
                return Stop.NO_GAIN
        return Stop.MET


def _canonical(orbitals: Array, fillings: Array, operator: Array) -> Array:
    """Among natural orbitals of equal filling, those that are nearest to eigenvectors."""
    orbitals = orbitals.copy()
    for group in (fillings > 2 - 1e-11, fillings < 1e-11):
        orbitals[:, group] = (
            orbitals[:, group]
            @ np.linalg.eigh(orbitals[:, group].T @ operator @ orbitals[:, group])[1]
        )
    return orbitals


@pyscf_threads()
def solve_kohn_sham(problem: Molecule, settings: Settings, callback: Callback | None) -> Result:
    """Until the first bracket there is nothing to return, so only then do the time limit and Ctrl-C
    end with one.
    """
    solver = _Solver(problem, settings, callback)
    interrupted = guarded(Clock(), solver.start)
    if solver.best.kohn_sham is None:
        raise (
            KeyboardInterrupt
            if interrupted
            else BoundsCrossed("the Hartree-Fock density could not be bracketed")
        )
    status = Status.of(
        None, interrupted or guarded(solver.clock, solver.refine), solver.clock.ran_out
    )
    best = solver.best
    stops = [solver.stop.value] if solver.stop else []
    return replace(
        best,
        kohn_sham=solver.shifted(best.kohn_sham, best.continuum)
        if best.kohn_sham and best.continuum
        else None,
        status=status,
        seconds=solver.clock.elapsed,
        history=tuple(solver.report.history),
        notes=(
            *(notes_on(solver.bracket) if solver.bracket.crossed else stops),
            *solver.report.failures,
        ),
        clock_decided=solver.clock.decided,
    )
