"""Self-consistent KS-SCE for a molecule.

A potential u that is feasible everywhere bounds the energy from below by the occupied levels of T +
v + u. Any orbitals, with a product plan for their density, bound it from above. With few electrons
u is trained on that lower bound itself, so the orbitals follow it. With more it comes from swept
charges, in an ordinary self-consistent field.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scelab.chemistry.molecules import Molecule
from scelab.chemistry.one_body import pulay_mixer
from scelab.chemistry.threads import pyscf_threads
from scelab.density.bracket import ROUGH_EFFORT, DensityBracket
from scelab.density.lower.mesh.smooth import MultiquadricBasis, Response, SmoothGuess, train
from scelab.density.lower.swept.potential import TRAINING_STEP, Training
from scelab.density.upper.product import ProductPlan
from scelab.kohn_sham.hamiltonian import SLOW_TRAINING_GRID, Hamiltonian
from scelab.model.arrays import Array
from scelab.model.progress import (
    BoundsCrossed,
    Callback,
    Reporter,
    Status,
    Stop,
    relative_gap,
    require_ordered,
)
from scelab.model.settings import Settings
from scelab.results import KohnSham
from scelab.results.continuum import Continuum
from scelab.results.kinds import KohnShamResult
from scelab.runtime.clock import Clock, rising_efforts
from scelab.runtime.threads import guarded
from scelab.strategy.density.refinement import GROWTH, LEAST_GAIN, LEAST_GROWTH, TIME_SHARE
from scelab.strategy.density.sharpen import sharpen
from scelab.strategy.density.solve import improve, notes_on

EFFORTS = (0.04, 1.0)
"""These are the efforts of the levels that follow the start from Hartree-Fock."""
FIRST_TRAINING = 0.2
"""Each level trains u twice: at this share of its effort to move the density, and then in full."""
FEW_ELECTRONS = 10
"""Up to this many electrons, the mesh is about as tight as swept charges, and far smoother."""
FIELD_FINENESS = 0.5
"""Within the field's cycles the swept charges have this fineness. The bounds feel their error only
to second order."""
MOST_CYCLES = 30
"""The self-consistent field runs for at most this many cycles."""
SETTLED = 1e-5
"""At full effort, the cycles end once the orbitals could gain less than this many hartree for each
electron.
"""
HURRIED_SECONDS = 0.2
"""A run is hurried if its time limit is below this many seconds for each electron."""
HURRIED_FINENESS = 0.1
"""The first density of a hurried run gets this share of the usual bricks."""
LEAST_WEIGHT = 1e-9
"""A point of the grid that holds fewer electrons than this does not train the charges."""


PROOF_TIME = 0.85
"""The density's bounds get this share of a proof's time. The rest is for the matrices of u."""
CYCLE_TIME = 0.4
"""The cycles of the self-consistent field get this share of a level's time."""
TRAINING_TIME = 0.3
"""Each training of u gets this share of what is left of a level's time."""
FIRST_CYCLE_ROUNDS = 4
"""The swept charges are trained for this many rounds in the first cycle."""
LATER_CYCLE_ROUNDS = 2
"""Later cycles start from trained charges, and need only this many."""
UPPER_SLACK = 1e-9
"""This many hartree are added to the upper bound, for the rounding of the stored orbitals."""
EQUAL_FILLINGS = 1e-11
"""A natural orbital within this many electrons of full or empty counts as such."""


class _Proved(NamedTuple):
    """Both bounds on the total energy in hartree, with the density and orbitals that prove them."""

    lower: float
    upper: float
    continuum: Continuum
    levels: KohnSham


class _Solver:
    """The state of a KS-SCE run: the present density matrix, and the narrowest bounds so far."""

    def __init__(self, problem: Molecule, settings: Settings, callback: Callback | None) -> None:
        """Start the clock for this molecule, with no orbitals and no bounds yet."""
        self.problem = problem
        self.settings = settings
        self.hamiltonian = Hamiltonian(problem)
        self.clock = settings.start_clock()
        self.rng = np.random.default_rng(settings.seed)
        self.best: _Proved | None = None
        self.report = Reporter(self.clock, callback, self._bounds)
        self.stop: Stop | None = None

    def _bounds(self) -> tuple[float | None, ...]:
        """Return the narrowest bounds so far on the total energy."""
        return (self.best.lower, self.best.upper) if self.best else (None, None)

    @property
    def width(self) -> float:
        """This is the distance between those bounds in hartree, and infinite until
        there are any.
        """
        return self.best.upper - self.best.lower if self.best else math.inf

    def adopt(self, matrix: Array, guess: SmoothGuess | None = None, fineness: float = 1.0) -> None:
        """Make the density `matrix`, in the orthonormal basis, the one that the bounds are for."""
        density = self.hamiltonian.density_of(matrix, fineness)
        self.matrix = matrix
        self.bracket = DensityBracket(
            density, self.problem.electrons, Molecule.cost, self.rng, guess=guess
        )

    def start(self) -> None:
        """Adopt the Hartree-Fock density, and prove a rough bracket for it."""
        self.report("Hartree-Fock start")
        is_hurried = self.settings.time_limit < HURRIED_SECONDS * self.problem.electrons
        fineness = HURRIED_FINENESS if is_hurried else 1.0
        self.adopt(self.hamiltonian.hartree_fock_matrix(), fineness=fineness)
        self.prove(ROUGH_EFFORT, Clock())

    def train(self, effort: float, clock: Clock) -> None:
        """Train a smooth potential on the lower bound itself, and adopt the orbitals
        that follow it.
        """
        hamiltonian = self.hamiltonian
        bracket = self.bracket
        matrices = []

        def respond(basis: MultiquadricBasis) -> Response:
            """Return the orbitals' response to a potential in this basis, and keep its matrices."""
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
        potential = np.tensordot(guess.coefficients[:, -1], matrices[0], 1)
        matrix, _ = hamiltonian.ground_state(potential)
        self.adopt(matrix, guess)

    def cycle(self, effort: float, clock: Clock) -> None:
        """Iterate the field of swept charges towards self-consistency, by Pulay's method on its
        matrix.

        It adopts the orbitals that were nearest to their own ground state.
        """
        hamiltonian = self.hamiltonian
        electrons = self.problem.electrons
        extrapolate = pulay_mixer()
        training = Training.of(self.bracket.density.rule, electrons, FIELD_FINENESS)
        points, weights = hamiltonian.grid(SLOW_TRAINING_GRID)
        potential = training.start
        matrix = self.matrix
        best = matrix
        least_gain = math.inf
        for done in range(MOST_CYCLES):
            masses = weights * hamiltonian.density_at(points, matrix)
            held = masses > LEAST_WEIGHT
            rounds = LATER_CYCLE_ROUNDS if done else FIRST_CYCLE_ROUNDS
            potential = training.trained(potential, points[held], masses[held], rounds, clock)
            field = hamiltonian.matrix(replace(potential, step=TRAINING_STEP), SLOW_TRAINING_GRID)
            operator = hamiltonian.core + field
            relaxed, _ = hamiltonian.ground_state(field)
            gain = float(np.vdot(matrix - relaxed, operator))
            if gain < least_gain:
                least_gain = gain
                best = matrix
            if least_gain < electrons * SETTLED / effort or clock.expired():
                break
            commutator = operator @ matrix - matrix @ operator
            matrix, _ = hamiltonian.ground_state(extrapolate(field, commutator))
        if best is not self.matrix:
            self.adopt(best)

    def prove(self, effort: float, clock: Clock) -> None:
        """Prove both bounds for the present density, and keep them if they are the
        narrowest so far.
        """
        hamiltonian = self.hamiltonian
        improve(self.bracket, effort, clock.share(PROOF_TIME), self.report)
        continuum = Continuum.of(self.bracket)
        if not (continuum and continuum.certificate and continuum.upper):
            return
        coarse, fine = hamiltonian.proof_matrices(continuum.certificate)
        terms = {
            "kinetic": float(np.vdot(self.matrix, hamiltonian.kinetic)),
            "external": float(np.vdot(self.matrix, hamiltonian.attraction)),
            "interaction": continuum.upper,
            "nuclear_repulsion": hamiltonian.nuclear_repulsion,
        }
        lower = hamiltonian.lower_bound(coarse, fine)
        upper = float(sum(terms.values()) + hamiltonian.rounding + UPPER_SLACK)
        require_ordered(lower, upper)
        if upper - lower < self.width:
            levels = self._levels(hamiltonian.core + fine, terms)
            self.best = _Proved(lower, upper, continuum, levels)
        self.report("bounds for the density")

    def _levels(self, operator: Array, terms: dict[str, float]) -> KohnSham:
        """Return the operator's levels, with the natural orbitals of the present density matrix."""
        occupations, natural = np.linalg.eigh(self.matrix)
        fillings = np.clip(occupations[::-1], 0, 2).round(14)
        orbitals = _canonical(natural[:, ::-1], fillings, operator)
        return KohnSham(
            eigenvalues=np.linalg.eigvalsh(operator),
            fillings=fillings,
            energy_terms=terms,
            constant=0.0,
            orbitals=self.hamiltonian.functions @ orbitals,
        )

    @property
    def gap_is_met(self) -> bool:
        """This says whether the bracket is as narrow as the settings ask.

        The total energy's width counts against W_inf, since all of it comes from there.
        """
        if self.best is None:
            return False
        w_inf = self.best.continuum.w_inf_upper
        wanted = self.settings.w_inf_gap
        if w_inf is not None and wanted is not None and self.width <= wanted * abs(w_inf):
            return True
        return (relative_gap(self.best.lower, self.best.upper) or math.inf) <= self.settings.gap

    def level(self, effort: float, clock: Clock) -> None:
        """Move the density towards self-consistency at this effort, and then prove its bounds."""
        with (
            self.report.turn_of("self-consistent field"),
            self.report.during("self-consistent field"),
        ):
            if self.problem.electrons > FEW_ELECTRONS:
                self.cycle(min(effort, 1), clock.share(CYCLE_TIME))
            else:
                for training in (FIRST_TRAINING * effort, effort):
                    self.train(training, clock.share(TRAINING_TIME))
        with self.report.turn_of("bounds for the density"):
            self.prove(effort, clock)

    def refine(self) -> None:
        """Run the levels up to the default effort, and beyond it if the settings ask."""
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
        """Run whole levels at rising efforts, and return why they stopped.

        Both bounds must be for one density, so neither is refined alone. The last level had this
        `effort`, and took so many `seconds`.
        """
        while not self.gap_is_met:
            self.clock.note_decision()
            own = Clock(self.clock.remaining)
            width = self.width
            growth = min(GROWTH, TIME_SHARE * own.remaining / max(seconds, 1e-3))
            if growth < LEAST_GROWTH:
                return Stop.NO_TIME
            effort *= growth
            self.level(effort, own)
            seconds = own.elapsed
            if self.width > (1 - LEAST_GAIN) * width and not self.gap_is_met:
                return Stop.NO_GAIN
        return Stop.MET

    def estimate(self) -> None:
        """Run the smooth dual on the density that has the best bounds, in the time that is left."""
        if not (self.best and self.best.continuum.density):
            return
        continuum = self.best.continuum
        bracket = DensityBracket(
            self.best.continuum.density, continuum.electrons, self.problem.cost, self.rng
        )
        try:
            sharpen(bracket, self.settings, Clock(self.clock.remaining), self.report)
        finally:
            self.best = self.best._replace(continuum=continuum.sharpened(bracket))


def _canonical(orbitals: Array, fillings: Array, operator: Array) -> Array:
    """Return the orbitals, with the full and the empty ones each rotated to diagonalise
    the operator.
    """
    orbitals = orbitals.copy()
    for group in (fillings > 2 - EQUAL_FILLINGS, fillings < EQUAL_FILLINGS):
        _, rotation = np.linalg.eigh(orbitals[:, group].T @ operator @ orbitals[:, group])
        orbitals[:, group] = orbitals[:, group] @ rotation
    return orbitals


@pyscf_threads()
def bound_molecule(
    problem: Molecule, settings: Settings, callback: Callback | None
) -> KohnShamResult:
    """Bracket a molecule's KS-SCE total energy. Its levels still include the constant in u.

    Until the first bracket there is nothing to return, so the time limit waits for it, and Ctrl-C
    before then ends the run with no result.
    """
    solver = _Solver(problem, settings, callback)
    interrupted = guarded(Clock(), solver.start)
    if solver.best is None:
        if interrupted:
            raise KeyboardInterrupt
        raise BoundsCrossed("the Hartree-Fock density could not be bracketed")
    interrupted = interrupted or guarded(solver.clock, solver.refine)
    interrupted = interrupted or guarded(solver.clock, solver.estimate)
    notes = [solver.stop.value] if solver.stop else []
    if solver.bracket.crossed:
        notes = notes_on(solver.bracket)
    return KohnShamResult(
        problem=problem,
        settings=settings,
        status=Status.of(None, interrupted, solver.clock.ran_out),
        lower_bound=solver.best.lower,
        upper_bound=solver.best.upper,
        seconds=solver.clock.elapsed,
        kohn_sham=solver.best.levels,
        continuum=solver.best.continuum,
        history=tuple(solver.report.history),
        notes=(*notes, *solver.report.failures),
        clock_decided=solver.clock.decided,
    )
