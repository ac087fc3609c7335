"""The public solver: Vecs in, and a solution with its verified residual out."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from petsc4py import PETSc

from petsc_overlap.costs.memory import Job
from petsc_overlap.formats.source import PathLike
from petsc_overlap.operators.mat_kernel import require_fitting_mat
from petsc_overlap.overlap.operator import LARGEST_RHO, kernel_sign
from petsc_overlap.overlap_eigenpairs.planning import ModeChoice, given_basis
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    as_list,
    require_between,
    require_count,
)
from petsc_overlap.runtime.options import defaults
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import in_natural_unit, norm, vec_from
from petsc_overlap.sign.function import vector_rows
from petsc_overlap.solvers.many_masses import (
    Start,
    method_for_many,
    solve_together,
    suits_many_masses,
)
from petsc_overlap.solvers.method import (
    MODES,
    MODES_FILE,
    MODES_TOL,
)
from petsc_overlap.solvers.row_solver import MET, RowSolver
from petsc_overlap.solvers.solver_options import SolverOptions


@dataclass(frozen=True)
class Solution(Result):
    """A solution and its verified residual, as `OverlapSolver.solve` returns them.

    Attributes
    ----------
    x : PETSc.Vec
        The solution, or the last approximation if the solve did not converge.
    converged : bool
        Whether ``true_residual + residual_uncertainty <= max(rtol, atol / |b|)``.
    reason : str
        Why the solve ended, in words.
    method : str
        A description of the Krylov method and its preconditioner.
    true_residual : float
        The norm of the residual relative to that of b, recomputed with an accurate sign function.
    residual_uncertainty : float
        A bound on the error of `true_residual`, from that of the sign function. If the kernel is
        not Hermitian, it is an estimate.
    solution_norm : float
        The 2-norm of `x`.
    passes : int
        The number of outer iterations of the defect correction.
    iterations : int
        The total number of Krylov iterations.
    sign_applications : int
        The number of applications of sign(Q), with those that verify the residual and without the
        set-up. The polynomials inside a preconditioner do not count.
    wilson_applications : int
        The number of applications of Q, with those inside a preconditioner and without the set-up.
    setup_seconds : float
        The time spent on the spectral interval and the low modes.
    solve_seconds : float
        The time spent on solving, after the set-up.
    history : tuple of (float, float)
        For each iteration, the applications of Q so far and the KSP's own relative residual.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    unreported = ("x",)

    x: PETSc.Vec
    converged: bool
    reason: str
    method: str
    true_residual: float
    residual_uncertainty: float
    solution_norm: float
    iterations: int
    passes: int
    sign_applications: int
    wilson_applications: int
    setup_seconds: float
    solve_seconds: float
    history: tuple[tuple[float, float], ...]
    settings: dict[str, object]


class OverlapSolver(RowSolver):
    """A solver for D_u x = b, with D_u = rho + gamma5 sign(Q), that verifies the true residual.

    With the option ``overlap_system`` set to "squared", it solves D_u^H D_u y = b. PETSc's options
    database overrides `options`, which overrides `method`. Creating a solver is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel, with a lattice or a chirality.
    rho : float, optional
        The mass parameter rho = (1 + mu) / (1 - mu) >= 1 of D_u = rho + gamma5 sign(Q).
        Default: 1.06.
    method : str, optional
        The name of a shipped options file, such as "sumr". Default: the fastest method, which is
        FGMRES with `NestedPC`.
    options : mapping, optional
        PETSc options without their dash, such as ``{"ksp_rtol": 1e-10}``. Default: none, so the
        relative tolerance is 1e-8.
    prefix : str, optional
        The prefix under which the solver reads PETSc's options database. Default: none.
    modes : OverlapModes or int, optional
        Low modes of the overlap operator to deflate, or the number to find. Default: all in
        `modes_file`, or else the number that minimises the estimated cost. That is usually 0, since
        the default method recycles approximate modes from one solve to the next.
    modes_file : str or os.PathLike, optional
        The HDF5 file from which those modes are read, or in which they are saved. Default: None.
    pmat : PETSc.Mat, optional
        A preconditioning matrix of your own, which acts on spinors and approximates D_u. The
        default PC is then bjacobi. Default: None, for which PETSc's own PCs get an assembled Wilson
        operator near the critical mass.

    Attributes
    ----------
    ksp : PETSc.KSP
        The Krylov solver, for monitors and views. Tolerances set on it have no effect, since each
        outer iteration of the defect correction sets its own.
    """

    @checked
    def __init__(
        self,
        sign: PETSc.Mat,
        rho: float = 1.06,
        *,
        method: str | None = None,
        options: Mapping[str, object] | None = None,
        prefix: str = "",
        modes: OverlapModes | int | None = None,
        modes_file: PathLike | None = None,
        pmat: PETSc.Mat | None = None,
    ) -> None:
        context, chosen = kernel_sign(sign), SolverOptions.of(prefix, method, options, pmat)
        if pmat is not None:
            require_fitting_mat(pmat, context.kernel.extent, "the preconditioning matrix")
        given, count = (modes, None) if isinstance(modes, OverlapModes) else (None, modes)
        if count is not None:
            require_count("the number of overlap modes", count, 0)
        if given is not None and context.hermitian:
            given_basis(context, given)
        with defaults(chosen.chosen, prefix):
            file = MODES_FILE.get(prefix, modes_file)
            choice = ModeChoice(given, MODES.get(prefix, count), MODES_TOL.get(prefix), file)
            super().__init__(context, rho, chosen, choice)
            self.options = self.options.reviewed(context.comm, self.ksp, self.method)
        self.options.warn_of_unread(context.comm, self.method)

    @checked
    def solve(self, b: PETSc.Vec, guess: PETSc.Vec | None = None) -> Solution:
        """Solve the system and verify the true residual.

        The call is collective.

        Parameters
        ----------
        b : PETSc.Vec
            The source spinor.
        guess : PETSc.Vec, optional
            The initial guess. Default: zero.

        Returns
        -------
        Solution
            ``converged`` is False if the tolerance was not reached; by default no exception is
            raised.

        Raises
        ------
        ConvergenceError
            If the sign function fails, or if the solve does not converge and
            ``-ksp_error_if_not_converged`` is set.
        """
        return self._solutions(b, [self.rho], guess)[0]

    @checked
    def solve_masses(self, b: PETSc.Vec, rhos: Iterable[float]) -> list[Solution]:
        """Solve for several masses in one search space, and verify each true residual.

        If the options name a ``ksp_type``, that KSP solves each mass by itself. The call is
        collective.

        Parameters
        ----------
        b : PETSc.Vec
            The source spinor.
        rhos : iterable of float
            The mass parameters, which take the place of `rho`.

        Returns
        -------
        list of Solution
            One for each mass. The work that they share is counted in the first.
        """
        if not (masses := as_list(rhos)):
            raise InputError("at least one mass is needed")
        for rho in masses:
            require_between("rho", rho, 1, LARGEST_RHO, or_equal=True)
        Job(min(masses), len(masses)).require_room(self.sign.kernel.extent, None)
        before = self.rho
        try:
            return self._solutions(b, masses, None)
        finally:
            self.rho = before

    def _solutions(
        self, b: PETSc.Vec, rhos: list[float], guess: PETSc.Vec | None
    ) -> list[Solution]:
        sign, comm = self.sign, self.sign.comm
        rhs, b_norm, unit = in_natural_unit(comm, vector_rows(sign, b, "the source"))
        start = None if guess is None else vector_rows(sign, guess, "the guess") * (1 / unit)
        started, self.rho = time.perf_counter(), min(rhos)
        self.set_up(len(rhos) ** 0.5)
        ready, signs, products = time.perf_counter(), sign.applications, sign.q.applications
        target = max(self.method.rtol * b_norm, self.method.atol / unit)
        starts: list[Start] = []
        iterations, solutions = 0, []
        if len(rhos) > 1 and b_norm and suits_many_masses(self):
            starts, iterations = solve_together(self, rhos, rhs, target)
        for mass, self.rho in enumerate(rhos):
            begun = starts[mass] if starts else (start if b_norm else None, None)
            outcome = self.solve_rows(rhs, target, *begun)
            if outcome.failure and self.method.raises:
                raise ConvergenceError(f"not converged: {outcome.failure}")
            method = method_for_many(self.formulation.method) if starts else self.formulation.method
            solutions.append(
                Solution(
                    x=vec_from(unit * outcome.x, comm),
                    converged=outcome.failure is None,
                    reason=outcome.failure or MET,
                    method=str(method),
                    true_residual=outcome.residual.size / (b_norm or 1),
                    residual_uncertainty=outcome.residual.uncertainty / (b_norm or 1),
                    solution_norm=unit * norm(comm, outcome.x),
                    iterations=iterations + outcome.iterations,
                    passes=outcome.outer_iterations,
                    sign_applications=sign.applications - signs,
                    wilson_applications=round(sign.q.applications - products),
                    setup_seconds=ready - started,
                    solve_seconds=time.perf_counter() - ready,
                    history=tuple((count - products, r / b_norm) for count, r in outcome.trace),
                    settings=sign.kernel.settings()
                    | {"overlap_rho": self.rho}
                    | self.settings(method, target / b_norm if b_norm else 1.0),
                )
            )
            started = ready = time.perf_counter()
            iterations, signs, products = 0, sign.applications, sign.q.applications
        return solutions
