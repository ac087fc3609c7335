"""A^(-1/2) b by Arnoldi's method with restarts, for A = p(Q)^2 with its spectrum around 1.

A^(-1/2) is the integral of (A + t)^-1 t^(-1/2) / pi over t > 0. Arnoldi's approximation solves all
these shifted systems, and their residuals are multiples r(t) of its next vector, with
    r(t) = the product over the steps of -h_j+1,j / (theta_j + t),
where theta_j are the Ritz values. So a restart needs that one vector, and puts the weight r(t)
into the integral, as in Frommer, Guettel and Schweitzer's quadrature. For a positive definite
A, r(0) bounds the error of sign(Q) b = p(Q) A^(-1/2) b. Otherwise the largest |r(t)| estimates it.
"""

import math

import numpy as np

from petsc_overlap.overlap.half_planes import Polynomial
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array, norm, overlaps

CYCLES, CYCLE_ENTRIES = (40, 400), 2**21  # a small matrix may keep more vectors
STALLED_CYCLES = 12  # without halving the estimate
CANCELLATION = 0.1  # Gram-Schmidt is repeated if less of the norm is left
SINGLE_SHARE = 0.05  # of the tolerance, for the rounding of one product in single precision
NEAREST = 1e-6  # the least |Re p(lambda)| whose sign is trusted
LOOSEST_ROUNDING = 1e-10  # which is accepted however small the tolerance
NODES_PER_ANGLE, LEAST_ANGLE, REACH = 5, 0.01, 70  # of the trapezoidal rule in log t
TOO_NEAR = "Q has an eigenvalue too near the imaginary axis, where sign(Q) is not defined"


def cycle_length(size: int) -> int:
    return min(int(np.clip(CYCLE_ENTRIES // size, *CYCLES)), size)


class InverseRoot:
    """One evaluation. `size` is the global length of b, whose rows share one Krylov space."""

    def __init__(self, p: Polynomial, size: int, tolerance: float, allow_single: bool) -> None:
        self._p, self._comm, self._tolerance = p, p.comm, tolerance
        self._length, self._allow_single = cycle_length(size), allow_single
        self._nodes, self._factors = np.empty(0, complex), np.empty(0)  # of the cycles so far
        self._sensitivity, self._rounding = 1.0, 0.0

    def apply(self, b: Array, max_it: int) -> tuple[Array, float, float]:
        """For a unit b: the result, and estimates of its errors from stopping and from rounding."""
        basis, result = np.empty((self._length + 1, b.size), b.dtype), np.zeros(b.size, b.dtype)
        basis[0], history = b.ravel(), [1.0]
        while history[-1] > self._tolerance:
            done, best = len(self._nodes), min(history[: -STALLED_CYCLES or None], default=math.inf)
            if done >= max_it or not min(history[-STALLED_CYCLES:]) < best / 2:
                cause = "at its limit (-sign_max_it)" if done >= max_it else "with no progress"
                raise ConvergenceError(
                    f"the sign function's Arnoldi method stopped {cause} after {done} steps, with "
                    f"the error estimate {history[-1]:.1e}; if Q has eigenvalues near the "
                    "imaginary axis, project them out with -sign_deflate"
                )
            hessenberg, estimate = self._cycle(basis, b.shape, history[-1], max_it - done)
            weights = on_root(self._comm, lambda h=hessenberg: self._weights(h[:-1]))  # type: ignore[misc]
            result += (weights if b.dtype == complex else weights.real) @ basis[: len(weights)]
            self._nodes = np.append(
                self._nodes, self._comm.bcast(np.linalg.eigvals(hessenberg[:-1]))
            )
            self._factors = np.append(self._factors, hessenberg.diagonal(-1).real)
            basis[0] = basis[len(weights)]
            history.append(estimate)
        return result.reshape(b.shape), history[-1], self._rounding * self._sensitivity

    def _cycle(
        self, basis: Array, shape: tuple[int, ...], estimate: float, most: int
    ) -> tuple[Array, float]:
        """The Hessenberg matrix with its last row, and the estimate that it reaches."""
        comm, length = self._comm, min(self._length, most)
        hessenberg, tried = np.zeros((length + 1, length), basis.dtype), {}
        for j in range(1, length + 1):
            weight = min(estimate, 1.0)  # with which this product's error enters the result
            error = weight * self._sensitivity * self._product_error(single=True)
            single = self._allow_single and error < SINGLE_SHARE * self._tolerance
            self._rounding += weight * self._product_error(single)
            w = self._p.power(basis[j - 1].reshape(shape), 2, single).reshape(1, -1)
            w -= basis[j - 1]  # most of it, which would else cancel in Gram-Schmidt
            hessenberg[j - 1, j - 1] = 1
            for _ in range(2):
                hessenberg[:j, j - 1] += (column := overlaps(comm, basis[:j], w)[0])
                w -= column @ basis[:j]
                hessenberg[j, j - 1] = left = norm(comm, w)
                if comm.bcast(left > CANCELLATION * np.linalg.norm(column)):
                    break
            if not math.isfinite(left):
                raise ConvergenceError("the inner iteration of the sign function met a NaN")
            np.multiply(w[0], 1 / (left or 1), out=basis[j])
            if j % (1 + j // 25) == 0 or j > length - 4 or left < self._tolerance:
                block = hessenberg[: j + 1, :j]
                estimate, sensitivity, is_near = on_root(comm, lambda h=block: self._review(h))  # type: ignore[misc]
                if is_near:
                    raise ConvergenceError(TOO_NEAR)
                tried[j] = estimate, sensitivity
                self._sensitivity = sensitivity if estimate < 1 else self._sensitivity
                if estimate <= self._tolerance or not left:
                    break
        # A stray Ritz value beside the negative axis spoils a restart; an earlier step lacks it.
        steps = min(list(tried)[-4:], key=lambda step: tried[step][0])
        self._sensitivity = tried[steps][1]
        return hessenberg[: steps + 1, :steps], tried[steps][0]

    def _product_error(self, single: bool) -> float:
        return float(np.finfo(np.float32 if single else float).eps) * math.sqrt(self._p.degree + 1)

    def _review(self, hessenberg: Array) -> tuple[float, float, bool]:
        """The estimate, its sensitivity to errors in A, and whether an eigenvalue is too near."""
        values, vectors = np.linalg.eig(hessenberg[:-1].astype(complex))
        roots, residuals = np.sqrt(values), np.abs(hessenberg[-1, -1] * vectors[-1])
        is_found = residuals <= 1e-13 + NEAREST * np.abs(roots)
        nodes = np.concatenate([self._nodes, values])
        shifts = np.unique(np.maximum(-np.append(values.real, 0), 0))
        factors = np.concatenate([self._factors, hessenberg.diagonal(-1).real])
        with np.errstate(all="ignore"):
            sizes = np.log(factors).sum() - np.log(np.abs(nodes + shifts[:, None])).sum(axis=1)
            estimate = float(np.nan_to_num(np.exp(sizes.max()), nan=math.inf, posinf=math.inf))
            # The largest divided difference of z^(-1/2), times the p(Q) that follows.
            sensitivity = float(1 / np.abs(roots[:, None] * (roots[:, None] + roots)).min())
        return estimate, max(sensitivity, 1.0), bool((is_found & (roots.real < NEAREST)).any())

    def _weights(self, hessenberg: Array) -> Array:
        """The coefficients of this cycle's basis vectors in the result."""
        from scipy.linalg import schur, solve_triangular, sqrtm

        upper, unitary = schur(hessenberg.astype(complex), output="complex")
        first = unitary[0].conj()
        if not len(self._nodes):
            return np.asarray(unitary @ solve_triangular(sqrtm(upper), first))
        angles = math.pi - np.abs(np.angle(np.append(self._nodes, upper.diagonal())))
        step = min(max(float(angles.min()), LEAST_ANGLE), 1.5) / NODES_PER_ANGLE
        points, integral = np.exp(np.arange(-REACH, REACH, step)), np.zeros(len(upper), complex)
        for t in np.array_split(points, 1 + len(points) // 1000):
            ratios = -self._factors[:, None] / (self._nodes[:, None] + t)
            solutions = np.zeros((len(upper), len(t)), complex)
            for i in reversed(range(len(upper))):
                solutions[i] = (first[i] - upper[i] @ solutions) / (upper[i, i] + t)
            integral += solutions @ (np.exp(np.log(ratios).sum(axis=0)) * np.sqrt(t))
        return np.asarray(unitary @ integral * step / math.pi)
