"""What one Lanczos run on Q^2 from noise tells: an estimated count of eigenvalues, and safe ends.

The orthonormal polynomials p_k of the noise's spectral measure bound its weight beyond any y
outside the Ritz values by 1 / sum p_k(y)^2 (Chebyshev, Markov and Stieltjes). An eigenvector holds
less than RISK / n of the weight of complex Gaussian noise with a probability of RISK.
"""

import math
from dataclasses import dataclass

import numpy as np

from petsc_overlap.costs.work import SEARCH_OVERHEAD, kernel_search_steps, sign_steps
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.kernel_spectrum.lanczos import lanczos
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.stencil.packed import aligned_zeros

RISK = 1e-8
CHECKPOINTS = (30, 60, 100, 160, 250, 400, 600)
RESOLVED_COUNT = 5
WIDEST_RATIO = 500  # of safe ends; single precision blurs Q^2 by about 1e-7 high^2
LOW_SLACK, HIGH_SLACK = 0.96, 1.004  # between a Ritz value and the end that is proved
MOST_ITERATIONS_PER_RATIO, LOOK_EVERY = 50, 10
LARGEST_DENSE = 500  # beyond it, SciPy's tridiagonal solver repays the time to import it
LARGEST_GROWTH = 300


@dataclass(frozen=True)
class Density:
    """About counts[i] eigenvalues lie within levels[i] of zero."""

    levels: Array
    counts: Array

    def level(self, count: float | Array) -> Array:
        return np.asarray(np.interp(count, self.counts, self.levels))

    def cutoff(self, count: int) -> float:
        """A level with more than `count` eigenvalues below it, despite the noise."""
        enough = int(np.searchsorted(self.counts, 1.5 * count + 12))
        return 1.05 * float(self.levels[min(enough, len(self.levels) - 1)])

    def inverse_norm(self, low: float, size: int) -> float:
        """A cautious |Q^-1 x| / |x| for white noise x, if no |lambda| lies below `low`."""
        below = np.maximum(np.append(low, self.levels[:-1]), low)  # a count may lie that far down
        weights = np.diff(self.counts, prepend=-RESOLVED_COUNT)
        weights[0] += self.counts[0]
        return min(math.sqrt((weights / below**2).sum() / size), 1 / low)

    def narrowest_gap(self, high: float, signs_ahead: float, most: int) -> float:
        """The least |lambda| below which projecting modes lowers the estimated cost."""
        gaps = np.geomspace(float(self.level(0)), 1e-4 * high, 60).tolist()
        return next(
            (gap for gap in gaps if self.optimal_mode_count(gap, high, signs_ahead, most)), 0
        )

    def optimal_mode_count(
        self, lowest: float, high: float, signs_ahead: float, most: int, known: int = 0
    ) -> int:
        """The count that makes the search and `signs_ahead` sign applications cheapest.

        `known` modes have been found already, and the rest of the spectrum starts at `lowest`.
        They do not shorten a further search, which must resolve the denser spectrum above them.
        """
        # Fewer cost hardly less, and would let a series of searches creep on.
        few = min(max(SEARCH_OVERHEAD, known // 2), most - known)
        if few <= 0:
            return known
        counts = np.arange(known + few, most + 1)
        # The counts scatter by their root, and a level that is too high costs more than a low one.
        levels = np.maximum(self.level(counts - np.sqrt(counts) / 2), lowest)
        signs = signs_ahead * sign_steps(counts, high / levels)
        costs = kernel_search_steps(counts, high / levels) + signs
        # Modes that lie apart from the rest are found at the pace of the rest.
        apart = kernel_search_steps(few, high / self.cutoff(known + few)) + signs[0]
        without = signs_ahead * sign_steps(known, high / lowest)
        is_worthwhile = min(costs.min(), math.inf if known else apart) < without
        return int(counts[costs.argmin()]) if is_worthwhile else known


class Survey:
    """Lanczos in single precision, on the complement of `modes`. It goes on as questions need."""

    def __init__(self, q: SquareOperator, modes: KernelEigenpairs, noise: Array) -> None:
        self._q, self._modes, self._packing = q, modes, q.packing(single=True)
        self._fields = [
            aligned_zeros(self._packing.shape(1), self._packing.dtype) for _ in range(4)
        ]
        self._buffer = modes.complement(noise)
        self._packing.pack(self._fields[0], self._buffer, 1 / norm(q.comm, self._buffer))
        self._steps = lanczos(q, self._fields)
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self._exhausted, self._pivot, self._growth = False, 1.0, 1.0

    def _advance(self, count: int) -> None:
        while len(self._alphas) < count and not self._exhausted:
            alpha, beta = next(self._steps)
            self._alphas.append(alpha)
            self._betas.append(beta)
            whole = len(self._alphas) == self._q.global_size
            self._exhausted = whole or beta <= (1e-3 if self._modes else 1e-6) * self._alphas[0]
            if self._modes and not self._exhausted:
                self._remove_modes(alpha, beta)

    def _remove_modes(self, alpha: float, beta: float) -> None:
        """Rounding brings them back, and they grow no faster than |p_k(0)|."""
        self._pivot = alpha - self._betas[-2] ** 2 / self._pivot if self._betas[:-1] else alpha
        self._growth *= abs(self._pivot) / beta
        if self._growth > LARGEST_GROWTH:
            self._growth = 1.0
            for field in self._fields:
                self._packing.unpack(self._buffer, field)
                self._packing.pack(field, self._modes.complement(self._buffer))

    def density(self) -> Density:
        """Gauss quadrature of the noise's spectral measure."""
        for count in CHECKPOINTS:
            self._advance(count)
            tridiagonal = np.diag(self._alphas) + np.diag(self._betas[:-1], -1)
            nodes, vectors = self._q.comm.bcast(np.linalg.eigh(tridiagonal))
            weights = self._q.global_size * vectors[0] ** 2
            if self._exhausted or (weights[0] < RESOLVED_COUNT and count > CHECKPOINTS[0]):
                break
        levels = np.sqrt(np.maximum(nodes, 1e-16 * nodes[-1]))
        return Density(levels, np.cumsum(weights) - weights / 2)

    def high(self) -> float | None:
        """A safe bound above |lambda|, once `density` has run."""
        ritz = self.largest()
        trials = (ritz * HIGH_SLACK**power for power in range(1, 12))
        return next((trial for trial in trials if self._is_safe(trial**2, 1)), None)

    def largest(self) -> float:
        """A bound below the largest |lambda|."""
        return math.sqrt(self._ritz_value(len(self._alphas) - 1))

    def least(self) -> float:
        """A bound above the least |lambda|."""
        return math.sqrt(max(self._ritz_value(0), 0))

    def low(self, high: float, floor: float = 0.0) -> float | None:
        """A safe bound below |lambda|. None if it lies below `floor`, or is too small to prove."""
        while True:
            self._advance(len(self._alphas) + 3 * self._stride())
            trial = LOW_SLACK * self.least()
            if trial < max(floor, high / WIDEST_RATIO):
                return None
            for _ in range(5):  # the Ritz value is the dearer question
                if self._is_safe(trial**2, -1):
                    return trial
                self._advance(len(self._alphas) + self._stride())
            if self._exhausted or len(self._alphas) * trial > MOST_ITERATIONS_PER_RATIO * high:
                return None

    def _stride(self) -> int:
        return max(LOOK_EVERY, len(self._alphas) // 50)

    def _ritz_value(self, place: int) -> float:
        alphas, betas = self._alphas, self._betas[:-1]
        if len(alphas) > LARGEST_DENSE:
            from scipy.linalg import eigvalsh_tridiagonal

            value = eigvalsh_tridiagonal(alphas, betas, select="i", select_range=(place, place))[0]
        else:
            value = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas, -1))[place]
        return float(self._q.comm.bcast(value))

    def _is_safe(self, y: float, side: int) -> bool:
        """Whether no eigenvalue of Q^2 lies above (side 1) or below (-1) y."""
        older, value, last_beta, squares = 0.0, 1.0, 0.0, 1.0
        enough = self._q.global_size / RISK ** (1 if self._q.dtype == complex else 2)
        for alpha, beta in zip(self._alphas, self._betas, strict=True):
            older, value = (
                value,
                (side * (y - alpha) * value - last_beta * older) / (beta or 1e-100),
            )
            if value <= 0:  # a Ritz value lies beyond y
                return False
            last_beta, squares = beta, squares + value * value
            if squares > enough:
                return True
        return False
