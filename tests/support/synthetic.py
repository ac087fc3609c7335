"""Made-up ensembles, whose answers and autocorrelation are known."""

import json
import warnings

import numpy as np
from scipy.signal import lfilter

import petsc_overlap as po
from petsc_overlap.formats.stored import ensemble as stored

M0, EXTENT = 1.4, 32
DIMS = [4, 6, 8, EXTENT]
SETTINGS = {
    "lattice_dims": DIMS,
    "wilson_mass": -M0,
    "lattice_phases": [0, 0, 0, 1],
    "source_type": "point",
}
TIMES = np.arange(EXTENT)


def chain(rng, count, tau, *shape):
    """Gaussian noise of variance 1 and that integrated autocorrelation time."""
    kept = (2 * tau - 1) / (2 * tau + 1)
    draws = rng.normal(size=(count, *shape))
    draws[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], draws, axis=0)


def wobble(rng, count, tau, size):
    """Factors about 1, which like those of a correlator are alike on neighbouring slices."""
    shared = np.exp(-np.abs(TIMES[:, None] - TIMES) / 4)
    return 1 + size * chain(rng, count, tau, EXTENT) @ np.linalg.cholesky(shared).T


def cosh(mass):
    return np.exp(-mass * TIMES) + np.exp(-mass * (EXTENT - TIMES))


def pion(mu, mass, decay, excited=0):
    """From 2 m <0|P|pi> = f M^2, for quarks whose propagator is S / (2 M0)."""
    overlap = decay * mass**2 / (2 * 2 * M0 * mu)
    return (2 * M0 * overlap) ** 2 / (2 * mass) * (cosh(mass) + excited * cosh(mass + 0.7))


def quark(mu, correlator, pcac=0.1, **more):
    ward = np.broadcast_to(pcac, EXTENT)
    return {"mu": mu, "pion": correlator, "ward_identity_mass": ward} | more


def store(folder, name, reports, numbers=None):
    """Straight into the folder's files, since the real writer waits for the disk."""
    head = {"kind": stored.KIND, "format_version": stored.VERSION}
    for part in name, stored.FIELDS:
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / name / stored.OPTIONS).write_text(json.dumps(head | {"options": {}}))
    for number, report in zip(numbers or range(1, len(reports) + 1), reports, strict=True):
        member = {"file": "", "gauge_fingerprint": f"f{number}", "lattice_dims": DIMS}
        (folder / stored.FIELDS / f"{number}.json").write_text(json.dumps(head | member))
        (folder / name / f"f{number}.json").write_text(stored._text(head | {"report": report}))
    return folder


def analysed(*arguments, **choices):
    """Its `warnings` say the same."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        return po.analyse(*arguments, **choices)
