"""Solves a block of a propagator's columns for a list of masses, each checked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.solvers.check import Residual, true_residual
from petsc_overlap.solvers.every_slice import refine_slices
from petsc_overlap.solvers.many_masses import method_for_many, shares_a_space, solve_together
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.row_solver import RowSolver


class Account(NamedTuple):
    iterations: int
    signs: int
    products: float
    slice_squares: Array
    failure: str | None
    fallback: Method | None


class ColumnSolver:
    """Solves each mass by itself, or all together and then mends each that needs it.

    `failure` is that of the first unconverged solve. With `every_slice`, `slice_squares` sums the
    squared residuals of all columns, indexed [mass, t].
    """

    def __init__(
        self,
        solver: RowSolver,
        mus: Sequence[float],
        multimass: bool,
        every_slice: bool,
    ) -> None:
        self.sign, self._solver, self._mus = solver.sign, solver, mus
        self._rhos = list(map(rho_as_given, mus))
        self._multimass, self.every_slice = multimass, every_slice
        self.slice_squares = np.zeros((len(mus), self.sign.kernel.lattice.dims[3]))
        self.iterations = 0
        self.failure: str | None = None
        self._fallback: Method | None = None  # that of another group of ranks

    def block_width(self, wanted: int | None) -> int:
        """The number of columns to solve at once."""
        if self._solver.formulation.takes_blocks:
            return wanted or self.sign.kernel.block_width
        if wanted not in (None, 1):
            warn(
                self.sign.comm,
                "-propagator_columns has no effect: this preconditioner takes one spinor at a time",
            )
        return 1

    def on(self, groups: Regrouping) -> "ColumnSolver":
        """The same solver on this rank's group."""
        return ColumnSolver(self._solver.on(groups), self._mus, self._multimass, self.every_slice)

    def account(self) -> Account:
        used, sign = self._solver.formulation.method, self.sign
        counts = self.iterations, sign.applications, sign.q.applications
        fallback = None if used == self._solver.method else used
        return Account(*counts, self.slice_squares, self.failure, fallback)

    def credit(self, account: Account) -> None:
        """Count what a copy `on` a group has done as its own."""
        self.iterations += account.iterations
        self.sign.applications += account.signs
        self.sign.q.applications += account.products
        self.slice_squares += account.slice_squares
        self.failure = self.failure or account.failure
        self._fallback = self._fallback or account.fallback

    @property
    def method(self) -> Method:
        """What solves the columns. After a stall it is the fallback."""
        method = self._fallback or self._solver.formulation.method
        return method_for_many(method) if self._multimass else method

    def set_up(self, open_solves: Array) -> None:
        """For the work that is left, which is marked by [mass, column]."""
        counts = open_solves.sum(axis=0)
        if self._multimass and len(self._mus) > shares_a_space(self._solver.formulation.method):
            self._solver.options.warn_of_bypassed_ksp(
                self.sign.comm, self._solver.method, self.method
            )
        self._solver.set_up(max((counts**0.5 if self._multimass else counts).sum(), 1))

    def improve(self, b: Array, columns: list[Column], targets: Array) -> None:
        """Bring each mass of each column below that row's relative target, from what it holds."""
        norms = row_norms(self.sign.comm, b)[:, None]
        b, target = b / np.where(norms, norms, 1), targets.min()
        bounds = np.array([column.bounds for column in columns]).T
        together = self._solve_together(b, np.flatnonzero(np.isinf(bounds).all(axis=1)), target)
        for mass, rho in enumerate(self._rhos):
            if (bounds[mass] <= targets).all() and not self.every_slice:
                continue
            self._solver.rho, scale = rho, norms * (rho + 1)  # D_mu = D_u / (rho + 1)
            stored = np.array([column.spinors[mass] for column in columns])
            guess, known = together.pop(mass, None) or (stored / np.where(scale, scale, 1), None)
            outcome = self._solver.solve_rows(b, target, guess, known)
            x, residual, failure = outcome.x, outcome.residual, outcome.failure
            if self.every_slice and not failure:
                slices = refine_slices(self._solver, b, x, target)
                self.slice_squares[mass] += ((slices * norms) ** 2).sum(axis=0)
                residual = true_residual(self.sign, rho, "unitary", b, x, target)
                if not residual.meets(target):
                    failure = "the corrections of the small slices spoilt the residual"
            self.iterations += outcome.iterations
            self.failure = self.failure or failure
            for row, column in enumerate(columns):
                bound = residual.norms[row] + residual.uncertainty
                if not (failure and column.bounds[mass] < bound):
                    column.spinors[mass] = x[row] * scale[row]
                    column.residuals[mass], column.bounds[mass] = residual.norms[row], bound

    def _solve_together(
        self, b: Array, masses: Array, target: float
    ) -> dict[int, tuple[Array, Residual | None]]:
        """Solutions for those masses, with their true residuals where these are known."""
        rhos = [self._rhos[mass] for mass in masses if self._multimass]
        starts, iterations = solve_together(self._solver, rhos, b, target)
        self.iterations += iterations
        return dict(zip(masses.tolist(), starts, strict=False))
