"""What the tests of stochastic estimates share."""

import model
import numpy as np
from scipy import stats

from petsc_overlap.observables.noise import Noise


def pieces_of(lattice, count, seed, dilution="chirality", probing=0):
    """The product's noise, as [vector, piece, size]."""
    noise = Noise(lattice, count, seed, dilution, probing)
    return np.array([noise.rows(vector, range(noise.pieces)) for vector in range(count)])


def flat(mass, volume, ending=""):
    """A report's loops in the order of the model's, and then Tr S^2."""
    loops = np.array([mass["loops" + ending][name] for name in model.SIXTEEN], float)
    square = mass["chi_delta" + ending] * volume
    return np.append(loops, square) if ending else np.append(loops @ [1, 1j], -square)


def assert_calibrated(estimates, errors, exact):
    """Over the seeds of the first axis: no bias, and errors as large as the scatter."""
    deviations, seeds = np.abs(np.array(estimates) - exact), len(estimates)
    claimed = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (np.abs(np.mean(estimates, axis=0) - exact) < 4.5 * claimed / seeds**0.5).all()
    ratios = np.sqrt(np.mean(deviations**2, axis=0)) / claimed
    assert np.abs(np.log(ratios)).max() < 4.5 / seeds**0.5
    assert abs(np.log(ratios).mean()) < 2 / seeds**0.5


def assert_covers(estimates, errors, exact, vectors):
    """No more pulls lie far out than Student's distribution has there.

    The entries of one seed may be correlated, so only the seeds count as independent trials.
    """
    deviations, seeds = np.abs(np.array(estimates) - exact), len(estimates)
    for rate in 0.32, 0.05, 0.01:
        beyond = deviations > stats.t.isf(rate / 2, vectors - 1) * np.array(errors) + 1e-9
        assert beyond.mean() * seeds <= stats.binom.isf(1e-3, seeds, rate)
