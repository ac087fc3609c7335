"""SUMR, the minimal residual method for shifted unitary matrices (Jagels and Reichel, 1994).

For A = scale (z + U), the isometric Arnoldi process needs two vectors, v and its companion t:
    gamma = -t^H U v,    sigma v' = U v + gamma t,    t' = sigma t + conj(gamma) v'.
Column k of the Hessenberg matrix is z e_k - gamma a + sigma e_k+1, where t = V a. The Givens
rotations so far turn a into (f, phi), so with P = V R^-1 and w = P f the next direction is
    p' = (v - z s p + gamma w) / r,    r = |(z c - gamma phi, sigma)|.
"""

import math
from collections.abc import Callable

from petsc4py import PETSc

from petsc_overlap.krylov.shift_probe import shift_and_scale
from petsc_overlap.operators.shell import python_context, view_lines
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import SWITCH, Option, number
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import entries, norm

Reason = PETSc.KSP.ConvergedReason
BREAKDOWN = 1e-15

VERIFY = Option(
    "ksp_sumr_verify",
    SWITCH,
    "SUMR confirms convergence by computing b - A x.",
    True,
    "true, but false where the solver verifies the residual itself",
)
UNITARY_TOL = Option(
    "ksp_sumr_unitary_tol",
    number(0),
    "SUMR refuses a Mat that is further than this from shifted unitary.",
    1e-6,
)


class SUMR:
    """The shifted unitary minimal residual method, as a Python KSP type.

    It solves A x = b for A = shift + scale U with a unitary U, such as the overlap operator D_u.
    Select it with ``-ksp_type python -ksp_python_type petsc_overlap.SUMR -pc_type none``. PETSc
    calls its methods, and your program calls those of the KSP.

    It gives the iterates of full GMRES with five work vectors and one product per iteration. For a
    Mat of your own, four more products find the shift and the scale and check the form. The KSP's
    own test decides convergence, on the 2-norm of the residual.

    Attributes
    ----------
    verify : bool
        Whether to confirm convergence on b - A x, and go on if that fails. The option is
        ``-ksp_sumr_verify``, under the KSP's prefix. Default: True.
    unitary_tol : float
        How far the Mat may be from shifted unitary. The option is ``-ksp_sumr_unitary_tol``.
        Default: 1e-6.
    shift : complex
        The shift of the Mat, or NaN before the set-up.
    scale : float
        The scale of the Mat, or NaN before the set-up.
    """

    def __init__(self) -> None:
        self.verify = VERIFY.default
        self.unitary_tol = UNITARY_TOL.default
        self.shift: complex = math.nan
        self.scale = math.nan

    def create(self, ksp: PETSc.KSP) -> None:
        if not ksp.getPC().getType():
            ksp.getPC().setType(PETSc.PC.Type.NONE)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self.verify = VERIFY.get(ksp.getOptionsPrefix(), self.verify)
        self.unitary_tol = UNITARY_TOL.get(ksp.getOptionsPrefix(), self.unitary_tol)

    def setUp(self, ksp: PETSc.KSP) -> None:
        self._probed: tuple[int, int] | None = None
        self._inspect(ksp)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        view_lines(viewer, [f"SUMR on shift + scale U: shift {self.shift:g}, scale {self.scale:g}"])

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transpose=True)

    def _inspect(self, ksp: PETSc.KSP) -> PETSc.Mat:
        if (pc := ksp.getPC().getType()) not in (None, PETSc.PC.Type.NONE):
            raise InputError(
                f"SUMR takes no preconditioner, which would spoil the shifted unitary form: "
                f"replace -pc_type {pc} by -pc_type none, or use -ksp_type fgmres"
            )
        mat = ksp.getOperators()[0]
        # Ours state their shift for free, and their rho changes without PETSc's knowledge.
        if self._probed != (mat.handle, mat.stateGet()) or isinstance(python_context(mat), Overlap):
            self.shift, self.scale = shift_and_scale(mat, self.unitary_tol)
            self._probed = mat.handle, mat.stateGet()
        return mat

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        mat = self._inspect(ksp)
        cycle = _Cycle(mat.multTranspose if transpose else mat.mult, self.shift, self.scale, b)
        residual = cycle.start(b, x if ksp.getInitialGuessNonzero() else None)
        iteration, last_restart = 0, math.inf
        reason = _test(ksp, 0, residual)
        while True:
            if not reason and iteration >= ksp.max_it:
                reason = Reason.DIVERGED_MAX_IT
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(math.inf if math.isnan(residual) else residual)
            ksp.logConvergenceHistory(residual)
            ksp.monitor(iteration, residual)
            if reason:
                break
            if residual == 0 or not cycle.advance(x):
                reason = Reason.CONVERGED_ATOL if residual == 0 else Reason.DIVERGED_BREAKDOWN
                break
            iteration, residual = iteration + 1, cycle.residual
            reason = _test(ksp, iteration, residual)
            if (cycle.exhausted and not reason) or (reason > 0 and self.verify):
                residual = cycle.start(b, x)
                reason = _test(ksp, iteration, residual)
                if not reason and residual >= last_restart:
                    reason = Reason.DIVERGED_BREAKDOWN  # the operator's accuracy is the limit
                last_restart = residual
        ksp.setConvergedReason(reason)
        cycle.destroy()


def _test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
    if not math.isfinite(residual):
        return Reason.DIVERGED_NANORINF
    return ksp.callConvergenceTest(iteration, residual)


class _Cycle:
    """The recurrences, from one true residual on."""

    def __init__(self, multiply: Callable, shift: complex, scale: float, like: PETSc.Vec) -> None:
        self._multiply, self._z, self._scale = multiply, shift / scale, scale
        self._v, self._t, self._u, self._p, self._w = (like.duplicate() for _ in range(5))

    @property
    def residual(self) -> float:
        return abs(self._tau)

    def destroy(self) -> None:
        for vec in self._v, self._t, self._u, self._p, self._w:
            vec.destroy()

    def start(self, b: PETSc.Vec, x: PETSc.Vec | None) -> float:
        """Begin from the residual of x (None for zero), and return its norm."""
        if x is None:
            b.copy(self._v)
        else:
            self._multiply(x, self._v)
            self._v.aypx(-1, b)
        self._tau = norm(as_comm(b.getComm()), entries(self._v, dtype=PETSc.ScalarType))
        if 0 < self._tau < math.inf:
            self._v.scale(1 / self._tau)
        self._v.copy(self._t)
        self._p.zeroEntries()
        self._w.zeroEntries()
        self._c, self._s, self._phi = 1.0, 0.0, 1.0
        self.exhausted = False
        return self._tau

    def advance(self, x: PETSc.Vec) -> bool:
        """One iteration. False if the operator is singular on the Krylov space."""
        v, t, u, p, w, z = self._v, self._t, self._u, self._p, self._w, self._z
        self._multiply(v, u)
        u.axpby(-z, 1 / self._scale, v)
        gamma = -u.dot(t)
        u.axpy(gamma, t)
        sigma = u.norm()  # not sqrt(1 - |gamma|^2), which an inexact U makes imaginary
        diagonal = z * self._c - gamma * self._phi
        r = math.hypot(abs(diagonal), sigma)
        if r <= BREAKDOWN * abs(z):
            return False
        p.axpby(1 / r, -z * self._s / r, v)
        p.axpy(gamma / r, w)
        self._c, self._s = c, s = diagonal / r, sigma / r
        x.axpy(c.conjugate() * self._tau / self._scale, p)
        self._tau *= -s
        self.exhausted = not sigma > BREAKDOWN
        if not self.exhausted:
            v.axpby(1 / sigma, 0, u)
            t.axpby(gamma.conjugate(), sigma, v)
            length = t.normalize()
            share = c.conjugate() * sigma * self._phi + s * gamma.conjugate()
            w.axpby(share / length, sigma / length, p)
            self._phi = (c * gamma.conjugate() - s * sigma * self._phi) / length
        return True
