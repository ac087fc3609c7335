"""A solve with a verified residual, for right-hand sides that are the rows of an array."""

import copy
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.error_budget import UNCERTAINTY_SHARE
from petsc_overlap.costs.memory import HELD_MODE_SPINORS, Job, recycling_spinors, require_spinors
from petsc_overlap.costs.work import best_recycled_count
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.overlap_eigenpairs.finding import OVERLAP_MODES
from petsc_overlap.overlap_eigenpairs.planning import ModeChoice, modes_for_solves
from petsc_overlap.preconditioners.recycling import RecycledSpace
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, not_hermitian
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign
from petsc_overlap.solvers.check import Residual, true_residual, updated_residual
from petsc_overlap.solvers.defect_correction import defect_correction
from petsc_overlap.solvers.formulation import Formulation, sign_tolerance
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.solver_options import SolverOptions

Reason = PETSc.KSP.ConvergedReason

MET = "the true residual meets the tolerance"
LEAST_REDUCTION = 0.7  # an outer iteration must bring the true residual below this fraction
MOST_OUTER_ITERATIONS = 60
BREAKDOWNS = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


@dataclass(frozen=True)
class Outcome:
    """The state of a solve for the rows of `x`. `failure` says why it has not converged.

    `amplification` is the largest |correction| / |residual| so far, and `ksp_reason` and `stalled`
    tell how the last KSP solve ended.
    """

    x: Array
    residual: Residual
    iterations: int = 0
    outer_iterations: int = 0
    trace: tuple[tuple[float, float], ...] = ()
    amplification: float = 1.0
    ksp_reason: int | None = None
    stalled: bool = False
    failure: str | None = None


class RowSolver:
    """`formulation` is the method in use, which is the fallback once its PC has failed.

    Its automatic choices suit its `job`, which is a single solve unless it comes from `for_job`.
    """

    def __init__(
        self, sign: Sign, rho: float, options: SolverOptions, choice: ModeChoice | None = None
    ) -> None:
        self.sign, self.choice = sign, choice or ModeChoice()
        self._configure(options, rho)
        self.job = Job(self._rho)
        self._memory = memory_per_rank(sign.comm)
        self._stalled_on: Hashable = None
        self._set_ups = 0
        self._planned_for: tuple[Hashable, bool] | None = None

    def _configure(self, options: SolverOptions, rho: float) -> None:
        """Choose the method, which depends on whether the kernel is Hermitian."""
        options = replace(options, hermitian=self.sign.hermitian)
        if not options.hermitian and self.choice not in (ModeChoice(), ModeChoice(count=0)):
            raise not_hermitian(*OVERLAP_MODES)
        self.formulation = self._preferred = Formulation(self.sign, rho, options)
        self.options, self.ksp, self.method = options, self._preferred.ksp, self._preferred.method
        self._rho = self._preferred.operator.rho

    def for_job(self, job: Job, choice: ModeChoice) -> "RowSolver":
        """A solver in place of this one, which must not have been set up."""
        if self.method.system != "propagator":
            raise InputError("this task solves D_u x = b; -overlap_system squared is for solve")
        job.require_room(self.sign.kernel.extent, self.sign.options.deflate)
        solver = copy.copy(self)
        solver.job, solver.choice = job, choice
        return solver

    @property
    def work_spinors(self) -> float:
        return self.job.spinors(self.sign.kernel.extent.local_volume)

    @property
    def basis(self) -> OverlapEigenpairs | None:
        return self._preferred.basis

    @property
    def recycled_size(self) -> int:
        space = self._preferred.recycled
        return 0 if space is None else space.size

    def spinors(self, each_mode: float = HELD_MODE_SPINORS) -> float:
        """The memory of the work fields, the recycled vectors and all modes, after `set_up`."""
        modes = self.sign.projected + len(self.basis or ())
        return self.work_spinors + recycling_spinors(self.recycled_size) + each_mode * modes

    @property
    def rho(self) -> float:
        """The mass parameter rho = (1 + mu) / (1 - mu), which may be set between solves."""
        return self._rho

    @rho.setter
    @checked
    def rho(self, value: float) -> None:
        self._preferred.operator.rho = value
        self._rho = float(value)

    def on(self, groups: Regrouping) -> "RowSolver":
        """The same method, with the modes that have been found, on this rank's group."""
        twin = RowSolver(self.sign.on(groups), self.rho, self.options)
        if basis := self.basis:
            vectors = groups.spread_spinors(basis.vectors)
            twin.formulation.deflate(
                replace(
                    basis, comm=twin.sign.comm, gamma5=twin.sign.kernel.chirality, vectors=vectors
                )
            )
        if (space := self._preferred.recycled) is not None:
            twin.formulation.recycled = RecycledSpace(twin.sign.kernel, space.size)
        return twin

    @checked
    def set_up(self, solves: float = 1) -> None:
        """Find the spectral interval of Q, and the low modes to project and to deflate.

        `solve` does this by itself. Call it first if many solves will follow, since more modes are
        then worth their search. The call is collective.

        Parameters
        ----------
        solves : float, optional
            About how many solves will follow. Default: 1.
        """
        if self.options.hermitian != self.sign.hermitian:
            self._configure(self.options, self.rho)
        sign, recycles = self.sign, self._start_recycling(solves)
        deflated = self.choice.count or len(self.choice.given.moduli if self.choice.given else ())
        held = recycling_spinors(self.recycled_size) + HELD_MODE_SPINORS * deflated
        signs = self.method.signs_for(self.rho, solves, recycles or self.choice != ModeChoice())
        sign.supply.expect(signs, self.work_spinors + held)
        if self._planned_for != (state := (sign.q.state, self.rho == 1)):
            if self._planned_for and self._planned_for[0] != state[0]:  # of another operator
                self.choice = replace(self.choice, given=None, file=None)
            is_plain = self.method.explicit_ksp or not sign.hermitian
            automatic = 0 if is_plain or recycles else solves
            self._preferred.deflate(modes_for_solves(sign, self.choice, self.rho, automatic))
            self._planned_for = state
        sign.set_up()

    def _start_recycling(self, solves: float) -> bool:
        """Once it has started it stays, since a second solve shows that there are several."""
        self._set_ups += 1
        if self._preferred.recycled is None:
            q, count = self.sign.kernel, self.method.recycle
            if count is None and self.choice in (ModeChoice(), ModeChoice(count=0)):
                sites, ahead = q.extent.local_volume, max(solves, self._set_ups)
                count = best_recycled_count(self.job, ahead, q.extent.volume, sites, self._memory)
            if count:
                spinors = self.work_spinors + recycling_spinors(count)
                require_spinors(q.extent, spinors, f"a solve that recycles {count} vectors")
                self._preferred.recycled = RecycledSpace(q, count)
        return self._preferred.recycled is not None

    def settings(self, method: Method, relative_target: float) -> dict[str, object]:
        """The choices that shape a result, automatic ones included, by their options' names."""
        return {
            "overlap_system": method.system,
            "overlap_form": method.form,
            "overlap_chiral": method.chiral,
            "overlap_relax": method.relax,
            "overlap_mixed_precision": method.mixed_precision,
            "ksp_type": method.ksp_type,
            "preconditioner": method.preconditioner,
            "overlap_modes": len(self.basis or ()),
            "overlap_recycle": self.recycled_size,
            "ksp_rtol": self.method.rtol,
            "ksp_atol": self.method.atol,
            "ksp_max_it": self.method.max_it,
            **self.sign.settings(sign_tolerance(method, self.rho, min(relative_target, 0.5))),
        }

    def solve_rows(
        self, b: Array, target: float, guess: Array | None = None, known: Residual | None = None
    ) -> Outcome:
        """Bring the residual of each row of b below `target`, all in one Krylov space.

        `known` is the residual of the guess, if that has been taken.
        """
        if self._stalled_on != (self.sign.q.state, self.rho):
            self.formulation = self._preferred

        def first() -> Outcome:
            x = np.zeros(b.shape, b.dtype) if guess is None else guess
            return Outcome(x, known or self._check(true_residual, b, x, target))

        with self.formulation.recording():
            outcome, failure = defect_correction(
                first(),
                lambda state: state.residual.meets(target),
                lambda state: self._improved(state, b, target),
                lambda before, after: self._obstacle(before.residual, after, target),
            )
        return replace(outcome, failure=failure)

    def _improved(self, state: Outcome, b: Array, target: float) -> Outcome:
        formulation, before = self.formulation, state.residual
        aim = formulation.aim(before.size, before.joint_target(target))
        budget = self.method.max_it - state.iterations
        step = formulation.correction(self.rho, before.vectors, aim, budget, state.amplification)
        result = replace(
            state,
            iterations=state.iterations + step.iterations,
            outer_iterations=state.outer_iterations + 1,
            trace=(*state.trace, *step.trace),
            ksp_reason=step.ksp_reason,
            stalled=step.stalled,
        )
        if not math.isfinite(growth := norm(self.sign.comm, step.vectors) / before.size):
            return replace(result, ksp_reason=step.ksp_reason or Reason.DIVERGED_NANORINF)
        x = state.x + step.vectors
        result = replace(result, amplification=max(state.amplification, growth))
        if state.outer_iterations and before.uncertainty < UNCERTAINTY_SHARE * target:
            after = self._check(updated_residual, before, step.vectors, x, target)
        else:
            after = self._check(true_residual, b, x, target)
        is_kept = after.size < before.size or step.ksp_reason == Reason.DIVERGED_MAX_IT
        return replace(result, x=x, residual=after) if is_kept else result

    def _check(self, measure: Callable[..., Residual], *arguments: object) -> Residual:
        form = "normal" if self.method.system == "squared" else "unitary"
        with event("TrueResidual"), self.formulation.sharing_memory():
            return measure(self.sign, self.rho, form, *arguments, self.method.mixed_precision)

    def _obstacle(self, before: Residual, outcome: Outcome, target: float) -> str | None:
        """Why another outer iteration would not help, or None if it may."""
        method, after = self.formulation.method, outcome.residual
        is_reduced = after.size < LEAST_REDUCTION * before.size
        if outcome.iterations >= self.method.max_it:
            return f"{self.method.krylov} stopped at its limit of {self.method.max_it} iterations"
        if after.uncertainty >= target and after.size < 10 * after.uncertainty:
            cause = self.sign.set_up().limitation()
            return (
                "the tolerance is finer than the sign function can be computed in double precision"
                + f": {cause}" * bool(cause)
            )
        is_broken = outcome.ksp_reason in BREAKDOWNS
        if method.preconditioner and (is_broken or outcome.stalled or not is_reduced):
            fault = "returned a NaN or an infinity" if is_broken else "stalled"
            if self.formulation is self._preferred:
                self._fall_back(f"{method.preconditioner} {fault}")
                return None
            if is_broken:
                return f"{method.preconditioner} {fault}"
        elif is_reduced and outcome.outer_iterations < MOST_OUTER_ITERATIONS:
            return None
        if outcome.ksp_reason:
            names = [name for name, code in vars(Reason).items() if code == outcome.ksp_reason]
            return f"{method.krylov} ended with {names[0]}"
        return "the true residual stopped falling: the sign function or the KSP is too coarse"

    def _fall_back(self, cause: str) -> None:
        self._stalled_on = self.sign.q.state, self.rho
        remark = f" (after {cause})"
        self.formulation = Formulation(
            self.sign, self.rho, self.options.fallback(self.method), remark
        )
        self.formulation.deflate(self.basis)
        krylov = self.formulation.method.krylov.removesuffix(remark)
        notice(self.sign.comm, f"{cause}; going on with {krylov}")
