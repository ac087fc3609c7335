from contextlib import suppress
from unittest.mock import patch

import h5py
import model
import numpy as np
import pytest
from estimates import assert_calibrated, assert_covers

import petsc_overlap as po
from petsc_overlap.observables import index_density
from petsc_overlap.observables.noise import Noise


def exact_density(field):
    return (
        model.times_gamma5(field.overlap.one - field.overlap.d0)
        .diagonal()
        .real.reshape(-1, 12)
        .sum(1)
    )


def test_probing_to_the_diameter_is_exact(instanton, tmp_path):
    found = po.index_density(instanton.sign, probing=5, flow_time=0.2, file=tmp_path / "q.npy")
    np.testing.assert_allclose(found.density.ravel(), exact_density(instanton), atol=1e-9)
    assert found.index == pytest.approx(instanton.index) and found.index_error == 0
    assert found.density_map == pytest.approx(found.density.sum(axis=(1, 2)))
    charge = po.wilson_flow(instanton.gauge, 0.2, step=0.05).charge[-1]
    assert found.gluonic_index == pytest.approx(-charge) and -charge * instanton.index > 0
    fields = found.density, found.density_error, found.gluonic_density
    assert np.array_equal(np.load(tmp_path / "q.npy"), np.stack(fields, axis=4))


@pytest.mark.exhaustive
def test_over_many_seeds_it_is_unbiased_and_its_error_is_right(instanton):
    runs = [po.index_density(instanton.sign, probing=1, seed=s, flow_time=0) for s in range(40)]
    estimates = [np.append(run.density, run.index) for run in runs]
    errors = [np.append(run.density_error, run.index_error) for run in runs]
    exact = np.append(exact_density(instanton), instanton.index)
    assert_calibrated(estimates, errors, exact)
    assert_covers(estimates, errors, exact, 4)


def measured(path, killed_at=None, **how):
    """Seven vectors fill more than one entry of the checkpoint's dataset."""

    def rows(self, vector, pieces):
        if killed_at and (vector, pieces.stop) > killed_at:
            raise KeyboardInterrupt
        return real(self, vector, pieces)

    gauge, real = po.generate_gauge(po.Lattice((2, 2, 2, 4)), sweeps=1), Noise.rows
    sign = po.sign_mat(po.wilson_mat(gauge, 0.1, bc="antiperiodic"), deflate=0)
    how = {"probing": 0, "noise": 7, "flow_time": 0} | how
    with (
        patch.object(index_density, "SAVE_SECONDS", 0 if killed_at else 1e9),
        patch.object(Noise, "rows", rows),
        patch.object(type(sign.getPythonContext().kernel), "block_width", 6),
        suppress(KeyboardInterrupt),
    ):
        return po.index_density(sign, file=path, **how).report()


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_a_killed_run_resumes_with_its_own_noise(tmp_path, ranks, size):
    whole, path = measured(tmp_path / "whole.npy", seed=5), tmp_path / "q.npy"
    assert measured(path, killed_at=(6, 6), seed=5) is None
    resumed = measured(path) if size == 1 else ranks(size, measured, path)[0]
    assert (resumed["noise_seed"], resumed["sign_applications"]) == (5, 6)
    assert whole["sign_applications"] == 84
    np.testing.assert_allclose(np.load(path), np.load(tmp_path / "whole.npy"), atol=1e-5)
    if size == 1:  # to other processes the job of this one is still running, and keeps its file
        assert sorted(each.name for each in tmp_path.iterdir()) == ["q.npy", "whole.npy"]


def test_a_checkpoint_of_other_noise_or_a_damaged_one_is_not_used(tmp_path):
    path, part = tmp_path / "q.npy", tmp_path / "q.npy.parts" / "index.h5"
    measured(path, killed_at=(0, 6), seed=5)
    assert measured(path, noise=2, seed=6)["sign_applications"] == 24
    with h5py.File(part, "r+") as file:
        file["samples"][0, 0, 0, 0, 0, 0, 0] += 1
    with pytest.warns(UserWarning, match="checksum"):
        assert measured(path, noise=2, seed=5)["sign_applications"] == 24
    assert not part.exists()


@pytest.mark.exhaustive
@pytest.mark.parametrize("csw, expected", [(0, -0.001737680), (1, 0.002083092)])
def test_the_density_at_the_origin_of_milcs_field(data, csw, expected):
    gauge = po.read_gauge(data / "milc_lat.sample.l4444")[0]
    sign = po.sign_mat(po.wilson_mat(gauge, csw=csw, bc="antiperiodic"), tol=1e-7)
    found = po.index_density(sign, probing=8, flow_time=0)
    assert found.density[0, 0, 0, 0] == pytest.approx(expected, abs=1e-6)
