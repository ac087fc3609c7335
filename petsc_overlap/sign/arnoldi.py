"""A^(-1/2) b by Arnoldi's method with restarts, for A = p(Q)^2 with its spectrum around 1.

A^(-1/2) is the integral of (A + t)^-1 t^(-1/2) / pi over t > 0. Arnoldi's approximation solves all
these shifted systems, and their residuals are multiples r(t) of its next vector, with
    r(t) = the product over the steps of -h_j+1,j / (theta_j + t),
where theta_j are the Ritz values. So a restart needs that one vector, and puts the weight r(t)
into the integral, as in Frommer, Guettel and Schweitzer's quadrature. For a positive definite
A, r(0) bounds the error of sign(Q) b = p(Q) A^(-1/2) b. Otherwise the largest |r(t)| estimates it.
"""

import math
from functools import partial

import numpy as np

from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array, norm, overlaps
from petsc_overlap.sign.half_planes import Polynomial

CYCLES, CYCLE_ENTRIES = (40, 200), 2**21  # a small matrix may keep more vectors
STALLED_CYCLES = 10  # without halving the estimate
SHORT = 40  # up to so many steps, their Ritz values cost little
SINGLE_SHARE = 0.05  # of the tolerance, for the rounding of one product in single precision
SENSITIVE_MODES = 100  # rounding spreads over all modes, and only about so many amplify it
NEAREST = 1e-6  # the least |Re p(lambda)| whose sign is trusted
# The trapezoidal rule in log t errs by exp(-2 pi angle / step), for poles at that angle.
NODES_PER_ANGLE, LEAST_ANGLE, LOG_RANGE = 5, 0.01, (-70, 25)
TOO_NEAR = (
    "Q has an eigenvalue too near the imaginary axis, where sign(Q) is not defined, or is too far "
    "from a normal matrix"
)


class Restarts:
    """The function r(t) of the finished cycles, and the small dense algebra, on rank 0."""

    def __init__(self) -> None:
        self._values, self._log_factor = np.empty(0, complex), 0.0  # r = factor / prod (-t - value)
        self._step, self._points, self._logs = math.inf, np.empty(0), np.empty(0)

    def at_zero(self, hessenberg: Array) -> float:
        """|r(0)| after this cycle's steps, which is below the estimate and needs no eigenvalues."""
        with np.errstate(divide="ignore"):
            own = np.log(hessenberg.diagonal(-1).real).sum() - np.linalg.slogdet(hessenberg[:-1])[1]
            return math.exp(min(own + self._log_factor - np.log(np.abs(self._values)).sum(), 700))

    def review(self, hessenberg: Array) -> tuple[float, float, bool]:
        """The estimate, its sensitivity to errors in A, and whether an eigenvalue is too near."""
        values, vectors = np.linalg.eig(hessenberg[:-1].astype(complex))
        roots, residuals = np.sqrt(values), np.abs(hessenberg[-1, -1] * vectors[-1])
        is_found = residuals <= 1e-13 + NEAREST * np.abs(roots)
        poles = np.concatenate([self._values, values])
        shifts = np.unique(np.maximum(-np.append(values.real, 0), 0))[:, None]
        with np.errstate(all="ignore"):
            factor = self._log_factor + np.log(hessenberg.diagonal(-1).real).sum()
            largest = np.exp(factor - np.log(np.abs(poles + shifts)).sum(axis=1).min())
            # The largest divided difference of z^(-1/2), times the p(Q) that follows.
            sensitivity = float(1 / np.abs(roots[:, None] * (roots[:, None] + roots)).min())
        estimate = float(largest) if largest >= 0 else math.inf
        return estimate, sensitivity, bool((is_found & (roots.real < NEAREST)).any())

    def finish(self, hessenberg: Array) -> Array:
        """The coefficients of a cycle's basis vectors in the result. The cycle then joins r(t)."""
        from scipy.linalg import schur, solve_triangular, sqrtm

        upper, unitary = schur(hessenberg[:-1].astype(complex), output="complex")
        first, values = unitary[0].conj(), upper.diagonal()
        if len(self._values):
            weights = self._integral(upper, first)
        else:
            weights = solve_triangular(sqrtm(upper), first)
        self._values = np.append(self._values, values)
        with np.errstate(divide="ignore"):
            self._log_factor += np.log(hessenberg.diagonal(-1).real).sum()
        self._logs = self._logs + sum(np.log(-value - self._points) for value in values)
        return np.asarray(unitary @ weights)

    def _integral(self, upper: Array, first: Array) -> Array:
        """Of r(t) (upper + t)^-1 first t^(-1/2) / pi, on a grid that resolves every pole so far."""
        angle = math.pi - np.abs(np.angle(np.append(self._values, upper.diagonal()))).max()
        step = 2.0 ** math.floor(math.log2(max(angle, LEAST_ANGLE) / NODES_PER_ANGLE))
        if step < self._step:
            self._step, self._points = step, np.exp(np.arange(*LOG_RANGE, step))
            self._logs = np.asarray(sum(np.log(-value - self._points) for value in self._values))
        weights = (
            np.exp(self._log_factor - self._logs) * np.sqrt(self._points) * self._step / math.pi
        )
        integral = np.zeros(len(upper), complex)
        for part in np.array_split(np.arange(len(weights)), 1 + len(weights) // 1000):
            solutions = np.zeros((len(upper), len(part)), complex)
            for i in reversed(range(len(upper))):
                later = upper[i, i + 1 :] @ solutions[i + 1 :]
                solutions[i] = (first[i] - later) / (upper[i, i] + self._points[part])
            integral += solutions @ weights[part]
        return integral


class InverseRoot:
    """One evaluation. `size` is the global length of b, whose rows share one Krylov space."""

    def __init__(self, p: Polynomial, size: int, tolerance: float, allow_single: bool) -> None:
        self._p, self._comm, self._tolerance = p, p.comm, tolerance
        self._length = min(int(np.clip(CYCLE_ENTRIES // size, *CYCLES)), size)
        self._allow_single, self._restarts = allow_single, Restarts()
        self._sensitivity, self._rounding, self.used_single = 1.0, 0.0, False
        self._share = min(math.sqrt(SENSITIVE_MODES / size), 1.0)

    def apply(self, b: Array, max_it: int) -> tuple[Array, float, float]:
        """For a unit b: the result, and estimates of its errors from stopping and from rounding."""
        basis, result = np.empty((self._length + 1, b.size), b.dtype), np.zeros(b.size, b.dtype)
        basis[0], history, steps = b.ravel(), [1.0], 0
        while history[-1] > self._tolerance:
            earlier = min(history[:-STALLED_CYCLES], default=math.inf)
            if steps >= max_it or not min(history[-STALLED_CYCLES:]) < earlier / 2:
                cause = "at its limit (-sign_max_it)" if steps >= max_it else "with no progress"
                raise ConvergenceError(
                    f"the sign function's Arnoldi method stopped {cause} after {steps} steps, with "
                    f"the error estimate {history[-1]:.1e}; raise -sign_degree, or project out "
                    "the eigenvalues near the imaginary axis with -sign_deflate"
                )
            hessenberg, estimate = self._cycle(basis, b.shape, history[-1], max_it - steps)
            if not estimate < 1 / np.finfo(float).eps:
                raise ConvergenceError(f"the sign function's Arnoldi method diverges; {TOO_NEAR}")
            weights = on_root(self._comm, partial(self._restarts.finish, hessenberg))
            result += (weights if b.dtype == complex else weights.real) @ basis[: len(weights)]
            basis[0], steps = basis[len(weights)], steps + len(weights)
            history.append(estimate)
        return result.reshape(b.shape), history[-1], self._rounding * self._sensitivity

    def _cycle(
        self, basis: Array, shape: tuple[int, ...], estimate: float, most: int
    ) -> tuple[Array, float]:
        """The Hessenberg matrix with its last row, and the estimate that it reaches."""
        comm, length, carried = self._comm, min(self._length, most), max(estimate, 1.0)
        hessenberg, tried = np.zeros((length + 1, length), basis.dtype), {}
        before = self._sensitivity
        for j in range(1, length + 1):
            block = hessenberg[: j + 1, :j]
            self._extend(basis, shape, block, min(estimate, carried))
            is_exhausted = block[-1, -1].real < 1e-13
            if not (j <= SHORT or j > length - 3 or is_exhausted):
                if j % 4 == 0:
                    estimate = on_root(comm, partial(self._restarts.at_zero, block))
                if j % 4 or estimate > self._tolerance:
                    continue
            estimate, sensitivity, is_near = on_root(comm, partial(self._restarts.review, block))
            if is_near:
                raise ConvergenceError(TOO_NEAR)
            tried[j] = estimate, max(1 + self._share * sensitivity, before)
            self._sensitivity = tried[j][1] if estimate < 1 else self._sensitivity
            if estimate <= self._tolerance or is_exhausted:
                break
        # A stray Ritz value beside the negative axis spoils a restart; an earlier step lacks it.
        steps = min(list(tried)[-3:], key=lambda step: tried[step][0])
        estimate, self._sensitivity = tried[steps]
        return hessenberg[: steps + 1, :steps], estimate

    def _extend(self, basis: Array, shape: tuple[int, ...], block: Array, weight: float) -> None:
        """Fill the last column of `block`. The product's error enters the result with `weight`."""
        comm, j, growth = self._comm, block.shape[1], weight * math.sqrt(self._p.degree + 1)
        error = growth * float(np.finfo(np.float32).eps)
        single = self._allow_single and error * self._sensitivity < SINGLE_SHARE * self._tolerance
        self.used_single |= single
        self._rounding += error if single else growth * float(np.finfo(float).eps)
        w = self._p.power(basis[j - 1].reshape(shape), 2, single).reshape(1, -1)
        for _ in range(2):  # one pass of Gram-Schmidt loses all orthogonality within fifty steps
            block[:-1, -1] += (column := overlaps(comm, basis[:j], w)[0])
            w -= column @ basis[:j]
        block[-1, -1] = left = norm(comm, w)
        if not math.isfinite(left):
            raise ConvergenceError("the inner iteration of the sign function met a NaN")
        np.multiply(w[0], 1 / (left or 1), out=basis[j])
