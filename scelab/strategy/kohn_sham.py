"""Self-consistent KS-SCE for a molecule.

A potential u that is feasible everywhere bounds the energy from below by the occupied levels of T + v + u. Any
orbitals, with a product plan for their density, bound it from above. u is trained on that lower bound itself, so
the orbitals follow it and no density is mixed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scelab.core.arrays import Array
from scelab.core.progress import Progress, Status, require_ordered
from scelab.core.settings import Settings
from scelab.density.bracket import MESH_UP_TO, DensityBounds
from scelab.density.estimates import at_infinity
from scelab.density.gaussians import atoms_of, gaussian_cloud
from scelab.density.hamiltonian import Hamiltonian
from scelab.density.molecules import Molecule, MoleculeResult
from scelab.density.smooth import Basis, Response, Smooth
from scelab.errors import InputError
from scelab.runtime.clock import Clock, every_second
from scelab.runtime.threads import guarded, pyscf_threads, run_pyscf
from scelab.strategy.density import EFFORTS
from scelab.strategy.results import KohnSham

LEVELS = ((0.01, 0.04), 0.04), ((0.15, 1.0), 1.0)
"""After the start: the efforts of the trainings, and then of the bracket that follows them."""
MIXING, MIXING_STEPS = 0.35, 6
"""With many electrons u comes from smeared charges, which answer to a density, so there the density is mixed."""


class _Solver:
    def __init__(self, problem: Molecule, settings: Settings, callback: Callable[[Progress], None] | None) -> None:
        self.problem, self.settings, self.callback = problem, settings, callback
        self.clock, self.rng = Clock(settings.time_limit), np.random.default_rng(settings.seed)
        self.hamiltonian, self.history = Hamiltonian(problem), list[Progress]()
        self.best: MoleculeResult | None = None

    def report(self, method: str) -> None:
        bounds = (self.best.lower_bound, self.best.upper_bound) if self.best else (None, None)
        progress = Progress(self.clock.elapsed, method, *bounds)
        if not self.history or replace(self.history[-1], seconds=progress.seconds) != progress:
            self.history.append(progress)
        if self.callback:
            self.callback(progress)

    def adopt(self, density: Array, smooth: Smooth | None = None) -> None:
        """Make `density`, in the orthonormal basis, the one that the bounds are for."""
        mole, functions = self.problem.mole, self.hamiltonian.functions
        cloud = gaussian_cloud(mole, functions @ density @ functions.T, atoms_of(mole))
        hartree = (cloud.hartree_energy, 1e-9 * cloud.hartree_energy) if cloud.hartree_energy else None
        self.density = density
        self.bounds = DensityBounds(
            cloud.require_rules(), self.problem.electrons, Molecule.cost, self.rng, hartree, cloud.atoms
        )
        self.bounds.smooth = smooth

    def start(self) -> None:
        """From Hartree-Fock, with a rough bracket."""
        from pyscf import scf

        self.report("Hartree-Fock start")
        field = run_pyscf(lambda: scf.RHF(self.problem.mole).run(verbose=0, conv_tol=1e-6))
        orbitals = self.hamiltonian.functions.T @ field.get_ovlp() @ field.mo_coeff
        self.adopt(orbitals * field.mo_occ @ orbitals.T)
        self.bracket(EFFORTS[0], Clock())

    def settle(self, effort: float, clock: Clock) -> None:
        hamiltonian, bounds, matrices = self.hamiltonian, self.bounds, []
        if self.problem.electrons > MESH_UP_TO:
            for _ in range(MIXING_STEPS):
                self.bounds.smeared(EFFORTS[0], clock)
                orbitals, fillings, _ = hamiltonian.ground_state(self._matrices()[0])
                self.adopt((1 - MIXING) * self.density + MIXING * orbitals * fillings @ orbitals.T)
            return

        def respond(basis: Basis) -> Response:
            matrices.append(hamiltonian.basis_matrices(basis))
            return hamiltonian.response(matrices[0], self.density)

        if bounds.upper is None:
            bounds.plan(EFFORTS[0], clock)
        smooth = bounds.train(effort, clock, respond)
        orbitals, fillings, _ = hamiltonian.ground_state(np.tensordot(smooth.coefficients[:, -1], matrices[0], 1))
        self.adopt(orbitals * fillings @ orbitals.T, smooth)

    def _matrices(self) -> list[Array]:
        if self.bounds.lower is None:
            raise RuntimeError("there is no potential")
        return self.hamiltonian.matrices(self.bounds.lower[1])

    def bracket(self, effort: float, clock: Clock) -> None:
        """Both bounds for the present density. They are kept together, if they are the narrowest so far."""
        bounds, hamiltonian, mole = self.bounds, self.hamiltonian, self.problem.mole
        bounds.plan(effort, clock.share(0.3))
        if bounds.smooth:
            bounds.mesh(effort, clock.share(0.8), bounds.smooth)
        else:
            bounds.smeared(effort, clock.share(0.5))
        continuum = bounds.result()
        if not (continuum and continuum.certificate and continuum.upper):
            return
        fillings, orbitals = (part[..., ::-1] for part in np.linalg.eigh(self.density))
        matrices, fillings = self._matrices(), np.clip(fillings, 0, 2).round(14)
        orbitals = _canonical(orbitals, fillings, hamiltonian.core + matrices[1])
        terms = {
            "kinetic": float(np.vdot(self.density, hamiltonian.kinetic)),
            "external": float(np.vdot(self.density, hamiltonian.attraction)),
            "interaction": continuum.upper,
            "nuclear_repulsion": float(mole.energy_nuc()),
        }
        lower, upper = hamiltonian.lower_bound(matrices), float(sum(terms.values()) + hamiltonian.rounding + 1e-9)
        require_ordered(lower, upper)
        constant = at_infinity(continuum.certificate, bounds.rules[1], self.problem.electrons, Molecule.cost)
        levels = KohnSham(np.linalg.eigvalsh(hamiltonian.core + matrices[1]) - constant, fillings, terms, constant)
        if self.best is None or upper - lower < self.best.upper_bound - self.best.lower_bound:
            state = hamiltonian.functions @ orbitals, levels, continuum
            self.best = MoleculeResult(self.problem, self.settings, Status.CONVERGED, lower, upper, 0.0, *state)

    def refine(self) -> None:
        for trainings, effort in LEVELS:
            if (self.best and (self.best.relative_gap or 1) <= self.settings.gap) or self.clock.expired():
                return
            self.report("self-consistent field")
            with every_second(lambda: self.report("self-consistent field")):
                for training in trainings:
                    self.settle(training, self.clock.share(0.3))
            with every_second(lambda: self.report("bounds for the density")):
                self.bracket(effort, self.clock)
            self.report("bounds for the density")


def _canonical(orbitals: Array, fillings: Array, operator: Array) -> Array:
    """Among natural orbitals of equal filling, those that are nearest to eigenvectors."""
    orbitals = orbitals.copy()
    for group in (fillings > 2 - 1e-11, fillings < 1e-11):
        orbitals[:, group] = (
            orbitals[:, group] @ np.linalg.eigh(orbitals[:, group].T @ operator @ orbitals[:, group])[1]
        )
    return orbitals


@pyscf_threads()
def solve_kohn_sham(
    problem: Molecule, settings: Settings, callback: Callable[[Progress], None] | None
) -> MoleculeResult:
    """Until the first bracket there is nothing to return, so only then do the time limit and Ctrl-C end with one."""
    if replace(settings, gap=Settings.gap, time_limit=Settings.time_limit, seed=0) != Settings():
        raise InputError("KS-SCE for a molecule chooses its own methods. Set only `gap`, `time_limit` and `seed`.")
    solver = _Solver(problem, settings, callback)
    if guarded(Clock(), solver.start) or solver.best is None:
        raise KeyboardInterrupt
    interrupted = guarded(solver.clock, solver.refine)
    status = Status.INTERRUPTED if interrupted else Status.TIME_LIMIT if solver.clock.ran_out else Status.CONVERGED
    return replace(solver.best, status=status, seconds=solver.clock.elapsed, history=tuple(solver.history))
