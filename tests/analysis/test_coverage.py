"""The errors cover the truth on chains with a known autocorrelation, with automatic ranges too."""

import numpy as np
import pytest
from synthetic import DIMS, EXTENT, SETTINGS, TIMES, chain, pion, quark, wobble

import petsc_overlap as po
from petsc_overlap.analysis import hadrons, scale, vacuum
from petsc_overlap.analysis.fits import Points
from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.runtime.averages import chain_mean, pyerrors

FLOW_TIMES = np.linspace(0, 0.6, 7)
TRUTH = {
    "pion_mass": 0.3,
    "pion_decay_constant": 0.09,
    "pcac_mass": 0.1,
    "nucleon_mass": 0.8,
    "condensate_gmor": (0.09 * 0.3) ** 2 / (4 * 2.8 * 0.02),
    "topological_susceptibility": (4 + 1 / 12) / np.prod(DIMS),  # rounding adds 1 / 12
    "t0": 0.4,
}


def deviations(seed, count, tau, excited, holes):
    """For each quantity: its pull, and whether it is doubted."""
    rng = np.random.default_rng(seed)
    pions = pion(0.02, 0.3, 0.09, excited) * wobble(rng, count, tau, 0.1)
    wards = 0.1 * (1 + excited * np.exp(-0.7 * np.minimum(TIMES, EXTENT - TIMES)))
    wards = wards * wobble(rng, count, tau, 0.1)
    noise = (wobble(rng, count, tau, 0.05) - 1) * np.exp(0.2 * TIMES)
    nucleons = np.exp(-0.8 * TIMES) * (1 + excited * np.exp(-0.7 * TIMES) + noise)
    index, energy = np.round(2 * chain(rng, count, tau)), 1 + 0.1 * chain(rng, count, tau)
    kept = np.flatnonzero(rng.random(count) >= holes)
    reports = [
        SETTINGS
        | {
            "lattice_phases": [0, 0, 0, 0.5],  # so that only the forward nucleon is used
            "masses": [quark(0.02, pions[i], wards[i], nucleon={"positive": nucleons[i]})],
            "index": index[i],
            "flow": {"time": FLOW_TIMES, "energy": np.full(7, 0.3 / 0.16 * energy[i])},
        }
        for i in kept
    ]
    measured = Measurement(po.Ensemble(kept + 1, ("all",), {}, "chain", {"all": reports}))
    (masses,) = hadrons.of_each_mass(measured, hadrons.Ranges())
    return {
        name: (
            (estimate.mean.value - TRUTH[name]) / estimate.error,
            bool(found.doubts(name)),
        )
        for found in (masses, vacuum.susceptibility(measured), scale.flow_scale(measured, 1))
        for name, estimate in found.estimates.items()
        if name in TRUTH
    }


def sample(seeds, *arguments):
    runs = [deviations(seed, *arguments) for seed in range(seeds)]
    return np.array([[run[name] for run in runs] for name in TRUTH]).transpose(2, 0, 1)


def test_a_quick_sample():
    pulls = sample(12, 400, 3, 1, 0)[0]  # without the autocorrelation, their spread would be 2.4
    assert 0.75 < np.sqrt(np.mean(pulls**2)) < 1.3


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("count", "tau", "excited", "holes"),
    [(100, 0.5, 1, 0), (500, 4, 1, 0), (500, 4, 0, 0), (300, 2, 3, 0.2)],
)
def test_each_error_covers(count, tau, excited, holes):
    pulls, _ = sample(150, count, tau, excited, holes)
    one, two = (np.mean(np.abs(pulls) < width, axis=1) for width in (1, 2))
    print(one.round(2), two.round(2))
    # 68 % and 95 %, within three times the scatter of 150 trials.
    assert (np.abs(one - 0.68) < 0.12).all() and (two > 0.89).all()


@pytest.mark.parametrize("seeds", [2, pytest.param(60, marks=pytest.mark.exhaustive)])
def test_a_short_chain_is_doubted(seeds):
    assert sample(seeds, 40, 8, 1, 0)[1].mean() > 0.9


@pytest.mark.parametrize("degree", [0, 1])
def test_a_fit_is_that_of_pyerrors(degree):
    samples = wobble(np.random.default_rng(1), 200, 2, 0.1)[:, :6] * np.linspace(1, 1.02, 6)
    means = [chain_mean(column, np.arange(200), "chain") for column in samples.T]
    ours = Points(dict(enumerate(means))).fit(np.arange(6), 0, degree=degree)
    model = (lambda a, x: a[0] + a[1] * x) if degree else (lambda a, x: a[0] + 0 * x)
    times = [mean.e_tauint[mean.names[0]] for mean in means]
    for mean in means:
        mean.gamma_method(S=0)
    theirs = pyerrors().fits.least_squares(
        np.arange(6.0), means, model, silent=True, expected_chisquare=True
    )
    theirs.gamma_method()
    assert (ours.mean.value, ours.mean.dvalue) == pytest.approx((theirs[0].value, theirs[0].dvalue))
    shrink = 2 * np.median(times)
    assert ours.fit["chi_squared"] == pytest.approx(theirs.chisquare / shrink, 1e-3)
    ratio = ours.fit["chi_squared"] / ours.fit["expected_chi_squared"]
    assert ratio == pytest.approx(theirs.chisquare_by_expected_chisquare / shrink, 1e-3)
