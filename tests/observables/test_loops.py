import h5py
import model
import numpy as np
import pytest
from estimates import assert_calibrated, flat, pieces_of

import petsc_overlap as po
from petsc_overlap.observables import loop_samples, traces
from petsc_overlap.observables.noise import Noise

MUS, VOLUME = (0.15, 0.4), 48


@pytest.fixture(scope="module")
def stored(instanton, tmp_path_factory):
    path = tmp_path_factory.mktemp("loops") / "loops.h5"
    return path, po.quark_loops(instanton.sign, MUS, noise=3, modes=instanton.modes, file=path)


def test_the_identities_of_the_propagator(instanton):
    """On the product's own S, with the twelve sources at one site."""
    mus, index = (0.3, 0.5), instanton.index
    propagator = po.solve_propagator(instanton.sign, mus)
    b, (s, other) = np.eye(12 * VOLUME)[:, :12], map(instanton.overlap.subtracted, mus)
    x, y = ((propagator.array(mu).reshape(-1, 12) - b) / (1 - mu) for mu in mus)
    g5, (mu, nu) = model.times_gamma5, mus
    np.testing.assert_allclose(x + model.dagger(s) @ b, 2 * mu * model.dagger(s) @ x, atol=1e-6)
    np.testing.assert_allclose(g5(x) + s @ g5(b), 2 * mu * s @ g5(x), atol=1e-6)
    np.testing.assert_allclose(x - y, (nu - mu) * s @ y, atol=1e-6)
    assert np.trace(x[:12]) == pytest.approx(mu * propagator.masses[0].pion.sum())
    squares = instanton.moduli**2 / 4
    n = nu**2 + (1 - nu**2) * squares
    exact = model.exact_loops(other, instanton.dims)
    assert exact[:4].sum() == pytest.approx(np.sum(nu * (1 - squares) / n))
    assert exact[-1] == pytest.approx(
        np.sum((nu**2 * (1 - squares) - squares) * (1 - squares) / n**2)
    )
    assert nu * exact[4:8].sum() == pytest.approx(index)


def test_the_loops_equal_the_dense_estimator(instanton, stored):
    result, low = stored[1], instanton.overlap.low_projector(4)
    noise = pieces_of(instanton.gauge.lattice, 3, 1)
    assert result.converged and result.index == instanton.index
    for mass in result.report()["masses"]:
        s, mu = instanton.overlap.subtracted(mass["mu"]), mass["mu"]
        samples = model.loop_estimates(s, low, noise, mu, instanton.dims)
        error = samples.std(axis=0, ddof=1) / 3**0.5
        assert (np.abs(flat(mass, VOLUME) - samples.mean(axis=0)) < 3e-3 * error.max()).all()
        np.testing.assert_allclose(flat(mass, VOLUME, "_error"), error, atol=3e-3 * error.max())
        assert mass["condensate"] == pytest.approx(flat(mass, VOLUME)[:4].sum() / VOLUME)
        assert mass["chi_pi"] == pytest.approx(mass["condensate"] / mu)
        share, zero = mass["zero_mode_share"], instanton.overlap.low_projector(2)
        exact = model.exact_loops(zero @ s, instanton.dims)
        np.testing.assert_allclose(flat(share, VOLUME), exact, atol=1e-5)
        assert share["condensate"] == pytest.approx(2 / (mu * VOLUME))


def test_the_estimator_is_unbiased_with_poor_modes_and_poor_solves(instanton):
    """Over many seeds, with dense solves."""
    lattice, s, basis = (
        instanton.gauge.lattice,
        instanton.overlap.subtracted(0.2),
        instanton.modes._basis,
    )
    poor = type(basis)(**vars(basis.lowest(4)) | {"vectors": basis.vectors + 0.003})
    low, runs = traces.low_mean(lattice, [0.2], poor), []
    for seed in range(50):
        noise, sums = Noise(lattice, 3, seed), np.zeros((3, 2, 1, 4, traces.ENTRIES), complex)
        for vector, pieces in noise.batches(1):
            b, chirality = noise.rows(vector, pieces)[0], noise.chirality(pieces[0])
            image = (s @ b)[None]
            cheap, full = (
                traces.estimate(lattice, [0.2], b, chirality, f * image) for f in (0.7, 1)
            )
            sums[vector, 0] += (
                cheap + low / 2 - traces.low_estimate(lattice, [0.2], b, chirality, poor)
            )
            sums[vector, 1] += (full - cheap) * loop_samples.is_corrected(vector)
        found = traces.quantities(loop_samples.corrected_samples(sums)[:, 0], 0.2, VOLUME)
        samples = np.hstack([*map(found.get, model.SIXTEEN), -VOLUME * found["chi_delta"][:, None]])
        runs.append(noise.mean_and_error(samples))
    assert_calibrated(*zip(*runs, strict=True), model.exact_loops(s, instanton.dims))


@pytest.mark.exhaustive
@pytest.mark.parametrize("keywords", [{"modes": 0}, {"cheap_rtol": 0.2, "probing": 1}])
def test_over_many_seeds_it_is_unbiased_and_its_error_is_right(instanton, keywords):
    keywords = {"modes": instanton.modes, "noise": 4} | keywords
    runs = [po.quark_loops(instanton.sign, 0.2, seed=seed, **keywords) for seed in range(40)]
    found = [[flat(r.masses[0].report(), VOLUME, end) for r in runs] for end in ("", "_error")]
    assert_calibrated(*found, model.exact_loops(instanton.overlap.subtracted(0.2), instanton.dims))


@pytest.mark.exhaustive
def test_full_dilution_and_probing_are_exact(instanton):
    exact = {"dilution": "spin_colour", "probing": 5, "noise": 1}
    mass = po.quark_loops(instanton.sign, 0.3, **exact).masses[0].report()
    expected = model.exact_loops(instanton.overlap.subtracted(0.3), instanton.dims)
    np.testing.assert_allclose(flat(mass, VOLUME), expected, atol=1e-5)
    assert not flat(mass, VOLUME, "_error").any()


def test_a_killed_run_resumes_and_is_extended(instanton, stored, tmp_path, monkeypatch):
    def run(noise):
        return po.quark_loops(instanton.sign, MUS, noise=noise, modes=instanton.modes, file=path)

    def dying(self, vector, pieces):
        if (vector, pieces.start) == (1, 1):
            raise KeyboardInterrupt
        return estimates(self, vector, pieces)

    path, estimates = tmp_path / "loops.h5", loop_samples.LoopSampler._estimates
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop_samples, "SAVE_SECONDS", 0)
        patch.setattr(loop_samples.ColumnSolver, "block_width", lambda *_: 1)
        patch.setattr(loop_samples.LoopSampler, "_estimates", dying)
        run(2)
    resumed, fewer = run(3), run(2)
    assert (resumed.resumed_vectors, fewer.resumed_vectors, fewer.wilson_applications) == (1, 2, 0)
    assert (fewer.noise_vectors, fewer.index) == (2, instanton.index)
    for ours, whole in zip(resumed.masses, stored[1].masses, strict=True):
        assert ours.chi_delta == pytest.approx(whole.chi_delta, abs=3e-3 * whole.chi_delta_error)


def test_a_file_of_other_loops_or_a_damaged_one_is_left_alone(instanton, stored, tmp_path):
    path, before = tmp_path / "loops.h5", stored[0].read_bytes()
    path.write_bytes(before)
    for name, value in ("seed", 2), ("probing", 1), ("modes", 0), ("cheap_rtol", 0):
        with pytest.raises(po.InputError, match="holds loops for another"):
            po.quark_loops(instanton.sign, MUS, file=path, **{name: value})
    assert path.read_bytes() == before
    with h5py.File(path, "r+") as file:
        file["sums"][0, 0, 0, 0, 0] += 1
    with pytest.raises(po.InputError, match="checksum"):
        po.quark_loops(instanton.sign, MUS, file=path)


def test_a_missed_tolerance_is_no_success(command, small_options):
    line = ["-overlap_modes", 0, "-ksp_max_it", 1, "-plot_file", "loops.svg"]
    run = command("loops", *small_options, *line, status=1)
    assert "NOT CONVERGED" in run.out and run.report["noise_vectors"] == 0
    assert run.report["masses"][0]["condensate"] is None
