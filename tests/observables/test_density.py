import itertools

import model
import numpy as np
import pytest
from estimates import assert_calibrated, assert_covers, pieces_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import petsc_overlap as po
from petsc_overlap.kernel_spectrum.lanczos import gauss_rule, lanczos_of
from petsc_overlap.observables import density
from petsc_overlap.runtime.ranks import as_comm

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
    found = po.mode_number(
        instanton.sign, levels, noise=2, seed=1, modes=instanton.modes, resolution=0.05
    )
    exact = (instanton.moduli < np.array(levels)[:, None]).sum(axis=1)
    assert found.mode_number[:3] == pytest.approx(exact[:3], abs=1e-3)
    assert found.mode_number_error[:2].tolist() == [0, 0]
    rest = instanton.vectors[:, exact[2] : exact[3]].conj()
    weights = np.abs(pieces_of(instanton.gauge.lattice, 2, 1).sum(axis=1) @ rest) ** 2
    assert found.mode_number[3] == pytest.approx(exact[2] + weights.sum() / 2, abs=1)


def test_a_fine_grid_holds_the_smoothed_nodes():
    rng, width = np.random.default_rng(0), 1e-3
    angles, weights = np.append([0, np.pi], rng.uniform(0, np.pi, 30)), rng.uniform(size=32)
    grid = (np.arange(6284) + 0.5) * np.pi / 6284
    mirrored = np.array([grid, -grid, 2 * np.pi - grid])[..., None]
    expected = stats.norm.pdf(mirrored, angles, width).sum(axis=0) @ weights
    found = density._density((angles, weights, None), grid, width)
    np.testing.assert_allclose(found, expected, atol=1e-9)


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
    found = [r.mode_number for r in runs], [r.mode_number_error for r in runs]
    assert_calibrated(*found, exact)
    assert_covers(*found, exact, 3)


@pytest.mark.exhaustive
def test_the_grid_resolves_the_finest_resolution(instanton):
    """Also where Lanczos is stopped by the size of the space, and has met each mode many times."""
    found = po.mode_number(
        instanton.sign, 0.01, noise=2, seed=1, modes=instanton.modes, resolution=5e-4
    )
    angles, weights = 2 * np.arcsin(found.moduli / 2), found.density * np.gradient(found.moduli)
    assert np.diff(angles).max() <= 2.5e-4
    edge = instanton.moduli[5:7].mean()
    assert 48 * weights[found.moduli < edge].sum() == pytest.approx(6, abs=1e-3)


@given(st.integers(1, 40), st.integers(1, 400), st.integers(0, 99))
def test_the_gauss_rule_is_that_of_dense_eigenvectors(size, steps, seed):
    """Far beyond `size` steps the nodes have many copies, which differ only by rounding."""
    rng = np.random.default_rng(seed)
    values, v = np.append(0, rng.uniform(size=size)), rng.normal(size=size + 1)
    recurrence = lanczos_of(as_comm(), values.__mul__, v / np.linalg.norm(v))
    alphas, betas = map(list, zip(*itertools.islice(recurrence, steps), strict=True))
    nodes, weights, residuals = gauss_rule(alphas, betas)
    exact, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
    np.testing.assert_allclose(nodes, exact, atol=1e-11)
    waves = np.cos(np.outer(exact, [0, 1, 7, 50]))
    np.testing.assert_allclose(weights @ waves, vectors[0] ** 2 @ waves, atol=1e-9)
    expected = vectors[0] ** 2 @ np.abs(betas[-1] * vectors[-1])
    assert weights @ residuals == pytest.approx(expected, abs=1e-7)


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
