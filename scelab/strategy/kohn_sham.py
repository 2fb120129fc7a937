"""Self-consistent KS-SCE for a molecule.

A potential u that is feasible everywhere bounds the energy from below by the occupied levels of T + v + u. Any
orbitals, with a product plan for their density, bound it from above. u is trained on that lower bound itself, so
the orbitals follow it and no density is mixed.
"""

import math
from dataclasses import replace

import numpy as np

from scelab.core.arrays import Array
from scelab.core.progress import BoundsCrossed, Callback, Reporter, Status, require_ordered
from scelab.core.settings import Settings
from scelab.density.bounds.mesh import MeshPotential
from scelab.density.bounds.product import ProductPlan
from scelab.density.bounds.smeared import SmearedPotential
from scelab.density.bracket import ROUGH_EFFORT, DensityBracket
from scelab.density.continuum import Continuum
from scelab.density.estimates import at_infinity
from scelab.density.gaussians import atoms_of, gaussian_density
from scelab.density.hamiltonian import Hamiltonian
from scelab.density.molecules import Molecule
from scelab.density.smooth import Basis, Response, Smooth, train
from scelab.runtime.clock import Clock, rising_efforts
from scelab.runtime.threads import guarded, pyscf_threads, run_pyscf
from scelab.strategy.density import improve, notes_on
from scelab.strategy.results import KohnSham, Result

EFFORTS, FIRST_TRAINING = (0.04, 1.0), 0.2
"""After the start. Each level trains u twice: at this share of its effort, to move the density, and then in full."""
MIXING, MIXING_STEPS = 0.35, 6
"""With many electrons u comes from smeared charges, which answer to a density, so there the density is mixed."""


class _Solver:
    def __init__(self, problem: Molecule, settings: Settings, callback: Callback | None) -> None:
        self.problem, self.settings, self.hamiltonian = problem, settings, Hamiltonian(problem)
        self.clock, self.rng = Clock(settings.time_limit), np.random.default_rng(settings.seed)
        self.best, self.width = Result(problem, settings, Status.CONVERGED, None, None, 0.0), math.inf
        self.report = Reporter(self.clock, callback, lambda: (self.best.lower_bound, self.best.upper_bound))

    def adopt(self, matrix: Array, guess: Smooth | None = None) -> None:
        """Make the density `matrix`, in the orthonormal basis, the one that the bounds are for."""
        mole, functions = self.problem.mole, self.hamiltonian.functions
        density = gaussian_density(mole, functions @ matrix @ functions.T, atoms_of(mole))
        self.matrix = matrix
        self.bracket = DensityBracket(density, self.problem.electrons, Molecule.cost, self.rng, guess=guess)

    def start(self) -> None:
        """From Hartree-Fock, with a rough bracket."""
        from pyscf import scf

        self.report("Hartree-Fock start")
        field = run_pyscf(lambda: scf.RHF(self.problem.mole).run(verbose=0, conv_tol=1e-6))
        orbitals = self.hamiltonian.functions.T @ field.get_ovlp() @ field.mo_coeff
        self.adopt(orbitals * field.mo_occ @ orbitals.T)
        self.prove(ROUGH_EFFORT, Clock())

    def train(self, effort: float, clock: Clock) -> None:
        hamiltonian, bracket, matrices = self.hamiltonian, self.bracket, []

        def respond(basis: Basis) -> Response:
            matrices.append(hamiltonian.basis_matrices(basis))
            return hamiltonian.response(matrices[0], self.matrix)

        if bracket.upper is None:  # A plan gives the unit of cost.
            ProductPlan.improve(bracket, ROUGH_EFFORT, clock)
        guess = train(bracket.lengths, bracket.cost, bracket.unit, effort, clock, self.rng, bracket.guess, respond)
        orbitals, fillings, _ = hamiltonian.ground_state(np.tensordot(guess.coefficients[:, -1], matrices[0], 1))
        self.adopt(orbitals * fillings @ orbitals.T, guess)

    def mix(self, clock: Clock) -> None:
        for _ in range(MIXING_STEPS):
            SmearedPotential.improve(self.bracket, ROUGH_EFFORT, clock)
            if lower := self.bracket.lower:
                orbitals, fillings, _ = self.hamiltonian.ground_state(self.hamiltonian.matrices(lower.potential)[0])
                self.adopt((1 - MIXING) * self.matrix + MIXING * orbitals * fillings @ orbitals.T)

    def prove(self, effort: float, clock: Clock) -> None:
        """Both bounds for the present density. They are kept together, if they are the narrowest so far."""
        hamiltonian = self.hamiltonian
        improve(self.bracket, effort, clock.share(0.85), self.report)
        continuum = Continuum.of(self.bracket)
        if not (continuum and continuum.certificate and continuum.upper):
            return
        fillings, orbitals = (part[..., ::-1] for part in np.linalg.eigh(self.matrix))
        matrices, fillings = hamiltonian.matrices(continuum.certificate), np.clip(fillings, 0, 2).round(14)
        terms = {
            "kinetic": float(np.vdot(self.matrix, hamiltonian.kinetic)),
            "external": float(np.vdot(self.matrix, hamiltonian.attraction)),
            "interaction": continuum.upper,
            "nuclear_repulsion": float(self.problem.mole.energy_nuc()),
        }
        lower, upper = hamiltonian.lower_bound(matrices), float(sum(terms.values()) + hamiltonian.rounding + 1e-9)
        require_ordered(lower, upper)
        if upper - lower < self.width:
            operator = hamiltonian.core + matrices[1]
            constant = at_infinity(continuum.certificate, self.bracket.density, self.problem.electrons, Molecule.cost)
            orbitals = hamiltonian.functions @ _canonical(orbitals, fillings, operator)
            levels = KohnSham(np.linalg.eigvalsh(operator) - constant, fillings, terms, constant, orbitals)
            self.best = replace(self.best, lower_bound=lower, upper_bound=upper, continuum=continuum, kohn_sham=levels)
            self.width = upper - lower
        self.report("bounds for the density")

    def refine(self) -> None:
        for effort in rising_efforts(EFFORTS, self.clock):
            if (self.best.relative_gap or math.inf) <= self.settings.gap or self.clock.expired():
                return
            with self.report.during("self-consistent field"):
                for training in (FIRST_TRAINING * effort, effort):
                    if MeshPotential.applies(self.bracket, effort):
                        self.train(training, self.clock.share(0.3))
                    else:
                        self.mix(self.clock.share(0.3))
            self.prove(effort, self.clock)


def _canonical(orbitals: Array, fillings: Array, operator: Array) -> Array:
    """Among natural orbitals of equal filling, those that are nearest to eigenvectors."""
    orbitals = orbitals.copy()
    for group in (fillings > 2 - 1e-11, fillings < 1e-11):
        orbitals[:, group] = (
            orbitals[:, group] @ np.linalg.eigh(orbitals[:, group].T @ operator @ orbitals[:, group])[1]
        )
    return orbitals


@pyscf_threads()
def solve_kohn_sham(problem: Molecule, settings: Settings, callback: Callback | None) -> Result:
    """Until the first bracket there is nothing to return, so only then do the time limit and Ctrl-C end with one."""
    solver = _Solver(problem, settings, callback)
    interrupted = guarded(Clock(), solver.start)
    if solver.best.kohn_sham is None:
        raise KeyboardInterrupt if interrupted else BoundsCrossed("the Hartree-Fock density could not be bracketed")
    status = Status.of(None, interrupted or guarded(solver.clock, solver.refine), solver.clock.ran_out)
    return replace(
        solver.best,
        status=status,
        seconds=solver.clock.elapsed,
        history=tuple(solver.report.history),
        notes=tuple(notes_on(solver.bracket)) if solver.bracket.crossed else (),
    )
