"""Linear fits to means over a chain, and the automatic choice of a plateau.

The weights are the inverse variances, with one autocorrelation time for all points. Noisier ones,
as from an inverse covariance matrix or from each point's own time, make the errors too small.
pyerrors carries the correlations into the error of each parameter, and gives the covariance from
which the expected chi^2 follows.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.analysis.estimates import (
    ROUNDING,
    Estimate,
    autocorrelation_time,
    fluctuates,
    independent_fields,
    linearised,
)
from petsc_overlap.runtime.averages import Obs, pyerrors
from petsc_overlap.runtime.results import Report
from petsc_overlap.runtime.vectors import Array

FLAT, POOR = 0.05, 0.01  # the p-values at which a plateau begins, and below which a fit is poor
CONTACT = 2  # nearer to a source, the overlap operator's non-locality bends every correlator
# Excited states pass the test of flatness once they have fallen to about the error, which is still
# a bias. Since they fall exponentially, half as far again and one slice on
# they are well below it.
MARGIN, LEAST_POINTS = 1.5, 3
NO_PLATEAU = "there is no plateau, so excited states remain"
SHORT_PLATEAU = "the plateau is too short to exclude excited states"
POOR_FIT = f"the fit is poor, with a p-value below {POOR}"
Range = tuple[float, float]


@dataclass(frozen=True)
class _Solution:
    """The parameters are `weights` times the fitted values."""

    weights: Array
    chi_squared: float
    expected: float
    p_value: float | None


class Points:
    """Means as a function of `x`, to which a polynomial is fitted."""

    def __init__(self, means: Mapping[float, Obs]) -> None:
        self.x, self.means = np.array(list(means), float), list(means.values())
        self.values = np.array([mean.value for mean in self.means])
        floors = np.maximum(ROUNDING * np.abs(self.values), 1e-150)
        self.errors = np.maximum([mean.dvalue for mean in self.means], floors)
        self._correlation = np.eye(len(self.x))
        if noisy := [i for i, mean in enumerate(self.means) if fluctuates(mean)]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # of its rank, which is harmless
                found = pyerrors().covariance([self.means[i] for i in noisy], correlation=True)
            self._correlation[np.ix_(noisy, noisy)] = found

    def within(self, limits: Range) -> Array:
        return np.flatnonzero((limits[0] <= self.x) & (self.x <= limits[1]))

    def solve(self, places: Array, degree: int = 0) -> _Solution:
        from scipy.special import fdtrc

        times = np.array([autocorrelation_time(self.means[i]) for i in places])
        errors = self.errors[places] * np.sqrt(np.median(times) / times)
        design = np.vander(self.x[places], degree + 1, increasing=True) / errors[:, None]
        inverse = np.linalg.pinv(design)
        if len(places) <= degree + 1:
            return _Solution(inverse / errors, 0.0, 0.0, None)
        rest = np.eye(len(places)) - design @ inverse
        chi_squared = float(np.sum((rest @ (self.values[places] / errors)) ** 2))
        spread = rest @ self._correlation[np.ix_(places, places)] @ rest
        spread += np.diag((ROUNDING * self.values[places] / errors) ** 2 + 1e-14)
        expected = float(np.trace(spread))
        # Satterthwaite's approximation, with errors that are themselves estimates.
        freedom = expected**2 / np.sum(spread**2)
        fields = np.median([independent_fields(self.means[i]) for i in places])
        p_value = float(fdtrc(freedom, max(fields - 1, 1), chi_squared / expected))
        return _Solution(inverse / errors, chi_squared, expected, p_value)

    def fit(
        self, places: Array, dimension: int, doubts: Sequence[str] = (), degree: int = 0
    ) -> Estimate:
        """The polynomial's value at x = 0."""
        found = self.solve(places, degree)
        parameters, x = found.weights @ self.values[places], self.x[places]
        mean = linearised(parameters[0], found.weights[0], [self.means[i] for i in places])
        is_poor = found.p_value is not None and found.p_value < POOR and NO_PLATEAU not in doubts
        report: Report = {
            "range": [x.min(), x.max()] if degree else [math.floor(x.min()), math.ceil(x.max())],
            "chi_squared": found.chi_squared,
            "expected_chi_squared": found.expected,
            "degrees_of_freedom": len(places) - degree - 1,
            "p_value": found.p_value,
            "parameters": parameters,
            "x": self.x,
            "values": self.values,
            "errors": self.errors,
        }
        return Estimate(mean, dimension, [*doubts, *[POOR_FIT] * is_poor], report)

    def plateau(
        self,
        dimension: int,
        given: Range | None,
        window: Callable[[int], Range] = lambda distance: (distance, math.inf),
    ) -> Estimate | None:
        """A constant in the `given` range, or else in the `window` at the best distance."""
        if given:
            places = self.within(given)
            doubts = [SHORT_PLATEAU] * (len(places) < LEAST_POINTS)
            return self.fit(places, dimension, doubts) if len(places) else None
        windows = {d: self.within(window(d)) for d in range(CONTACT, int(self.x.max()) + 1)}
        if not (testable := [d for d, places in windows.items() if len(places) > 1]):
            rest = (self.within(window(d)) for d in (CONTACT, 1))
            only = next((places for places in rest if len(places)), None)
            return None if only is None else self.fit(only, dimension, [SHORT_PLATEAU])
        flat = next((d for d in testable if (self.solve(windows[d]).p_value or 0) >= FLAT), None)
        if flat is None:
            return self.fit(windows[testable[-1]], dimension, [NO_PLATEAU])
        wanted = math.ceil(MARGIN * flat) + 1
        doubts = [SHORT_PLATEAU] * (wanted > testable[-1])
        return self.fit(windows[min(wanted, testable[-1])], dimension, doubts)
