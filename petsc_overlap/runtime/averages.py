"""Means over a Markov chain, as the objects of pyerrors. Only this module imports that package."""

import os
from typing import Any, TypeAlias

import numpy as np

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.vectors import Array

Obs: TypeAlias = Any  # pyerrors.Obs
FEWEST_FIELDS = 5  # that pyerrors takes
LEAST_NEIGHBOURS, MOST_HOLES = 0.25, 100  # as a share of all steps, and for each field


def pyerrors() -> Any:
    try:
        import pyerrors
    except ImportError as error:
        raise InputError(
            f"the analysis needs pyerrors ({error}); install it with: "
            f"pip install pyerrors numpy=={np.__version__}"
        ) from None
    return pyerrors


def is_regular(numbers: Array) -> bool:
    """pyerrors takes the smallest step as its unit. If that is rare, it sees no autocorrelation."""
    if not len(steps := np.diff(numbers)):
        return True
    unit = steps.min()
    return np.mean(steps < 2 * unit) >= LEAST_NEIGHBOURS and steps.mean() <= MOST_HOLES * unit


def irregular(folder: str) -> str:
    return (
        f"the numbers of the configurations in {folder} are too uneven to give their distances in "
        "the chain, so they are taken as equally spaced"
    )


def chain_mean(samples: Array, numbers: Array, folder: str) -> Obs:
    """Means from one folder are of one chain, so pyerrors keeps their correlations."""
    chain, places = os.path.realpath(folder).replace("|", "_"), numbers.tolist()  # | is a replica
    if not is_regular(numbers):
        chain, places = f"{chain}, {len(numbers)} fields in order", range(1, len(numbers) + 1)
    return with_error(pyerrors().Obs([np.asarray(samples, float)], [chain], idl=[places]))


def with_error(mean: Obs) -> Obs:
    mean.gamma_method()
    return mean


def chain_means(samples: Array, numbers: Array, folder: str, key: str) -> Any:
    """An Obs, a CObs, a Corr or an array of them, by the shape and the type of `samples`."""
    pe = pyerrors()
    if samples.dtype.kind not in "biufc":
        raise InputError(f"'{key}' holds no numbers")
    if len(numbers) < FEWEST_FIELDS:
        raise InputError(f"an error needs at least {FEWEST_FIELDS} fields, not {len(numbers)}")
    if not (is_defined := np.isfinite(samples).all(axis=0)).any():
        raise InputError(f"'{key}' is undefined on some fields")
    if not is_regular(numbers):
        warn(MPI.COMM_SELF, irregular(folder))
    means = np.full(samples.shape[1:], None)
    for place in np.ndindex(means.shape):
        if is_defined[place]:
            column = samples[(slice(None), *place)]
            mean = chain_mean(column.real, numbers, folder)
            if samples.dtype.kind == "c":
                mean = pe.CObs(mean, chain_mean(column.imag, numbers, folder))
            means[place] = mean
    return pe.Corr(list(means)) if means.ndim == 1 else means[()]
