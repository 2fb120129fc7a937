"""The lowest SCF solution that several starts reach.

A closed shell of main-group atoms gets one SCF, unless that leads to no minimum. Any other molecule
is put in its standard orientation and started from each of PySCF's guesses. If their energies
differ, or it has a d- or f-block element, random starts follow. Each start descends roughly, and
only the lowest is converged in full. Nothing proves that it is the global minimum.
"""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from scelab.chemistry.gaussians import atoms_of
from scelab.chemistry.mean_field import (
    LEAST_DESCENT,
    follow_instabilities,
    has_rotations,
    local_minimum,
    mean_field,
)
from scelab.chemistry.methods import Method
from scelab.chemistry.placement import standard_placement
from scelab.model.arrays import Array

GUESSES = ("minao", "atom", "huckel", "mod_huckel", "sap", "1e")
"""PySCF's initial guesses, with its default first."""
D_AND_F_BLOCKS = (range(21, 31), range(39, 49), range(57, 81), range(89, 113))
"""The atomic numbers of the transition metals, lanthanides and actinides."""
DISTINCT = 1e-4
"""Rough descents whose energies differ by more hartree than this have reached different states."""
FRUITLESS_STARTS = 10
"""Random starts end once this many in a row have found nothing lower."""
MOST_RANDOM_STARTS = 40
"""They end after this many in any case."""
FRONTIER = 5
"""A random start changes this many orbitals on each side of the Fermi level, and the open shell."""
SMALL_ANGLE = 0.1
"""Mixing the frontier orbitals by about this many radians breaks a saddle's symmetry."""
LARGE_ANGLE = 1.0
"""Mixing them by about this many radians fills them at random."""
ROUGH_CONVERGENCE = 1e-6
"""A rough descent ends once its energy changes by less than this many hartree."""
ROUGH_CYCLES = 30
"""It ends after this many of Newton's steps at the latest."""
HESSIAN_GRID = 1
"""It takes a functional's Hessian, though not its energy, from PySCF's grid of this level."""
MOST_REFINEMENTS = 4
"""If the lowest start leads to no stable state, the next ones are tried, up to this many in all."""
SEVERAL_SOLUTIONS = "SCF has several solutions"
"""The note on starts that differed has these words."""


class Solution(NamedTuple):
    """A stable mean field, and how it was found."""

    field: Any
    """PySCF's mean field, which may be for the molecule in its standard orientation."""
    to_given: Array
    """Takes its orbital coefficients to the given molecule's basis, (n, n)."""
    energies: tuple[float, ...] = ()
    """The energy in hartree of each start that converged, if several were tried."""


def lowest_solution(molecule: Any, method: Method) -> Solution | None:
    """Return the lowest stable mean field that is found, or None if no start leads to one."""
    has_choice = molecule.nelectron > 1 and has_rotations(molecule)
    if not (has_choice and (molecule.spin or _has_d_or_f_block(molecule))):
        with contextlib.suppress(np.linalg.LinAlgError):
            if minimum := local_minimum(mean_field(molecule, method).run()):
                return Solution(minimum, np.eye(molecule.nao))
    return _searched(molecule, method)


def notes_on_starts(solution: Solution) -> list[str]:
    """Say so if the starts ended in different states, and warn if only one found the lowest."""
    excess = np.array(solution.energies) - solution.field.e_tot
    higher = excess[excess > DISTINCT]
    if not len(higher):
        return []
    fact = (
        f"{SEVERAL_SOLUTIONS}. The lowest was kept, and {len(higher)} of {len(excess)}"
        f" starts ended higher, by {higher.min():.2g} hartree or more."
    )
    if len(excess) - len(higher) > 1:
        return [f"The {fact}"]
    return [f"Warning: the {fact} No second start confirmed it, so there may be a lower one."]


def _has_d_or_f_block(molecule: Any) -> bool:
    """Say whether any real atom is a transition metal, a lanthanide or an actinide."""
    numbers = atoms_of(molecule)[:, 0]
    return any(int(number) in block for number in numbers for block in D_AND_F_BLOCKS)


def _searched(molecule: Any, method: Method) -> Solution | None:
    """Return the lowest stable mean field from all the starts, or None if there is none."""
    placement = standard_placement(molecule)
    search = _Search(mean_field(placement.molecule, method))
    for guess in GUESSES:
        search.start_from_guess(guess)
    if _has_d_or_f_block(molecule) or not search.is_unanimous():
        search.start_at_random()
    for end in search.ranked()[:MOST_REFINEMENTS]:
        with contextlib.suppress(np.linalg.LinAlgError):
            if minimum := local_minimum(search.resumed(end)):
                ends = [minimum if other is end else other for other in search.ends]
                energies = tuple(float(other.e_tot) for other in ends if other.converged)
                return Solution(minimum, placement.to_given, energies)
    return None


class _Search:
    """The starts of one mean field, which share its integrals and grids."""

    def __init__(self, field: Any) -> None:
        """Prepare a mean field that has not run, and fill the levels of its default guess."""
        self.field = field
        self.unrelaxed = field.copy().run(max_cycle=0)
        self.random = np.random.default_rng(0)
        self.ends: list[Any] = []
        self._known_ends: dict[float, Any] = {}
        self._hessian_options = {}
        if hasattr(field, "grids"):
            self._hessian_options["grids"] = field.grids.copy().set(level=HESSIAN_GRID).build()

    def start_from_guess(self, guess: str) -> None:
        """Run PySCF's SCF from one of its guesses, and go on downhill from where that stops."""
        # Not every guess exists for every spin, basis and core potential.
        unavailable = (RuntimeError, ValueError, IndexError, KeyError, AssertionError)
        try:
            with warnings.catch_warnings(action="ignore"):
                field = self.field.copy().run(init_guess=guess)
        except unavailable:
            return
        if not field.converged:
            field = self._descended(field, self._mixed(field, SMALL_ANGLE))
        self.ends.append(self._end_below(field))

    def _end_below(self, field: Any) -> Any:
        """Return where a solution's instabilities lead. One that was met before is not followed."""
        for energy, end in self._known_ends.items():
            if abs(field.e_tot - energy) < LEAST_DESCENT:
                return end
        end = field
        with contextlib.suppress(np.linalg.LinAlgError):
            end, _ = follow_instabilities(field, self._descended)
        self._known_ends |= {field.e_tot: end, end.e_tot: end}
        return end

    def start_at_random(self) -> None:
        """Descend in turn from a random filling of the guess, and an excitation of the lowest."""
        fruitless = 0
        for number in range(MOST_RANDOM_STARTS):
            lowest = (self.ranked() or [self.unrelaxed])[0]
            if number % 2:
                end = self._descended(lowest, self._excited(lowest))
            else:
                end = self._descended(self.unrelaxed, self._mixed(self.unrelaxed, LARGE_ANGLE))
            self.ends.append(end)
            fruitless = 0 if end.e_tot < lowest.e_tot - DISTINCT else fruitless + 1
            if fruitless == FRUITLESS_STARTS:
                return

    def is_unanimous(self) -> bool:
        """Say whether two or more starts have ended, and all at one energy."""
        return len(self.ends) > 1 and bool(np.ptp([end.e_tot for end in self.ends]) < DISTINCT)

    def ranked(self) -> list[Any]:
        """Return the ends from the lowest up. Among ties for the lowest, the first leads."""
        least = min((end.e_tot for end in self.ends), default=0.0)
        distinct = dict.fromkeys(self.ends)
        return sorted(distinct, key=lambda end: max(end.e_tot, least + LEAST_DESCENT))

    def resumed(self, end: Any) -> Any:
        """Return an end with the full tolerance and grid, as unconverged if it was only rough."""
        return self.field.copy().set(
            mo_coeff=end.mo_coeff,
            mo_occ=end.mo_occ,
            mo_energy=end.mo_energy,
            e_tot=end.e_tot,
            converged=end.converged and end.conv_tol == self.field.conv_tol,
        )

    def _descended(self, start: Any, orbitals: Array) -> Any:
        """Return the end of a rough descent from these orbitals, filled as in `start`."""
        solver = self.field.newton()
        solver.set(conv_tol=ROUGH_CONVERGENCE, max_cycle=ROUGH_CYCLES, **self._hessian_options)
        try:
            solver.kernel(orbitals, start.mo_occ)
        except np.linalg.LinAlgError:
            return start.copy().set(e_tot=np.inf, converged=False)
        return solver

    def _mixed(self, field: Any, angle: float) -> Array:
        """Return a field's orbitals, with each spin's frontier mixed at random by about `angle`."""
        orbitals = np.array(field.mo_coeff)
        for columns, occupations in _by_spin(orbitals, field.mo_occ):
            frontier = _frontier(occupations)
            generator = self.random.normal(0, angle / len(frontier) ** 0.5, (len(frontier),) * 2)
            columns[:, frontier] = columns[:, frontier] @ expm(generator - generator.T)
        return orbitals

    def _excited(self, field: Any) -> Array:
        """Return a field's orbitals, slightly mixed, after a random excitation in the frontier."""
        orbitals = self._mixed(field, SMALL_ANGLE)
        excitations = [
            (columns, source, target)
            for columns, occupations in _by_spin(orbitals, field.mo_occ)
            for source in _frontier(occupations)
            for target in _frontier(occupations)
            if occupations[source] > occupations[target]
        ]
        columns, source, target = excitations[self.random.integers(len(excitations))]
        columns[:, [source, target]] = columns[:, [target, source]]
        return orbitals


def _by_spin(orbitals: Array, occupations: Array) -> list[tuple[Array, Array]]:
    """Return views of the orbitals and occupations of each spin, or of both if they share them."""
    return list(
        zip(orbitals.reshape(-1, *orbitals.shape[-2:]), np.atleast_2d(occupations), strict=True)
    )


def _frontier(occupations: Array) -> Array:
    """Return the indices of the highest full orbitals, any open shell and the lowest empty ones."""
    is_empty = occupations == 0
    is_full = ~is_empty & (occupations == occupations.max())
    full = np.flatnonzero(is_full)[-FRONTIER:]
    empty = np.flatnonzero(is_empty)[:FRONTIER]
    return np.concatenate([full, np.flatnonzero(~is_full & ~is_empty), empty])
