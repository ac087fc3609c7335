"""How far the residuals let each time slice of the pion be from its exact value."""

import numpy as np

from petsc_overlap.runtime.vectors import Array

LARGEST_RELATIVE_ERROR = 0.01  # a time slice whose error bound exceeds this share is flagged


def pion_error(pion: Array, mu: float, spinor_errors: Array) -> Array:
    """From bounds on the norm of the error of D_mu^-1 b on each slice, over all 12 sources."""
    errors = spinor_errors / (1 - mu)
    return errors * (2 * np.sqrt(np.abs(pion)) + errors)


def inaccurate_slices(pion: Array, error: Array) -> list[int]:
    return np.flatnonzero(~(error <= LARGEST_RELATIVE_ERROR * np.abs(pion))).tolist()


def local_errors(
    unsubtracted: Array, residuals: Array, floor: float, slice_sites: int, b_norm: float
) -> Array:
    """The error on each slice, from the residual's norm on each. Times count from the source's.

    The error is D_mu^-1 times the residual. Between slices at a distance d, the norm of D_mu^-1 is
    at most 1 / `floor`, and at most its Frobenius norm, for which the propagator itself stands in.
    That is exact for a point source on a free field, and else an estimate.
    """
    reach = np.minimum(np.sqrt(12 * slice_sites * unsubtracted) / b_norm, 1 / floor)
    reach = np.maximum(reach, np.roll(reach[::-1], 1))
    times = np.arange(len(reach))
    return reach[times[:, None] - times] @ residuals
