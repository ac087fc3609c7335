"""sign(Q) for a Q that is not Hermitian. Its error is estimated, since no bound is known.

A residual enters the result through sign(Q) itself, which is long near an exceptional point. One
product cannot tell that if its vector barely holds the modes concerned. So the set-up measures the
norm of sign(Q) on noise, and meets any eigenvalue on the imaginary axis in doing so.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.arnoldi import NEAREST, TOO_NEAR, InverseRoot
from petsc_overlap.sign.half_planes import Polynomial, Rectangle
from petsc_overlap.sign.mfn import sign_by_mfn
from petsc_overlap.sign.oblique_modes import ObliqueModes, modes_near_axis
from petsc_overlap.sign.options import FINEST_TOLERANCE, LOOSEST_ROUNDING, SignOptions

# These are tuned with benchmarks/chemical_potential.py, and decide the speed alone.
DEGREE, SITES_PER_DEGREE = 47, 2  # a lattice of few sites has no eigenvalues that need more
GAP_TIMES_DEGREE = 1.643  # gives NestedPC's polynomial 1.4 times that degree
CHECKING_DEGREES = 0.7

DISAGREEMENT = 100  # of sign(Q)^2 = 1 with the estimates, from which a result is refused
USUAL_GROWTH = 4  # of a vector's norm; a normal Q leaves it unchanged
# Of a mode's typical amplitude in noise. It holds less with a probability of this squared.
PROBING_SHARE = 1e-3
POWER_TOLERANCE, LEAST_POWER_STEPS, MOST_POWER_STEPS, SETTLED = 0.03, 3, 8, 1.3


def automatic_series(q: SquareOperator, box: Rectangle) -> Array:
    if not box.high:
        raise InputError("Q is singular: all its eigenvalues are zero")
    most = min(DEGREE, max(q.global_size // (12 * SITES_PER_DEGREE), 3))
    return np.asarray(q.comm.bcast(box.safest(most)))


class GeneralSign:
    """A `SignMethod` by Arnoldi's method on a polynomial of Q, or by SLEPc's MFN."""

    def __init__(self, q: SquareOperator, options: SignOptions, uses_mfn: bool) -> None:
        self._q, self._options, self._uses_mfn = q, options, uses_mfn
        self._box = box = Rectangle.around(q)
        chosen = options.degree
        self._series = q.comm.bcast(box.chosen(chosen)) if chosen else automatic_series(q, box)
        self._degree = len(self._series) - 1
        self._checking_series = q.comm.bcast(box.safest(int(CHECKING_DEGREES * self._degree) or 7))
        self._oblique: ObliqueModes | None = None
        if options.deflate:
            found = modes_near_axis(q, box, self._series, options.deflate, options.slepc_prefix)
            if (np.abs(found.values.real) < NEAREST / len(self._series) * box.high).any():
                raise ConvergenceError(TOO_NEAR)
            self._oblique = found
        self.modes, self.projected = KernelEigenpairs.none(q), len(self._oblique or ())
        options.review_set_up(q, self.projected, 0)
        self._polynomials: dict[tuple[bool, bool], Polynomial] = {}
        self._norm = 1.0
        self._norm = self._measured_norm()

    def _measured_norm(self) -> float:
        """Of sign(Q), by a power iteration. Without an adjoint, its Frobenius norm stands in."""
        q, root = self._q, math.sqrt(self._q.global_size)
        v, tolerance = q.random("axis"), PROBING_SHARE / root
        growths = [1.0]
        for step in range(MOST_POWER_STEPS):
            v = self._estimated(v / norm(q.comm, v), tolerance, True, True, bool(step % 2))[0]
            growths.append(norm(q.comm, v))
            if not q.has_adjoint:
                return root * growths[-1]
            if step + 1 >= LEAST_POWER_STEPS and growths[-1] < SETTLED * growths[-2]:
                break
            # A direction that is to dominate after the last step may be faint in an earlier one.
            tolerance = POWER_TOLERANCE * min(growths[-1] / root ** (1 / (step + 2)), 1)
        return max(growths)

    def on(self, q: SquareOperator, groups: Regrouping) -> "GeneralSign":
        twin = copy.copy(self)
        twin._q, twin.modes, twin._polynomials = q, KernelEigenpairs.none(q), {}
        if modes := self._oblique:
            right, left = map(groups.spread_spinors, (modes.right, modes.left))
            twin._oblique = replace(modes, comm=q.comm, right=right, left=left)
        return twin

    def polynomial_range(self) -> tuple[float, float]:
        high = math.hypot(self._box.high, self._box.width or 0)
        return high * GAP_TIMES_DEGREE / self._degree, high

    def apply_adjoint(self, x: Array, x_norm: float, tolerance: float) -> tuple[Array, float]:
        if not self._q.has_adjoint:
            raise InputError("the adjoint of sign(Q) needs the Mat's multHermitian")
        return self.apply(x, x_norm, tolerance, False, True, adjoint=True)

    def apply(
        self,
        x: Array,
        x_norm: float,
        tolerance: float,
        checking: bool,
        allow_single: bool,
        adjoint: bool = False,
    ) -> tuple[Array, float]:
        """A check takes another polynomial, and also measures how far sign(Q)^2 is from 1.

        So does a product whose growth shows that Q is far from normal, where residuals say little.
        """
        comm, mixed = self._q.comm, allow_single
        result, error = self._evaluated(x, tolerance, checking, mixed, adjoint)
        growth = norm(comm, result) / x_norm
        if not (checking or growth > USUAL_GROWTH):
            return result, error
        aim, weight = tolerance, 1.0
        if growth > USUAL_GROWTH:
            aim, weight, mixed = max(tolerance / growth**2, FINEST_TOLERANCE), growth, False
            result, error = self._evaluated(x, aim, True, mixed, adjoint)
        again, second_error = self._evaluated(result, aim, True, mixed, adjoint)
        defect = norm(comm, again - x) / x_norm
        limit = DISAGREEMENT * max(growth, 1) * (error + second_error)
        if not defect <= (limit if weight == 1 else max(tolerance, LOOSEST_ROUNDING)):
            raise ConvergenceError(
                f"sign(Q)^2 differs from 1 by {defect:.1e}, far beyond the error estimate "
                f"{error:.1e}: Q is too far from a normal matrix for that accuracy"
            )
        return result, max(weight * error, defect)

    def _evaluated(
        self, x: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float]:
        result, estimate, rounding = self._estimated(x, tolerance, checking, mixed, adjoint)
        if rounding > max(tolerance, LOOSEST_ROUNDING):
            raise ConvergenceError(
                f"{TOO_NEAR}; rounding alone may leave an error of {rounding:.0e}"
            )
        return result, estimate + rounding

    def _estimated(
        self, x: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float, float]:
        """The product, and its errors from stopping and from rounding, relative to |x|."""
        comm, modes = self._q.comm, self._oblique
        with event("SignApply"):
            signed, rest, of_modes = modes.split(x, adjoint) if modes else (0, x, 0.0)
            weight, rest_norm = self._norm / norm(comm, x), norm(comm, rest)
            if not rest_norm:
                return signed + rest, 0.0, weight * of_modes
            unit, rounding = rest / rest_norm, 0.0
            aim = min(max(tolerance / (weight * rest_norm), FINEST_TOLERANCE), 0.5)
            if self._uses_mfn and not (checking or adjoint):
                high = self.polynomial_range()[1]
                result, estimate = sign_by_mfn(self._q, unit, aim, high, self._options.slepc_prefix)
            else:
                result, estimate, rounding = self._by_arnoldi(unit, aim, checking, mixed, adjoint)
        errors = weight * rest_norm * estimate, weight * (of_modes + rest_norm * rounding)
        return signed + rest_norm * result, *errors

    def _by_arnoldi(
        self, unit: Array, tolerance: float, checking: bool, mixed: bool, adjoint: bool
    ) -> tuple[Array, float, float]:
        q = self._q
        if (key := (checking, adjoint)) not in self._polynomials:
            series = self._checking_series if checking else self._series
            self._polynomials[key] = Polynomial(q, self._box.high, series, adjoint)
        p, has_single = self._polynomials[key], q.packing(single=mixed).dtype != float
        for allow_single in has_single, False:
            method = InverseRoot(p, len(unit) * q.global_size, 0.75 * tolerance, allow_single)
            root, estimate, rounding = method.apply(unit, self._options.max_it)
            if estimate + rounding <= tolerance or not method.used_single:
                break
        return p.power(root, 1, has_single and tolerance > 1e-4), estimate, rounding

    def limitation(self) -> str:
        is_long = self._q.has_adjoint and self._norm > 10 * USUAL_GROWTH
        return f"Q is far from normal, and sign(Q) has a norm of {self._norm:.0e}" * is_long

    def settings(self, tolerance: float) -> dict[str, object]:
        return {
            "sign_method": "mfn" if self._uses_mfn else "arnoldi",
            "sign_error_is_estimate": True,
            "sign_degree": self._degree,
        }

    def release_memory(self) -> None:
        self._polynomials = {}

    def describe(self, tolerance: float) -> list[str]:
        return [f"degree {self._degree}, {self.projected} modes projected; errors are estimates"]
