"""The 12 columns of D_mu^-1 b for a list of masses, each checked, and their correlators."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from petsc_overlap.formats.stored.propagator import PropagatorFile
from petsc_overlap.lattice.sources import diluted
from petsc_overlap.measure.correlators import BY_COLOUR, Correlators
from petsc_overlap.overlap.masses import rho_as_given
from petsc_overlap.overlap.operator import wilson_of
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.progress import Progress, notice
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.solvers.check import Residual
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.multimass import solve_masses
from petsc_overlap.solvers.shared_space import solve_shared
from petsc_overlap.solvers.solver import OverlapSolver


@dataclass
class Tally:
    """`residuals` is indexed [mass, column]. `failure` is that of the first column to miss."""

    correlators: list[Correlators]
    residuals: Array
    resumed: list[int] = field(default_factory=list)
    iterations: int = 0
    failure: str | None = None
    spinors: Array | None = None  # [mass, column], if they are kept


class PropagatorSolver:
    """Solves each mass by itself, or all in one Krylov space and then checks and mends each."""

    def __init__(
        self, sign: Sign, solver: OverlapSolver, mus: Sequence[float], multimass: bool
    ) -> None:
        self._sign = sign
        self._mus, self._multimass = mus, multimass
        self._rhos = list(map(rho_as_given, mus))
        self.solver = solver

    @property
    def method(self) -> Method:
        """What solves the columns. After a stall it is the fallback."""
        method = self.solver.formulation.method
        if not self._multimass:
            return method
        if self._shares:
            return replace(method, ksp_type="multimass", krylov="one search space for all masses")
        return replace(
            method, ksp_type="multimass", krylov="multi-mass CG", form="normal", preconditioner=None
        )

    @property
    def _shares(self) -> bool:
        method = self.solver.formulation.method
        return bool(self._multimass and method.preconditioner and method.form == "unitary")

    def set_up(self) -> None:
        count = len(self._rhos)
        self.solver.set_up(12 * (count**0.5 if self._multimass else count))

    def run(
        self,
        pattern: Array,
        source_time: int,
        together: int,
        file: PropagatorFile | None,
        keep: bool,
    ) -> Tally:
        """Solve the columns of `pattern`, `together` at a time, except those that `file` has."""
        lattice = wilson_of(self._sign).lattice
        correlators = [Correlators(lattice, mu, source_time) for mu in self._mus]
        result = Tally(correlators, np.zeros((len(self._rhos), 12)))
        if keep:
            result.spinors = np.empty((len(self._mus), 12, self._sign.size), complex)
        result.resumed = file.finished if file else []
        if result.resumed:
            notice(lattice.comm, f"note: resuming with {len(result.resumed)} of 12 columns done")
        held: dict[int, Array] = {}
        fresh = self._columns(pattern, together, file, result)
        for spins in BY_COLOUR:
            for column in spins:
                if file and column in result.resumed:
                    held[column], result.residuals[:, column] = file.load_column(column)
                else:
                    held[column] = next(fresh)
                if result.spinors is not None:
                    result.spinors[:, column] = held[column]
            for mass, sums in enumerate(correlators):
                sums.add_colour(np.array([held[c][mass] for c in spins]), diluted(pattern, spins))
            held.clear()
        return result

    def _columns(
        self, pattern: Array, together: int, file: PropagatorFile | None, result: Tally
    ) -> Iterator[Array]:
        """Each missing column in turn, as one spinor for each mass."""
        missing = [c for spins in BY_COLOUR for c in spins if c not in result.resumed]
        done = len(result.resumed)
        with Progress(self._sign.comm, "propagator", done / 12) as progress:
            for start in range(0, len(missing), together):
                block = missing[start : start + together]
                spinors, residuals, failure = self._solve(diluted(pattern, block), result)
                result.residuals[:, block] = residuals
                result.failure = result.failure or failure
                if file and not failure:
                    for row, column in enumerate(block):
                        file.save_column(column, spinors[:, row], residuals[:, row])
                done += len(block)
                progress.update(done / 12, f"{done} of 12 columns")
                yield from spinors.swapaxes(0, 1)

    def _solve(self, b: Array, result: Tally) -> tuple[Array, Array, str | None]:
        norms = row_norms(self._sign.comm, b)[:, None]
        b, rtol = b / np.where(norms, norms, 1), self.solver.method.rtol
        spinors = np.zeros((len(self._rhos), *b.shape), complex)
        known: list[Residual | None] = [None] * len(self._rhos)
        if self._shares:
            shared = self.solver.formulation, self._rhos, b, rtol, self.solver.method.max_it
            spinors, known, iterations = solve_shared(self._sign, *shared)
            result.iterations += iterations
        elif self._multimass:
            spinors, iterations = solve_masses(self._sign, self._rhos, b, rtol, self.method)
            result.iterations += iterations
        residuals, failure = np.empty((len(self._rhos), len(b))), None
        for mass, rho in enumerate(self._rhos):
            self.solver.rho = rho
            outcome = self.solver.solve_rows(b, rtol, spinors[mass], known[mass])
            spinors[mass] = outcome.x * (norms * (rho + 1))  # D_mu = D_u / (rho + 1)
            residuals[mass] = outcome.residual.norms
            result.iterations += outcome.iterations
            failure = failure or outcome.failure
        return spinors, residuals, failure
