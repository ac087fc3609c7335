"""The record of a Markov chain, and its statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

WINDOW_PER_TIME = 6  # Madras and Sokal's: sum the autocorrelations up to so many times their sum
LEAST_TIMES = 50  # of the autocorrelation time, in a chain that is long enough to show it
LARGEST_EXPONENT = 300


@dataclass(frozen=True)
class Trajectory(Result):
    """One trajectory of a Markov chain, as `HMC.run` yields it.

    Attributes
    ----------
    number : int
        Its place in the chain, from 1.
    accepted : bool
        Whether the chain has moved to its end.
    delta_h : float
        The change of the Hamiltonian along it.
    delta_h_error : float
        A bound on the error that the solves leave in `delta_h`.
    plaquette : float
        The mean plaquette of the chain's field afterwards.
    index : int or None
        The index of that field; None if the chain has no kernel, or if no action needs the index
        and it is undetermined.
    lowest_q : float or None
        About the least modulus of an eigenvalue of Q on that field, or None without a kernel.
    steps : int
        The number of steps of the outer integrator.
    length : float
        The time of the molecular dynamics.
    seconds : float
        The wall-clock time, without any check of the reversibility.
    forces : dict of str to dict
        For each action: the number of its "evaluations", their mean "seconds", and the "rms" and
        the "largest" norm of the force on a link.
    reversal : dict of str to float or None
        If the trajectory was also run backward: the root mean square by which an entry of the
        "links" missed its start, and the "delta_h" of both ways together.
    """

    number: int
    accepted: bool
    delta_h: float
    delta_h_error: float
    plaquette: float
    index: int | None
    lowest_q: float | None
    steps: int
    length: float
    seconds: float
    forces: dict[str, dict[str, float]]
    reversal: dict[str, float] | None


@dataclass(frozen=True)
class Chain(Result):
    """The history of a Markov chain, as `HMC.history` returns it.

    The arrays cover the whole chain. The statistics leave out the thermalisation, and are NaN where
    there are too few trajectories.

    Attributes
    ----------
    plaquette, delta_h, delta_h_error, accepted, steps, seconds : numpy.ndarray
        Those attributes of each `Trajectory`.
    index, lowest_q : numpy.ndarray
        The same, with NaN for None.
    acceptance : float
        The share of the trajectories that were accepted.
    mean_exp_minus_delta_h, mean_exp_minus_delta_h_error : float
        The mean of exp(-delta H), which is 1 for an exact chain, and its standard error.
    mean_plaquette, mean_plaquette_error : float
        The mean of the plaquette, and its error with the autocorrelation.
    autocorrelation_times : dict of str to float
        The integrated time of "plaquette", "index" and "lowest_q", in trajectories. It is 0.5 for
        independent fields, and NaN for a quantity that never changes.
    is_long_enough : bool
        Whether the chain has fifty times the plaquette's autocorrelation time. If it has not, that
        time and the plaquette's error may be too low.
    forces : dict of str to dict
        The entries of `Trajectory.forces`, as means over the trajectories; "largest" is a maximum.
    quark_force_seconds : float or None
        The mean time of all overlap forces on one field, with their set-up; None if there are none.
    reversal : dict of str to float or None
        The largest entries of `Trajectory.reversal`, or None if there was no check.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    plaquette: Array
    delta_h: Array
    delta_h_error: Array
    accepted: Array
    steps: Array
    seconds: Array
    index: Array
    lowest_q: Array
    acceptance: float
    mean_exp_minus_delta_h: float
    mean_exp_minus_delta_h_error: float
    mean_plaquette: float
    mean_plaquette_error: float
    autocorrelation_times: dict[str, float]
    is_long_enough: bool
    forces: dict[str, dict[str, float]]
    quark_force_seconds: float | None
    reversal: dict[str, float] | None
    settings: dict[str, Any]


def autocorrelation_time(series: Array) -> float:
    """The integrated time, at least that of independent numbers."""
    if len(series) < 2 or not np.ptp(series) > 0:
        return math.nan
    spectrum = np.fft.rfft(series - series.mean(), 2 * len(series))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(series) // 2 + 1]
    sums = np.cumsum(covariances / covariances[0]) - 0.5
    ends = np.flatnonzero(np.arange(len(sums)) >= WINDOW_PER_TIME * sums)
    window = ends[0] if len(ends) else sums.argmax()
    # Subtracting the sample's own mean lowers each covariance by the variance of that mean.
    return max(float(sums[window]) * (1 + (2 * window + 1) / len(series)), 0.5)


def mean_and_error(series: Array) -> tuple[float, float]:
    if len(series) < 2:
        return (float(series[0]) if len(series) else math.nan), math.nan
    variance = series.var(ddof=1) * 2 * autocorrelation_time(series) / len(series)
    return float(series.mean()), math.sqrt(variance)


def summarised(
    trajectories: Sequence[Trajectory],
    skipped: int,
    quarks: Sequence[str],
    settings: dict[str, Any],
) -> Chain:
    """`quarks` are the names of the overlap forces."""

    def column(name: str) -> Array:
        return np.array([math.nan if t[name] is None else t[name] for t in trajectories])

    names = "plaquette", "delta_h", "delta_h_error", "accepted", "steps", "seconds"
    arrays: dict[str, Any] = {name: column(name) for name in (*names, "index", "lowest_q")}
    late = {name: values[skipped:].astype(float) for name, values in arrays.items()}
    times = {name: autocorrelation_time(late[name]) for name in ("plaquette", "index", "lowest_q")}
    weights = mean_and_error(np.exp(np.minimum(-late["delta_h"], LARGEST_EXPONENT)))
    plaquette, forces = mean_and_error(late["plaquette"]), {}
    for name in trajectories[-1].forces if trajectories else ():
        each = [t.forces[name] for t in trajectories[skipped:] or trajectories if name in t.forces]
        forces[name] = {key: float(np.mean([own[key] for own in each])) for key in each[0]}
        forces[name]["largest"] = max(own["largest"] for own in each)
    checks = [t.reversal for t in trajectories if t.reversal]
    return Chain(
        **arrays,
        acceptance=mean_and_error(late["accepted"])[0],
        mean_exp_minus_delta_h=weights[0],
        mean_exp_minus_delta_h_error=weights[1],
        mean_plaquette=plaquette[0],
        mean_plaquette_error=plaquette[1],
        autocorrelation_times=times,
        is_long_enough=len(late["plaquette"]) >= LEAST_TIMES * times["plaquette"],
        forces=forces,
        quark_force_seconds=sum(forces[n]["seconds"] for n in quarks if n in forces) or None,
        reversal={key: max(abs(c[key]) for c in checks) for key in checks[0]} if checks else None,
        settings=settings,
    )
