"""Multishift CG for r(Q) b = Q sum_j w_j (Q^2 + s_j)^-1 b, in its Lanczos form.

With T + s_j = L D L^T, each shift's CG is  p_k = v_k - l_k p_k-1,  x += (z_k / d_k) p_k.
Only the weighted sum of the x is kept, and the p are brought up to date once in BLOCK
iterations, in one pass over memory.

All residuals are multiples e_j of the same unit vector, so the error of the result is at most
    sum_j w_j |e_j| max_x x / (x^2 + s_j)   over low <= x <= high,
and that bound is the stopping rule. A shift is dropped when its term no longer counts.
"""

import numpy as np

from petsc_overlap.kernel.packed import Workspace
from petsc_overlap.operators.hermitian import Hermitian
from petsc_overlap.overlap.zolotarev import Zolotarev
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.spectral.lanczos import lanczos

BLOCK = 7
RING = BLOCK + 1
TAIL_SHARE = 0.25  # of the tolerance, for rounding in single precision
DROPPED_SHARE = 0.2  # of the tolerance, for all dropped shifts together


class Multishift:
    """The work space for up to `poles` shifts: the sum, the directions, the Lanczos vectors."""

    def __init__(self, q: Hermitian, single: bool, columns: int, poles: int) -> None:
        self.poles = poles
        self._q, self._packing = q, q.packing(single)
        shape, dtype, width = (
            self._packing.shape(columns),
            self._packing.dtype,
            self._packing.vector_bytes,
        )
        self._work = Workspace(poles + BLOCK + 3, shape, dtype, width)
        self._lanczos = self._work.fields[1 + poles :]

    def apply(
        self,
        rational: Zolotarev,
        b: Array,
        b_norm: float,
        tolerance: float,
        max_it: int,
        tail: "tuple[Multishift, float] | None" = None,
    ) -> tuple[Array, float]:
        """r(Q) b, and the bound on its error relative to |b|, which is within `tolerance`.

        `tail` is a solver in single precision and its relative rounding error. It takes over once
        that error of what remains no longer counts.
        """
        self._packing.pack(self._lanczos[0], b, 1 / b_norm)
        self._work.fields[0][:] = 0
        fields, solver, first, result = list(self._lanczos), self, 0, np.empty_like(b)
        shifts = rational.shifts
        worst = np.clip(np.sqrt(shifts), rational.low, rational.high)
        sensitivity = worst / (worst**2 + shifts)
        active = len(shifts)
        # Per iteration of the block: -l_k, the weighted step w z_k / d_k, and 1 / |stored v_k|.
        factors, steps = np.zeros((2, BLOCK, active))
        scales = np.zeros(BLOCK)
        factor: Array = np.zeros(active)
        z, last_beta, scale = rational.weights, 0.0, 1.0
        dropped = 0.0
        for k, (alpha, beta) in enumerate(lanczos(self._q, fields)):
            slot = k - first
            inverse_pivot = 1 / (shifts + alpha + last_beta * factor)
            step = z * inverse_pivot
            factors[slot, :active], steps[slot, :active], scales[slot] = factor, step, scale
            errors = np.abs(step) * sensitivity
            bound = dropped + beta * errors.sum()
            hands_over = tail and 10 * tolerance < bound < TAIL_SHARE * tolerance / tail[1]
            if bound <= tolerance or slot == BLOCK - 1 or hands_over:
                limit = DROPPED_SHARE * tolerance / len(rational.shifts)
                needed = np.flatnonzero(beta * errors > limit)
                kept = needed[-1] + 1 if len(needed) and bound > tolerance else 0
                block = (factors[: slot + 1, :active], steps[: slot + 1, :active], scales)
                solver._update(first, *block, kept)
                first = k + 1
                if bound <= tolerance:
                    break
                dropped += beta * errors[kept:].sum()
                active, shifts, sensitivity = kept, shifts[:kept], sensitivity[:kept]
                step, inverse_pivot = step[:kept], inverse_pivot[:kept]
                if tail and hands_over:
                    solver, dropped, tail = tail[0], dropped + tail[1] * bound, None
                    fields[:] = self._hand_over(solver, k, kept, result)
            if k + 1 >= max_it:
                raise ConvergenceError(
                    f"the sign function's multishift CG stopped at its limit of {max_it} "
                    f"iterations (-sign_max_it), with error bound {bound:.1e} > {tolerance:.1e}"
                )
            factor, z, last_beta, scale = -beta * inverse_pivot, -beta * step, beta, 1 / beta
        total, scratch = self._work.fields[0], self._work.fields[-1]
        if solver is not self:
            solver._packing.unpack(result, solver._work.fields[0])
            self._packing.pack(scratch, result)
            total += scratch
        self._q.step(scratch, total)
        self._packing.unpack(result, scratch, b_norm)
        return result, float(bound)

    def _hand_over(self, other: "Multishift", k: int, kept: int, buffer: Array) -> list[Array]:
        """Copy the state after iteration k, and return the other's Lanczos fields."""
        pairs = [(self._lanczos[i], other._lanczos[i]) for i in (k % RING, (k + 1) % RING, RING)]
        pairs += [(self._work.fields[i], other._work.fields[i]) for i in range(1, 1 + kept)]
        for source, target in pairs:
            self._packing.unpack(buffer, source)
            other._packing.pack(target, buffer)
        other._work.fields[0][:] = 0
        return other._lanczos

    def _update(self, first: int, factors: Array, steps: Array, scales: Array, kept: int) -> None:
        """Fold the iterations from `first` on into the sum and the first `kept` directions."""
        count, active = steps.shape
        coefficients = np.zeros((1 + kept, len(self._work.fields)))
        into_sum, into_direction = np.zeros(active), np.ones(kept)
        for i in reversed(range(count)):
            field = 1 + self.poles + (first + i) % RING
            into_sum += steps[i]
            coefficients[0, field] = scales[i] * into_sum.sum()
            coefficients[1:, field] = scales[i] * into_direction
            into_sum *= factors[i]
            into_direction *= factors[i, :kept]
        coefficients[0, 0] = 1
        coefficients[0, 1 : 1 + active] = into_sum
        np.fill_diagonal(coefficients[1:, 1:], into_direction)
        with event("SignUpdate"):
            self._work.combine(coefficients)
