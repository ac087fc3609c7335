"""Zolotarev's best rational approximation of the sign function.

With k = low / high, K = K(k) and K' = K(sqrt(1 - k^2)), the approximation with n poles is
    r(x) ~ x prod_{l<n} (x^2 + c_2l) / prod_{l<=n} (x^2 + c_2l-1),  c_l = low^2 sc^2(l K' / 2n).
Library routines for sc take m = 1 - k^2, which has lost its digits when k is small. Theta series
in the nome of k itself converge the faster the smaller k is.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from petsc_overlap.runtime.vectors import Array

MOST_POLES = 100
THETA_TERMS = 12
NARROWEST = 0.9  # an interval is widened to this k, which keeps the nome below 0.11


@dataclass(frozen=True)
class Zolotarev:
    """The approximation sign(x) = x sum_j weights[j] / (x^2 + shifts[j]).

    Its poles lie at x^2 = -shifts. Call it with an array of real numbers to evaluate it.

    Attributes
    ----------
    low, high : float
        It holds for low <= abs(x) <= high.
    weights, shifts : numpy.ndarray
        The positive numbers of each term, by rising shift.
    error : float
        Its largest deviation from the sign on that interval.
    """

    low: float
    high: float
    weights: Array
    shifts: Array
    error: float

    def __call__(self, x: Array) -> Array:
        return x * (self.weights / (x[..., None] ** 2 + self.shifts)).sum(axis=-1)

    def sensitivities(self) -> Array:
        """The largest modulus of each term on the interval."""
        worst = np.clip(np.sqrt(self.shifts), self.low, self.high)
        return self.weights * worst / (worst**2 + self.shifts)

    def with_poles(self, poles: int) -> "Zolotarev":
        return zolotarev(self.low, self.high, poles)


def _quarter_period(complement: float) -> float:
    """K for the complementary modulus given, by the arithmetic-geometric mean."""
    a, b = 1.0, complement
    while a - b > 1e-15 * a:
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (a + b)


def _log_nome(k: float) -> float:
    """ln q = -pi K' / K."""
    return -math.pi * _quarter_period(k) / _quarter_period(math.sqrt((1 - k) * (1 + k)))


def _sc_squared(k: float, fractions: Array) -> Array:
    """sc^2(fraction K') = -sn^2(i fraction K', k), for fractions up to 1/2."""
    log_q, n = _log_nome(k), np.arange(THETA_TERMS)[:, None]
    v = -fractions * log_q / 2
    theta1 = 2 * ((-1) ** n * np.exp(log_q * (n + 0.5) ** 2) * np.sinh((2 * n + 1) * v)).sum(0)
    theta4 = 2 * ((-1) ** n * np.exp(log_q * n**2) * np.cosh(2 * n * v)).sum(0) - 1
    return (theta1 / theta4) ** 2 / k


def poles_needed(low: float, high: float, error: float) -> int:
    """The fewest poles that reach `error`, from error <= 4 exp(-2 pi n K / K')."""
    decay = -2 * math.pi**2 / _log_nome(min(low / high, NARROWEST))
    return min(max(1, math.ceil(math.log(4 / error) / decay)), MOST_POLES)


@lru_cache(maxsize=128)
def zolotarev(low: float, high: float, poles: int) -> Zolotarev:
    low = min(low, NARROWEST * high)
    k = low / high
    first_half = _sc_squared(k, np.arange(1, poles + 1) / (2 * poles))
    c = np.concatenate([first_half, 1 / (k**2 * first_half[-2::-1])])  # c_l c_2n-l = 1 / k^2
    shifts, zeros = c[0::2], c[1::2]
    # Each zero is paired with a pole, so that the products neither overflow nor underflow.
    residues = np.array(
        [np.prod((zeros - s) / (np.delete(shifts, j) - s)) for j, s in enumerate(shifts)]
    )
    extremes = np.array([1, math.sqrt((1 + c[0]) / (1 + k**2 * c[0]))])
    least, most = Zolotarev(1, 1 / k, residues, shifts, math.nan)(extremes)
    weights = 2 * low * residues / (least + most)
    error = max((most - least) / (most + least), np.finfo(float).eps)
    return Zolotarev(low, high, weights, low**2 * shifts, float(error))
