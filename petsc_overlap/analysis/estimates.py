"""Numbers with their errors and the doubts about them, and their place in a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.runtime.averages import Obs, pyerrors, with_error
from petsc_overlap.runtime.results import Report
from petsc_overlap.runtime.vectors import Array

ROUNDING = 1e-10  # a smaller relative error means that nothing fluctuates
LEAST_INDEPENDENT = 25  # fields, so that a chain has 50 autocorrelation times
LEAST_FREEDOM = 4  # that of five independent fields
SHORT_CHAIN = (
    f"the chain has fewer than {LEAST_INDEPENDENT} independent fields, so the error may be too "
    "small"
)
NO_ERROR = "nothing varies from field to field, so there is no error"
TOO_FEW = "with fewer than five fields there is no error"


def linearised(value: float, gradient: Sequence[float] | Array, inputs: Sequence[Obs]) -> Obs:
    """The function of `inputs` that has this value and this gradient."""
    centre, slopes = np.array([each.value for each in inputs]), np.array(gradient, float)
    return with_error(
        pyerrors().derived_observable(
            lambda x, **_: value + slopes @ (x - centre), list(inputs), man_grad=slopes
        )
    )


def fluctuates(mean: Obs) -> bool:
    return bool(mean.dvalue > ROUNDING * abs(mean.value))


def covering_error(mean: Obs) -> float:
    """An error that is itself an estimate covers too rarely. Student's factor restores the 95 %."""
    from scipy.special import ndtr, stdtrit

    if not mean.ddvalue > 0:
        return float(mean.dvalue)
    freedom = max((mean.dvalue / mean.ddvalue) ** 2 / 2, LEAST_FREEDOM)
    return float(mean.dvalue * stdtrit(freedom, ndtr(2)) / 2)


def autocorrelation_time(mean: Obs) -> float:
    return float(max(mean.e_tauint.values()))


def independent_fields(mean: Obs) -> float:
    return mean.N / (2 * autocorrelation_time(mean))


@dataclass
class Estimate:
    """A quantity in lattice units, of that mass `dimension`. `fit` is the report of its fit."""

    mean: Obs
    dimension: int = 0
    doubts: list[str] = field(default_factory=list)
    fit: Report | None = None

    def __post_init__(self) -> None:
        with_error(self.mean)

    @property
    def error(self) -> float | None:
        return covering_error(self.mean) if fluctuates(self.mean) else None

    @property
    def range(self) -> tuple[float, float]:
        """That of its fit, or else an empty one."""
        return self.fit["range"] if self.fit else (0, -1)


@dataclass
class Findings:
    """What belongs together, such as all of one quark mass. `data` are the samples behind it."""

    measurement: Measurement
    labels: Report = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)

    def doubts(self, name: str) -> list[str]:
        estimate = self.estimates[name]
        if not self.measurement.has_errors:
            own = [TOO_FEW]
        elif estimate.error is None:
            own = [NO_ERROR]
        else:
            own = [SHORT_CHAIN] * int(independent_fields(estimate.mean) < LEAST_INDEPENDENT)
        return list(dict.fromkeys([*estimate.doubts, *own]))

    def observables(self) -> dict[str, Any]:
        """The estimates as Obs, and the data as Obs or Corr."""
        if not self.measurement.has_errors:
            return {}
        mean, corr = self.measurement.mean, pyerrors().Corr
        data = {
            name: mean(samples) if samples.ndim == 1 else corr(list(map(mean, samples.T)))
            for name, samples in self.data.items()
        }
        return data | {name: estimate.mean for name, estimate in self.estimates.items()}
