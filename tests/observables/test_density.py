import model
import numpy as np
import pytest
from estimates import assert_calibrated, pieces_of

import petsc_overlap as po

THRESHOLDS = np.array([0.2, 1.0, 1.5, 1.8])


def counts_in(field, noise):
    """What each noise vector holds of the eigenvectors below each threshold."""
    return np.abs(noise @ field.vectors.conj()) ** 2 @ (field.moduli[:, None] < THRESHOLDS)


def test_the_quadrature_errs_far_less_than_the_noise(instanton):
    found = po.mode_number(instanton.sign, THRESHOLDS, noise=2, seed=3)
    counts = counts_in(instanton, pieces_of(instanton.gauge.lattice, 2, 3).sum(axis=1))
    noise = np.sqrt(counts.mean(axis=0))
    assert (np.abs(found.mode_number - counts.mean(axis=0)) < 0.25 * noise).all()
    assert (np.abs(found.mode_number_error - counts.std(axis=0)) < 0.25 * noise).all()
    angles = 2 * np.arcsin(found.moduli / 2)
    step, radius = angles[1] - angles[0], 4 - 1 / (2 * 0.235)
    assert step * found.density @ np.cos(angles / 2) == pytest.approx(12)
    x = found.moduli**2 / 4
    assert found.stereographic_eigenvalues == pytest.approx(2 * radius * np.sqrt(x / (1 - x)))
    slope = np.gradient(found.stereographic_eigenvalues, found.moduli)[5:-50]
    assert 2 * slope * found.stereographic_density[5:-50] == pytest.approx(
        found.density[5:-50], 1e-2
    )


def test_given_modes_are_counted_exactly(instanton):
    highest = instanton.modes.moduli[-1]
    levels = [1e-4, 0.999 * highest, 1.0001 * highest, 1.2]
    found = po.mode_number(instanton.sign, levels, noise=2, modes=instanton.modes, resolution=0.05)
    exact = (instanton.moduli < np.array(levels)[:, None]).sum(axis=1)
    assert found.mode_number[:3] == pytest.approx(exact[:3], abs=1e-3)
    assert found.mode_number_error[:2].tolist() == [0, 0]
    rest = instanton.vectors[:, exact[2] : exact[3]].conj()
    weights = np.abs(pieces_of(instanton.gauge.lattice, 2, 1).sum(axis=1) @ rest) ** 2
    assert found.mode_number[3] == pytest.approx(exact[2] + weights.sum() / 2, abs=1)


def test_unit_links_give_the_closed_form():
    dims, height = (2, 2, 4, 4), 1.5
    momenta = 2 * np.pi * (model.coordinates(dims).T + np.array([0, 0, 0, 0.5])) / dims
    b = (1 - np.cos(momenta)).sum(axis=1) - height
    moduli = np.sqrt(2 + 2 * b / np.sqrt(b**2 + (np.sin(momenta) ** 2).sum(axis=1)))
    q = po.wilson_mat(po.generate_gauge(po.Lattice(dims), "unit"), 0.2, bc="antiperiodic")
    levels = np.unique(moduli.round(9))[:3]
    thresholds = np.concatenate([levels - 0.002, levels + 0.002])  # well within the resolution
    found = po.mode_number(po.sign_mat(q, deflate=0), thresholds, noise=8, resolution=0.04)
    exact = 12 * (moduli < thresholds[:, None]).sum(axis=1)
    assert (np.abs(found.mode_number - exact) <= 4 * found.mode_number_error + 1e-3).all()


def test_the_chiralities_mode_numbers_differ_by_the_index(instanton):
    """Which is why a noise vector has both."""
    chiralities = np.sum(instanton.vectors.conj() * model.times_gamma5(instanton.vectors), axis=0)
    for threshold in THRESHOLDS:
        assert chiralities[instanton.moduli < threshold].sum() == pytest.approx(instanton.index)
    assert instanton.modes.index == instanton.index


@pytest.mark.exhaustive
def test_over_many_seeds_it_is_unbiased_and_its_error_is_right(instanton):
    runs = [
        po.mode_number(instanton.sign, THRESHOLDS, noise=3, seed=seed, resolution=0.04)
        for seed in range(40)
    ]
    exact = (instanton.moduli < THRESHOLDS[:, None]).sum(axis=1)
    assert_calibrated(
        *zip(*((r.mode_number, r.mode_number_error) for r in runs), strict=True), exact
    )


@pytest.mark.parametrize(
    "line, cause",
    [
        ("density -noise_vectors 0", "-noise_vectors"),
        ("density -density_thresholds 0.5,2", "below 2"),
        ("density -overlap_modes_tol 1e-4", "needs -overlap_modes"),
        ("loops -overlap_mu 0", "above 0"),
        ("loops -index_file q.npy", "needs -index_probing"),
        ("propagator -three_point_sink_time 4", "sink time"),
        ("propagator -three_point_hadron pion", "needs -three_point_sink_time"),
    ],
)
def test_bad_options_are_refused_before_the_field_is_made(command, line, cause):
    run = command(*line.split(), status=2)
    assert cause in run.err and not run.out
