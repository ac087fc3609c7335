import model
import numpy as np
import pytest
from estimates import assert_calibrated

import petsc_overlap as po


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
    assert_calibrated(estimates, errors, np.append(exact_density(instanton), instanton.index))


@pytest.mark.exhaustive
@pytest.mark.parametrize("csw, expected", [(0, -0.001737680), (1, 0.002083092)])
def test_the_density_at_the_origin_of_milcs_field(data, csw, expected):
    gauge = po.read_gauge(data / "milc_lat.sample.l4444")[0]
    sign = po.sign_mat(po.wilson_mat(gauge, csw=csw, bc="antiperiodic"), tol=1e-7)
    found = po.index_density(sign, probing=8, flow_time=0)
    assert found.density[0, 0, 0, 0] == pytest.approx(expected, abs=1e-6)
