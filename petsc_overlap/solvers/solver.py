"""A checked solve: correct, measure the true residual, and repeat until it meets the tolerance."""

import copy
import math
import re
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.source import PathLike
from petsc_overlap.lowmodes.basis import ModeBasis
from petsc_overlap.lowmodes.planning import ModeChoice, given_basis, modes_for_solves
from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    require_count,
    require_instance,
)
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.options import defaults, names_under, was_read
from petsc_overlap.runtime.options_file import shipped_options
from petsc_overlap.runtime.progress import in_command, notice, warn
from petsc_overlap.runtime.ranks import Comm, largest
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.spelling import warn_of_slips
from petsc_overlap.runtime.vectors import Array, norm, scalar_count, vec_from
from petsc_overlap.solvers.check import Residual, true_residual, updated_residual
from petsc_overlap.solvers.formulation import Formulation, sign_tolerance
from petsc_overlap.solvers.method import (
    METHOD_OPTIONS,
    MIXED,
    MODES,
    MODES_FILE,
    MODES_TOL,
    PIECE_OPTIONS,
    RELAX,
    Method,
    configure,
    warn_of_idle_options,
)

Reason = PETSc.KSP.ConvergedReason
MET = "the true residual meets the tolerance"
FALLBACK = "fallback_"
OF_PIECES = re.compile("nested_|pc_(nested|wilson)_|ksp_sumr_")
READ_LATE = re.compile("ksp_(view|converged_reason)")  # by some versions, only in a solve
LEAST_GAIN = 0.7  # a pass must bring the true residual below this fraction
MOST_PASSES = 60
UNCERTAINTY_SHARE = 0.075  # of the target; past it the residual is taken afresh, not updated


@dataclass(frozen=True)
class Solution(Result):
    """`converged` means true_residual + residual_uncertainty <= max(rtol, atol / |b|).

    The counts include the checks and leave out the set-up. Cheap sign functions inside a
    preconditioner show in `wilson_applications` only. `history` pairs the applications of Q so
    far with the KSP's own relative residual, and `settings` holds what shaped the result.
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


@dataclass
class Outcome:
    """The state of a solve for several right-hand sides, the rows of `x`."""

    x: Array
    residual: Residual
    iterations: int = 0
    passes: int = 0
    failure: str | None = None
    trace: list[tuple[float, float]] = field(default_factory=list)


def spinor_rows(sign: Sign, vec: PETSc.Vec, name: str) -> Array:
    """The entries of a user's Vec, once they are known to be a finite spinor field."""
    expected = scalar_count(sign.q.global_size)
    fits = (
        isinstance(vec, PETSc.Vec) and vec and vec.getSizes() == (scalar_count(sign.size), expected)
    )
    if not all(sign.comm.allgather(bool(fits))):
        raise InputError(f"{name} must be a spinor Vec of this lattice, of size {expected}")
    rows = sign.rows(vec)
    if not math.isfinite(largest(sign.comm, np.abs(rows).max())):
        raise InputError(f"{name} holds a NaN or an infinity")
    return rows


def _as_text(value: object) -> str:
    """None and True stand for an option without a value, such as ksp_monitor."""
    return "" if value is None or value is True else str(value)


def _configured_ksp(comm: Comm, prefix: str, chosen: Mapping[str, str]) -> PETSc.KSP:
    with defaults(chosen, prefix):
        return configure(comm, prefix)[0]


class OverlapSolver:
    """Solves D_u x = b, or D_n y = b with -overlap_system squared, and checks the answer.

    `sign` is the `sign_mat` of a `wilson_mat`. The options under `prefix` choose the method.
    What they leave open comes from `options`, such as {"ksp_rtol": 1e-10}, then from the shipped
    options file named by `method`, such as "sumr". With no choice it takes the fastest.
    `ksp` is the PETSc solver, for monitors and views; each pass sets its tolerances anew.

    `modes` are deflated: those of `overlap_modes`, or a number to find, or all in `modes_file`.
    With none of these it finds as many as pay, which for a single solve is mostly none.
    """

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
    ) -> None:
        self._sign, self._prefix = kernel_sign(sign), prefix
        require_instance("the options", options or {}, Mapping)
        own = {name.lstrip("-").lower(): _as_text(value) for name, value in (options or {}).items()}
        chosen = (shipped_options(method) if method else {}) | own
        self._chosen, self._given = chosen, sorted({*own, *names_under(prefix)})
        with defaults(chosen, prefix):
            self.ksp, self.method = configure(self._sign.comm, prefix)
            given, count = (modes, None) if isinstance(modes, OverlapModes) else (None, modes)
            file = MODES_FILE.get(prefix, modes_file)
            self.choice = ModeChoice(given, MODES.get(prefix, count), MODES_TOL.get(prefix), file)
            self._idle = warn_of_idle_options(self._sign.comm, self.ksp, self.method, self._given)
            self._review_fallback()
            if unread := [name for name in own if not was_read(prefix + name)]:
                raise InputError(f"this solver reads no option '{unread[0]}'")
        if not in_command():  # which has reviewed its options already
            self._warn_of_unread_options()
        another = partial(_configured_ksp, self._sign.comm, prefix, chosen)
        self.formulation = self._preferred = Formulation(
            self._sign, rho, self.ksp, self.method, another
        )
        self._stalled_on: Hashable = None
        self._planned_for: tuple[Hashable, bool] | None = None
        if count is not None:
            require_count("the number of overlap modes", count, 0)
        if given is not None:
            given_basis(self._sign, given)

    def _warn_of_unread_options(self) -> None:
        """Others may yet read PETSc's options, but only our own pieces read these."""
        comm, prefix = self._sign.comm, self._prefix
        unread = [prefix + name for name in self._given if OF_PIECES.match(name)]
        unread = [name for name in unread if not was_read(name) and not READ_LATE.search(name)]
        for name in unread:
            warn(comm, f"nothing in this solver reads -{name}; its method is {self.method}")
        known = [prefix + option.name for option in (*METHOD_OPTIONS, *PIECE_OPTIONS)]
        warn_of_slips(comm, known + unread)

    def _fallback_options(self) -> dict[str, str]:
        """Relaxed SUMR, but for the user's choices under fallback_ and of the sign's accuracy."""
        accuracy = {RELAX.name: self.method.relax, MIXED.name: self.method.mixed_precision}
        return (
            {"pc_type": "none", "overlap_system": self.method.system}
            | {name: str(value) for name, value in accuracy.items() if name in self._given}
            | {
                name.removeprefix(FALLBACK): value
                for name, value in self._chosen.items()
                if name.startswith(FALLBACK)
            }
        )

    def _review_fallback(self) -> None:
        """Let its KSP read its options now, so that a mistake shows before the work."""
        comm, prefix = self._sign.comm, self._prefix + FALLBACK
        given = [name.removeprefix(FALLBACK) for name in self._given if name.startswith(FALLBACK)]
        if not given:
            return
        with defaults(
            {k: v for k, v in self._fallback_options().items() if k not in given}, prefix
        ):
            ksp, method = configure(comm, prefix)
        if method.system != self.method.system:
            raise InputError(f"-{prefix}overlap_system must be that of the solve itself")
        warn_of_idle_options(comm, ksp, method, given)
        ksp.destroy()
        for name in given:
            if not self.method.preconditioner:
                warn(comm, f"-{prefix}{name} has no effect: only a preconditioned solve falls back")
            elif name in ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_error_if_not_converged"):
                warn(comm, f"-{prefix}{name} has no effect: -{self._prefix}{name} holds throughout")
            elif not was_read(prefix + name) and not READ_LATE.search(name):
                warn(comm, f"nothing in this solver reads -{prefix}{name}")

    def warn_of_bypassed_ksp(self, method: Method) -> None:
        """For a propagator, whose `method` for many masses takes the place of the KSP."""
        shaping = re.compile("ksp_(?!(rtol|atol|max_it|error_if_not_converged)$)")
        names = {name for name in (*self._given, *self._chosen) if shaping.match(name)}
        if self.method.form != method.form and "overlap_form" in self._given:
            names.add("overlap_form")
        if self.method.chiral == "off":
            names.add("overlap_chiral")
        if names := names - self._idle:
            warn(
                self._sign.comm,
                f"{', '.join(f'-{self._prefix}{name}' for name in sorted(names))}: no effect on "
                f"the solve of all masses together ({method.krylov}), only on any corrections "
                "after it; -propagator_method separate uses the KSP throughout",
            )

    @property
    def basis(self) -> ModeBasis | None:
        return self._preferred.basis

    def _like(self, sign: Sign, basis: ModeBasis | None) -> "OverlapSolver":
        """The same method and modes on other ranks."""
        solver = copy.copy(self)
        with defaults(self._chosen, self._prefix):
            solver.ksp, solver.method = configure(sign.comm, self._prefix)
        another = partial(_configured_ksp, sign.comm, self._prefix, self._chosen)
        solver._preferred = Formulation(sign, self.rho, solver.ksp, solver.method, another)
        solver._sign, solver.formulation, solver._stalled_on = sign, solver._preferred, None
        solver.formulation.deflate(basis)
        return solver

    def set_up(self, solves: float = 1) -> None:
        """Find the sign function's window and the modes, for about so many `solves`."""
        sign, signs_ahead = self._sign, solves * self.method.signs_per_solve
        if self._planned_for != (state := (sign.q.state, self.rho == 1)):
            if self._planned_for and self._planned_for[0] != state[0]:  # of another operator
                self.choice = replace(self.choice, given=None, file=None)
            automatic = 0 if self.method.named else solves
            self._preferred.deflate(
                modes_for_solves(sign, self.choice, self.rho, automatic, signs_ahead)
            )
            self._planned_for = state
        sign.set_up(signs_ahead)

    @property
    def rho(self) -> float:
        """The mass parameter, which may be set between solves."""
        return self.formulation.operator.rho

    @rho.setter
    def rho(self, value: float) -> None:
        self.formulation.operator.rho = self._preferred.operator.rho = value

    def solve(self, b: PETSc.Vec, guess: PETSc.Vec | None = None) -> Solution:
        """Solve from zero, or from `guess`. Look at `converged`: a miss raises no exception,
        unless -ksp_error_if_not_converged is set. A failure inside the sign function does.
        """
        sign, comm = self._sign, self._sign.comm
        rhs = spinor_rows(sign, b, "the source")
        start = None if guess is None else spinor_rows(sign, guess, "the guess")
        # A power of two brings b into a range where neither squares nor single precision overflow.
        peak = largest(comm, np.abs(rhs).max())
        unit = 1.0 if 1e-8 < peak < 1e8 or peak == 0 else 2.0 ** round(math.log2(peak))
        rhs, start = rhs if unit == 1 else rhs / unit, None if start is None else start / unit
        started = time.perf_counter()
        self.set_up()
        ready, signs, products = time.perf_counter(), sign.applications, sign.q.applications
        b_norm = norm(comm, rhs)
        target = max(self.method.rtol * b_norm, self.method.atol / unit)
        outcome = self.solve_rows(rhs, target, start if b_norm else None)
        if outcome.failure and self.method.raises:
            raise ConvergenceError(f"not converged: {outcome.failure}")
        return Solution(
            x=vec_from(unit * outcome.x, comm),
            converged=outcome.failure is None,
            reason=outcome.failure or MET,
            method=str(self.formulation.method),
            true_residual=outcome.residual.size / (b_norm or 1),
            residual_uncertainty=outcome.residual.uncertainty / (b_norm or 1),
            solution_norm=unit * norm(comm, outcome.x),
            iterations=outcome.iterations,
            passes=outcome.passes,
            sign_applications=sign.applications - signs,
            wilson_applications=round(sign.q.applications - products),
            setup_seconds=ready - started,
            solve_seconds=time.perf_counter() - ready,
            history=tuple((count - products, r / b_norm) for count, r in outcome.trace),
            settings=self.settings(self.formulation.method, target / b_norm if b_norm else 1.0),
        )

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
            "ksp_rtol": self.method.rtol,
            "ksp_atol": self.method.atol,
            "ksp_max_it": self.method.max_it,
            **self._sign.settings(sign_tolerance(method, self.rho, min(relative_target, 0.5))),
        }

    def solve_rows(
        self, b: Array, target: float, guess: Array | None = None, known: Residual | None = None
    ) -> Outcome:
        """Bring the residual of each row of b below `target`, all in one Krylov space.

        `known` is the residual of the guess, if that has been taken.
        """
        if self._stalled_on != (self._sign.q.state, self.rho):
            self.formulation = self._preferred
        x = np.zeros(b.shape, b.dtype) if guess is None else guess
        outcome, amplification = Outcome(x, known or self._check(true_residual, b, x, target)), 1.0
        while not outcome.failure and not outcome.residual.meets(target):
            formulation, before = self.formulation, outcome.residual
            budget = self.method.max_it - outcome.iterations
            aim = formulation.aim(before.size, before.joint_target(target))
            step = formulation.correction(before.vectors, aim, budget, amplification)
            outcome.iterations += formulation.iterations
            outcome.passes += 1
            outcome.trace += formulation.watch.trace
            growth = norm(self._sign.comm, step) / before.size
            if math.isfinite(growth):
                amplification = max(amplification, growth)
                x = outcome.x + step
                if outcome.passes > 1 and before.uncertainty < UNCERTAINTY_SHARE * target:
                    after = self._check(updated_residual, before, step, x, target)
                else:
                    after = self._check(true_residual, b, x, target)
                if after.size < before.size or formulation.failure == Reason.DIVERGED_MAX_IT:
                    outcome.x, outcome.residual = x, after
            if not outcome.residual.meets(target):
                outcome.failure = self._obstacle(outcome, before, target)
        return outcome

    def _check(self, measure: Callable[..., Residual], *arguments: object) -> Residual:
        form = "normal" if self.method.system == "squared" else "unitary"
        with event("TrueResidual"), self.formulation.resting():
            return measure(self._sign, self.rho, form, *arguments, self.method.mixed_precision)

    def _obstacle(self, outcome: Outcome, before: Residual, target: float) -> str | None:
        """Why another pass would not help, or None if it may."""
        formulation, after = self.formulation, outcome.residual
        gained = after.size < LEAST_GAIN * before.size
        if outcome.iterations >= self.method.max_it:
            return f"{self.method.krylov} stopped at its limit of {self.method.max_it} iterations"
        if after.uncertainty >= target and after.size < 10 * after.uncertainty:
            return (
                "the tolerance is finer than the sign function can be computed in double precision"
            )
        if formulation.method.preconditioner and (formulation.watch.stalled or not gained):
            self._fall_back()
            return None
        if gained and outcome.passes < MOST_PASSES:
            return None
        if formulation.failure:
            names = [name for name, code in vars(Reason).items() if code == formulation.failure]
            return f"{formulation.method.krylov} ended with {names[0]}"
        return "the true residual stopped falling: the sign function or the KSP is too coarse"

    def _fall_back(self) -> None:
        stalled, prefix = self.method.preconditioner, self._prefix + FALLBACK
        notice(self._sign.comm, f"note: {stalled} stalled; going on with SUMR")
        chosen = self._fallback_options()
        with defaults(chosen, prefix):
            ksp, method = configure(self._sign.comm, prefix)
        self._stalled_on = self._sign.q.state, self.rho
        method = replace(method, krylov=f"{method.krylov} (after {stalled} stalled)")
        self.formulation = Formulation(
            self._sign,
            self.rho,
            ksp,
            method,
            partial(_configured_ksp, self._sign.comm, prefix, chosen),
        )
        self.formulation.deflate(self.basis)
