import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import model
import numpy as np
import pytest
from estimates import assert_calibrated, assert_covers, flat, pieces_of

import petsc_overlap as po
from petsc_overlap.formats.stored.loops import LoopSums
from petsc_overlap.observables import loop_samples, traces
from petsc_overlap.observables.noise import Noise

MUS, VOLUME = (0.15, 0.4), 48
RELEASED_CONDENSATE = (1.1069813487697395, 0.09176502029769372)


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
    noise = pieces_of(instanton.gauge.lattice, 3, result["noise_seed"])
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


class DenseColumns:
    """Solves densely. A cheap solve errs by `miss(n)`, after n full ones, as if it had learnt."""

    failure = None

    def __init__(self, inverse, miss):
        self.inverse, self.miss, self.full = inverse, miss, 0

    def improve(self, rows, columns, targets):
        is_cheap = targets.min() > 1e-8
        self.full += not is_cheap
        for b, column in zip(rows, columns, strict=True):
            column.spinors[0] = (1 - is_cheap * self.miss(self.full)) * (self.inverse @ b)
            column.bounds[0] = targets.min()


def dense_run(instanton, inverse, modes, miss, vectors, seed):
    """The mean and the error of the product's sampler, and its number of full solves."""
    lattice, method = instanton.gauge.lattice, SimpleNamespace(rtol=1e-8, atol=0, explicit_ksp=0)
    solver = SimpleNamespace(sign=instanton.sign.getPythonContext(), method=method, basis=modes)
    noise, state = Noise(lattice, vectors, seed), LoopSums.none(seed, 1, 4, traces.ENTRIES)
    sampler = loop_samples.LoopSampler(solver, [0.2], noise, 0.1, state)
    sampler.columns, low = DenseColumns(inverse, miss), traces.low_mean(lattice, [0.2], modes)
    state.prepare(vectors, 2, True)
    for vector, pieces in noise.batches(1):
        state.sums[vector] += sampler._estimates(vector, pieces)
        state.sums[vector, 0] += low / 2
        state.pieces += 1
    found = traces.quantities(loop_samples.samples_of(state, noise)[:, 0], 0.2, VOLUME)
    samples = np.hstack([*map(found.get, model.SIXTEEN), -VOLUME * found["chi_delta"][:, None]])
    return *noise.mean_and_error(samples), sampler.columns.full


@pytest.mark.parametrize("seeds", [16, pytest.param(200, marks=pytest.mark.exhaustive)])
def test_it_is_unbiased_with_poor_modes_and_solves_that_learn(instanton, seeds):
    s, basis = instanton.overlap.subtracted(0.2), instanton.modes._basis
    poor = type(basis)(**vars(basis.lowest(4)) | {"vectors": basis.vectors + 0.003})
    inverse = 0.8 * s + instanton.overlap.one
    runs = [
        dense_run(instanton, inverse, poor, lambda n: 0.3 / (1 + n), 5, k) for k in range(seeds)
    ]
    *found, _ = zip(*runs, strict=True)
    assert_calibrated(*found, exact := model.exact_loops(s, instanton.dims))
    assert_covers(*found, exact, 5)


@pytest.mark.exhaustive
def test_it_is_unbiased_even_if_the_first_corrections_mislead(instanton):
    """The solves are good while they are measured, so few of the poor ones are corrected."""
    s, modes = instanton.overlap.subtracted(0.2), instanton.modes._basis
    inverse = 0.8 * s + instanton.overlap.one
    runs = [
        dense_run(instanton, inverse, modes, lambda n: 0.3 if n >= 4 else 1e-6, 8, seed)
        for seed in range(300)
    ]
    means, _, full = map(np.array, zip(*runs, strict=True))
    assert np.median(full) < 6
    deviations = means - model.exact_loops(s, instanton.dims)
    assert (np.abs(deviations.mean(axis=0)) < 4 * deviations.std(axis=0) / 300**0.5).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "mu, keywords",
    [
        (0.2, {"modes": 0}),
        (0.2, {"cheap_rtol": 0.2, "probing": 1}),
        (1e-3, {"modes": 0, "cheap_rtol": 0.3, "options": {"overlap_recycle": 24}}),
        (1e-3, {}),
    ],
)
def test_over_many_seeds_it_is_unbiased_and_its_error_is_right(instanton, mu, keywords):
    keywords = {"modes": instanton.modes, "noise": 4} | keywords
    runs = [po.quark_loops(instanton.sign, mu, seed=seed, **keywords) for seed in range(40)]
    found = [[flat(r.masses[0].report(), VOLUME, end) for r in runs] for end in ("", "_error")]
    exact = model.exact_loops(instanton.overlap.subtracted(mu), instanton.dims)
    assert_calibrated(*found, exact)
    assert_covers(*found, exact, 4)


def test_the_cheap_solves_follow_the_mass(instanton, stored):
    cheap, full = (
        po.quark_loops(
            instanton.sign, 1e-3, noise=3, seed=1, modes=instanton.modes, cheap_rtol=rtol
        )
        for rtol in (None, 0)
    )
    assert cheap["loops_cheap_rtol"] < 0.01 * stored[1]["loops_cheap_rtol"]
    ours, exact = cheap.masses[0], full.masses[0]
    assert abs(ours.condensate - exact.condensate) < 0.2 * exact.condensate_error
    assert ours.condensate_error == pytest.approx(exact.condensate_error, 0.2)


@pytest.mark.exhaustive
def test_full_dilution_and_probing_are_exact(instanton):
    exact = {"dilution": "spin_colour", "probing": 5, "noise": 1}
    mass = po.quark_loops(instanton.sign, 0.3, **exact).masses[0].report()
    expected = model.exact_loops(instanton.overlap.subtracted(0.3), instanton.dims)
    np.testing.assert_allclose(flat(mass, VOLUME), expected, atol=1e-5)
    assert not flat(mass, VOLUME, "_error").any()


def kill_within_a_vector(monkeypatch, run):
    """After the first piece of the second vector."""

    def dying(self, vector, pieces):
        if (vector, pieces.start) == (1, 1):
            raise KeyboardInterrupt
        return estimates(self, vector, pieces)

    estimates = loop_samples.LoopSampler._estimates
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop_samples, "SAVE_SECONDS", 0)
        patch.setattr(loop_samples.ColumnSolver, "block_width", lambda *_: 1)
        patch.setattr(loop_samples.LoopSampler, "_estimates", dying)
        run()


def test_an_unfinished_vector_goes_on_only_with_its_own_modes(instanton, tmp_path, monkeypatch):
    def run(modes, name):
        found = po.quark_loops(instanton.sign, 0.4, noise=2, modes=modes, file=tmp_path / name)
        with h5py.File(tmp_path / name) as file:
            return found.sign_applications, file["sums"][1].sum(axis=0)

    basis = instanton.modes._basis
    moved = replace(basis, vectors=basis.vectors + 1e-4)
    others = replace(instanton.modes, _basis=moved, _whole=moved)
    kill_within_a_vector(monkeypatch, lambda: run(instanton.modes, "same.h5"))
    shutil.copy(tmp_path / "same.h5", tmp_path / "other.h5")
    (less, _), (more, resumed) = run(instanton.modes, "same.h5"), run(others, "other.h5")
    assert less < 0.7 * more
    np.testing.assert_allclose(resumed, run(others, "afresh.h5")[1], atol=1e-5)


def test_a_file_of_version_1_keeps_its_noise_and_its_numbers(tmp_path):
    """Release c335397 wrote these with its default seed, and reported these numbers."""
    shutil.copytree(Path(__file__).with_name("loops_version_1"), tmp_path, dirs_exist_ok=True)
    sign = po.sign_mat(po.wilson_mat(po.GaugeField(po.Lattice((2, 2, 2, 2))), bc="antiperiodic"))

    def run(name, noise, **how):
        return po.quark_loops(sign, 0.3, noise=noise, modes=0, file=name and tmp_path / name, **how)

    found = run("killed.h5", 3)
    assert (found["noise_seed"], found.resumed_vectors, found.wilson_applications) == (1, 3, 0)
    numbers = found.masses[0].condensate, found.masses[0].condensate_error
    assert numbers == pytest.approx(RELEASED_CONDENSATE, 1e-6)
    extended, full = run("killed.h5", 5).masses[0], run(None, 5, seed=1, cheap_rtol=0).masses[0]
    assert abs(extended.condensate - full.condensate) < 0.01 * full.condensate_error
    assert run("killed.h5", 3).masses[0].condensate == found.masses[0].condensate
    with pytest.warns(UserWarning, match="corrected too few"):
        assert run("loose.h5", 3, cheap_rtol=0.5).resumed_vectors == 3


def test_a_killed_run_resumes_and_is_extended(instanton, stored, tmp_path, monkeypatch):
    def run(noise):
        return po.quark_loops(instanton.sign, MUS, noise=noise, modes=instanton.modes, file=path)

    path = tmp_path / "loops.h5"
    kill_within_a_vector(monkeypatch, lambda: run(2))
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
