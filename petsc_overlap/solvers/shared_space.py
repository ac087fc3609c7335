"""D_u x = b for many masses in one flexible search space.

A preconditioner spoils the shifted structure of a Krylov space. But with the directions Z and
Y = (1 + gamma5 sign(Q)) Z, the products D_u Z = Y + (rho - 1) Z are known for every mass, and each
mass has a small least-squares problem of its own. The next direction is the preconditioned
residual of the mass that lags most.
"""

from collections.abc import Sequence

import numpy as np

from petsc_overlap.costs.error_budget import (
    KSP_SHARE,
    LOW_MODES_SHARE,
    MULTIMASS_SIGN_SHARE,
    MULTIMASS_UNCERTAINTY_SHARE,
)
from petsc_overlap.costs.memory import MOST_DIRECTIONS
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, norm, row_norms
from petsc_overlap.sign.function import Sign
from petsc_overlap.solvers.check import Residual, shared_residuals
from petsc_overlap.solvers.defect_correction import defect_correction
from petsc_overlap.solvers.formulation import Formulation
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.relaxation import LOOSEST, relaxed

# The first digits take the fewest directions, so an outer iteration goes as far as
# single precision does.
STAGE_REDUCTION, LAST_REDUCTION = 1e-5, 3e-6
LEAST_REDUCTION, MOST_OUTER_ITERATIONS = 0.1, 8


def solve_shared(
    sign: Sign,
    formulation: Formulation,
    rhos: Sequence[float],
    b: Array,
    target: float,
    method: Method,
) -> tuple[Array, list[Residual | None], int]:
    """Solutions indexed [mass, row of b], their true residuals, and the number of directions.

    Each outer iteration ends by verifying the residuals of all masses at once. If one reduces them
    little, this stops early, and the defect correction of each mass must take over.
    """
    x, iterations = np.zeros((len(rhos), *b.shape), complex), 0
    outer_iterations = 0

    def open_masses(residuals: list[Residual]) -> list[int]:
        return [m for m, residual in enumerate(residuals) if not residual.meets(target)]

    def improved(residuals: list[Residual]) -> list[Residual]:
        nonlocal iterations, outer_iterations
        chosen, result = open_masses(residuals), list(residuals)
        before, masses = [residuals[m] for m in chosen], [rhos[m] for m in chosen]
        aims, mixed = np.array([r.joint_target(target) for r in before]), method.mixed_precision
        if mixed:
            sizes = np.array([r.size for r in before])
            staged = np.maximum(STAGE_REDUCTION * sizes, 30 * aims)
            aims = np.where(aims < LAST_REDUCTION * sizes, staged, aims)
        space = _Space(sign, formulation, masses, np.array([r.vectors for r in before]), aims)
        iterations += space.grow(min(MOST_DIRECTIONS, method.max_it - iterations))
        steps, outer_iterations = space.steps(), outer_iterations + 1
        del space
        if np.isfinite(norm(sign.comm, steps)):
            with event("TrueResidual"):
                after = shared_residuals(sign, masses, before, steps, target, mixed)
            for m, step, new in zip(chosen, steps, after, strict=True):
                if new.size < residuals[m].size:
                    x[m] += step
                    result[m] = new
        return result

    def obstacle(before: list[Residual], after: list[Residual]) -> str | None:
        old, new = ([each[m] for m in open_masses(before)] for each in (before, after))
        slow = max(r.size for r in new) > LEAST_REDUCTION * max(r.size for r in old)
        spent = iterations >= method.max_it or outer_iterations == MOST_OUTER_ITERATIONS
        return "stalled" if slow or spent or max(r.uncertainty for r in new) > target / 2 else None

    first = [Residual(b, row_norms(sign.comm, b), 0.0)] * len(rhos)
    with formulation.recording():
        residuals, _ = defect_correction(first, lambda r: not open_masses(r), improved, obstacle)
    usable = [
        r.meets(target) or r.uncertainty < MULTIMASS_UNCERTAINTY_SHARE * target for r in residuals
    ]
    return x, [r if use else None for r, use in zip(residuals, usable, strict=True)], iterations


class _Space:
    """One outer iteration. The stacked rows of a right-hand side share their coefficients."""

    def __init__(
        self, sign: Sign, formulation: Formulation, rhos: list[float], rhs: Array, aims: Array
    ) -> None:
        self._sign, self._formulation, self._comm = sign, formulation, sign.comm
        self._rhos, self._aims, self._shape = rhos, KSP_SHARE * aims, rhs.shape[1:]
        self._low = self._take_low_modes(formulation.basis, rhs) if formulation.basis else None
        self._rhs = rhs.reshape(len(rhs), -1)
        self._pairs = np.empty((MOST_DIRECTIONS, 2, self._rhs.shape[1]), complex)  # z and y
        self._gram = np.zeros((2 * MOST_DIRECTIONS,) * 2, complex)
        self._loads = np.zeros((2 * MOST_DIRECTIONS, len(rhs)), complex)
        self._first = self._norms = row_norms(self._comm, self._rhs)
        self._coefficients = np.zeros((len(rhs), 0), complex)
        self._count = 0

    def _take_low_modes(self, basis: OverlapEigenpairs, rhs: Array) -> Array:
        """Solve on the modes that are accurate enough, and remove them from `rhs`.

        Their part changes quickly with the mass, and would take many directions.
        """
        amplitudes = basis.amplitudes(rhs.reshape(-1, rhs.shape[-1]))
        inverses = np.repeat([basis.inverses(rho) for rho in self._rhos], rhs.shape[1], axis=0)
        errors = np.abs(amplitudes * inverses).sum(axis=0) * basis.residuals
        allowed = LOW_MODES_SHARE * np.repeat(self._aims, rhs.shape[1])[:, None]
        amplitudes *= self._comm.bcast((errors < allowed).all(axis=0))
        rhs -= basis.expand(amplitudes).reshape(rhs.shape)
        return basis.expand(amplitudes, inverses).reshape(rhs.shape)

    def grow(self, most: int) -> int:
        """Add directions until every mass has reached its aim, and return their number."""
        while self._count < most and (lags := self._norms / self._aims).max() > 1:
            mass = int(lags.argmax())
            residual = self._residual(mass)
            residual /= norm(self._comm, residual)
            with np.errstate(all="ignore"):  # a failing preconditioner ends the search
                z = self._formulation.precondition(
                    residual.reshape(self._shape), self._rhos[mass]
                ).ravel()
                before, older = norm(self._comm, z), self._pairs[: self._count, 0]
                z -= total(self._comm, older @ z.conj()).conj() @ older
            if not 1e-12 * before < (length := norm(self._comm, z)) < np.inf:
                break
            self._add(
                z / length, min(MULTIMASS_SIGN_SHARE / (lags.max() * max(length, 1)), LOOSEST)
            )
        return self._count

    def _residual(self, mass: int) -> Array:
        weights = np.outer(self._coefficients[mass], [self._rhos[mass] - 1, 1]).ravel()
        return self._rhs[mass] - weights @ self._rows()

    def _rows(self) -> Array:
        return self._pairs[: self._count].reshape(2 * self._count, self._rhs.shape[1])

    def _add(self, z: Array, tolerance: float) -> None:
        comm, method, sign = self._comm, self._formulation.method, self._sign
        tolerance = tolerance if method.relax else min(tolerance, (self._aims / self._first).min())
        if sign.tol:
            reduction = (self._norms / self._first).max() if method.relax else 1.0
            tolerance = min(max(tolerance, sign.tol), relaxed(sign.tol, reduction))
        signs = sign.apply(z.reshape(self._shape), tolerance, allow_single=method.mixed_precision)
        pair = self._pairs[self._count]
        pair[0], pair[1] = z, z + sign.kernel.chirality.gamma5(signs).ravel()
        self._count += 1
        size, conjugate = 2 * self._count, pair.conj()
        new = slice(size - 2, size)
        self._gram[new, :size] = total(comm, conjugate @ self._rows().T)
        self._gram[:size, new] = self._gram[new, :size].conj().T
        self._loads[new] = total(comm, conjugate @ self._rhs.T)
        self._coefficients, self._norms = comm.bcast(self._least_squares())

    def _least_squares(self) -> tuple[Array, Array]:
        size = 2 * self._count
        coefficients, squares = np.empty((len(self._rhos), self._count), complex), self._first**2
        for mass, rho in enumerate(self._rhos):
            weights = np.kron(np.eye(self._count), [rho - 1, 1])
            normal = weights @ self._gram[:size, :size] @ weights.T
            load = weights @ self._loads[:size, mass]
            coefficients[mass] = np.linalg.lstsq(normal, load, rcond=1e-15)[0]
            squares[mass] -= np.vdot(load, coefficients[mass]).real
        return coefficients, np.sqrt(np.maximum(squares, 0))

    def steps(self) -> Array:
        steps = (self._coefficients @ self._pairs[: self._count, 0]).reshape(-1, *self._shape)
        return steps if self._low is None else steps + self._low
