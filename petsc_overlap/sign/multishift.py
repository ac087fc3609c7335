"""Multishift CG for r(Q) b = Q sum_j w_j (Q^2 + s_j)^-1 b, in its Lanczos form.

With T + s_j = L D L^T, each shift's CG is  p_k = v_k - l_k p_k-1,  x += (z_k / d_k) p_k.
Only the weighted sum of the x is kept, and the p are brought up to date once in BLOCK
iterations, in one pass over memory.

All residuals are multiples e_j of the same unit vector, so the error of the result is at most
    sum_j w_j |e_j| max_x x / (x^2 + s_j)   over low <= x <= high,
and that bound is the stopping rule. A shift is dropped when its term no longer counts.
"""

import numpy as np

from petsc_overlap.costs.error_budget import DROPPED_SHIFTS_SHARE, SINGLE_TAIL_SHARE
from petsc_overlap.kernel_spectrum.lanczos import lanczos
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.zolotarev import Zolotarev
from petsc_overlap.stencil.packed import Workspace

BLOCK = 7
RING = BLOCK + 1
Iteration = tuple[list[float], list[float], float]  # of `Shifts.advance`, and 1 / |stored v_k|


class Shifts:
    """The scalar recurrences of the shifts that still count.

    They are lists: after each stencil step the cache is cold, and a NumPy call then costs
    more than a loop over a dozen numbers.
    """

    def __init__(self, shifts: Array, weights: Array, sensitivities: Array) -> None:
        """Each system has the right-hand side `weights`, and `sensitivities` scale its residual."""
        self._shifts, self._sensitivities = shifts.tolist(), sensitivities.tolist()
        self._z, self._beta = weights.tolist(), 0.0
        self._factors = [0.0] * len(self._shifts)
        self.errors: list[float] = []  # each shift's term of the bound

    def __len__(self) -> int:
        return len(self._shifts)

    def advance(self, alpha: float, beta: float) -> tuple[list[float], list[float]]:
        """This iteration's -l_k, and its weighted steps w z_k / d_k."""
        factors, steps, self._factors, self.errors = self._factors, [], [], []
        for j, shift in enumerate(self._shifts):
            inverse_pivot = 1 / (shift + alpha + self._beta * factors[j])
            steps.append(self._z[j] * inverse_pivot)
            self._factors.append(-beta * inverse_pivot)
            self._z[j] = z = -beta * steps[j]
            self.errors.append(abs(z) * self._sensitivities[j])
        self._beta = beta
        return factors, steps

    def needed(self, limit: float) -> int:
        """The count up to the last shift whose error exceeds `limit`."""
        return max((j + 1 for j, error in enumerate(self.errors) if error > limit), default=0)

    def keep(self, count: int) -> float:
        """Drop all later shifts, and return their errors' sum."""
        del self._shifts[count:], self._factors[count:]
        return sum(self.errors[count:])


class Multishift:
    """The work space for up to `poles` shifts: the sums, the directions, the Lanczos vectors.

    There is one sum, unless the shifts keep their solutions `apart`.
    """

    def __init__(
        self, q: SquareOperator, single: bool, columns: int, poles: int, apart: bool = False
    ) -> None:
        self.poles, self._sums = poles, poles if apart else 1
        self._q, self._packing = q, q.packing(single)
        shape, dtype, width = (
            self._packing.shape(columns),
            self._packing.dtype,
            self._packing.vector_bytes,
        )
        self._work = Workspace(self._sums + poles + BLOCK + 2, shape, dtype, width)
        self._lanczos = self._work.fields[self._sums + poles :]

    def apply(
        self,
        rational: Zolotarev,
        b: Array,
        b_norm: float,
        tolerance: float,
        max_it: int,
        tail: "tuple[Multishift, float] | None" = None,
    ) -> tuple[Array, float, float]:
        """r(Q) b, the bound within `tolerance` on its error relative to |b|, and |Q^-1 r(Q) b|.

        `tail` is a solver in single precision and its relative rounding error. It takes over once
        that error of what remains no longer counts.
        """
        shifts = Shifts(
            rational.shifts, rational.weights, rational.sensitivities() / rational.weights
        )
        result, self._work.fields[0][:] = np.empty_like(b), 0
        solver, bound = self._iterate(shifts, b, b_norm, tolerance, max_it, tail, result)
        total, scratch = self._work.fields[0], self._work.fields[-1]
        if solver is not self:
            solver._packing.unpack(result, solver._work.fields[0])
            self._packing.pack(scratch, result)
            total += scratch
        self._q.step(scratch, total)
        self._packing.unpack(result, scratch, b_norm)
        return result, bound, b_norm * norm(self._q.comm, total)

    def solve_apart(
        self, shifts: Shifts, b: Array, tolerance: float, max_it: int, out: Array
    ) -> None:
        """Once, for the row b: each shift's solution in `out`, and after those Q times each."""
        if not (b_norm := norm(self._q.comm, b)):
            return
        self._iterate(shifts, b, b_norm, tolerance, max_it, None, b)
        for j, solution in enumerate(self._work.fields[: self.poles]):
            self._packing.unpack(out[j : j + 1], solution, b_norm)
            self._q.step(scratch := self._work.fields[-1], solution)
            self._packing.unpack(out[self.poles + j][None], scratch, b_norm)

    def _iterate(
        self,
        shifts: Shifts,
        b: Array,
        b_norm: float,
        tolerance: float,
        max_it: int,
        tail: "tuple[Multishift, float] | None",
        buffer: Array,
    ) -> "tuple[Multishift, float]":
        """Add to the sums. Returns the solver that has finished, and the bound."""
        self._packing.pack(self._lanczos[0], b, 1 / b_norm)
        fields, solver, count = list(self._lanczos), self, len(shifts)
        dropped, scale = 0.0, 1.0
        block: list[Iteration] = []
        for k, (alpha, beta) in enumerate(lanczos(self._q, fields)):
            block.append((*shifts.advance(alpha, beta), scale))
            bound = dropped + sum(shifts.errors)
            hands_over = tail and 10 * tolerance < bound < SINGLE_TAIL_SHARE * tolerance / tail[1]
            if bound <= tolerance:
                solver._update(k, block, 0)
                break
            if len(block) == BLOCK or hands_over:
                kept = shifts.needed(DROPPED_SHIFTS_SHARE * tolerance / count)
                solver._update(k, block, kept)
                block, dropped = [], dropped + shifts.keep(kept)
                if tail and hands_over:
                    solver, dropped, tail = tail[0], dropped + tail[1] * bound, None
                    fields[:] = self._hand_over(solver, k, kept, buffer)
            if k + 1 >= max_it:
                raise ConvergenceError(
                    f"the sign function's multishift CG stopped at its limit of {max_it} "
                    f"iterations (-sign_max_it), with error bound {bound:.1e} > {tolerance:.1e}"
                )
            scale = 1 / beta
        return solver, float(bound)

    def _hand_over(self, other: "Multishift", k: int, kept: int, buffer: Array) -> list[Array]:
        """Copy the state after iteration k, and return the other's Lanczos fields."""
        pairs = [(self._lanczos[i], other._lanczos[i]) for i in (k % RING, (k + 1) % RING, RING)]
        pairs += [(self._work.fields[i], other._work.fields[i]) for i in range(1, 1 + kept)]
        for source, target in pairs:
            self._packing.unpack(buffer, source)
            other._packing.pack(target, buffer)
        other._work.fields[0][:] = 0
        return other._lanczos

    def _update(self, last: int, block: list[Iteration], kept: int) -> None:
        """Fold the iterations up to `last` into the sums and the first `kept` directions."""
        sums = self._sums
        terms = [(total, total, 1.0) for total in range(min(sums, len(block[0][0])))]
        places = [sums + self.poles + (last - i) % RING for i in range(len(block))]
        backward, active = list(zip(places, reversed(block), strict=True)), len(block[0][0])
        totals = [[0.0] * len(block) for _ in terms]
        for j in range(active):
            into_sum, own = 0.0, totals[j % sums]
            for i, (_, (factors, steps, scale)) in enumerate(backward):
                into_sum += steps[j]
                own[i] += scale * into_sum
                into_sum *= factors[j]
            terms.append((j % sums, sums + j, into_sum))
        for total, own in enumerate(totals):
            terms += [(total, place, value) for place, value in zip(places, own, strict=True)]
        for j in range(kept):
            into_direction = 1.0
            for place, (factors, _, scale) in backward:
                terms.append((sums + j, place, scale * into_direction))
                into_direction *= factors[j]
            terms.append((sums + j, sums + j, into_direction))
        coefficients = np.zeros((sums + kept, len(self._work.fields)))
        targets, sources, values = zip(*terms, strict=True)
        coefficients[targets, sources] = values
        with event("SignUpdate"):
            self._work.combine(coefficients)


def shifted_solutions(
    q: SquareOperator,
    shifts: Array,
    sensitivities: Array,
    b: Array,
    tolerance: float,
    single: bool,
    max_it: int,
    spare_rows: int = 0,
) -> Array:
    """As rows: (Q^2 + shift)^-1 b for each of the rising shifts, Q times each, and spare zeros.

    The relative residuals, each times its sensitivity, add up to at most `tolerance`.
    """
    rows = np.zeros((2 * len(shifts) + spare_rows, q.size), np.complex64 if single else b.dtype)
    recurrences = Shifts(shifts, np.ones(len(shifts)), sensitivities)
    Multishift(q, single, 1, len(shifts), apart=True).solve_apart(
        recurrences, b, tolerance, max_it, rows
    )
    return rows
