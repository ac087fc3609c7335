import pytest

import petsc_overlap as po


def test_a_forecast_grows_with_the_block_and_for_a_light_quark():
    def forecast(ranks, mu):
        return po.forecast_job((48, 48, 48, 96), ranks=ranks, mu=mu, seconds=0.01)

    heavy, light, wider = forecast(4096, 0.1), forecast(4096, 0.001), forecast(8192, 0.1)
    links = 48**3 * 96 / 4096 * 576
    assert links < wider.solve_bytes < heavy.solve_bytes < light.solve_bytes
    assert heavy.solve_bytes < heavy.propagator_bytes
    assert 1 < heavy.propagator_seconds / heavy.solve_seconds < 12
    with pytest.raises(po.InputError, match="cannot be split"):
        forecast(1000, 0.1)


def test_a_forecast_grows_with_the_masses_and_the_modes():
    few, many = (
        po.forecast_job((16,) * 4, ranks=16, seconds=0.01, mu=mus, modes=count)
        for mus, count in ((0.01, 12), ([0.05, 0.01, 0.02], 100))
    )
    assert few.solve_bytes == many.solve_bytes and (many.overlap_mu, many.mass_count) == (0.01, 3)
    spinor = 16**3 * 192
    assert many.propagator_bytes - few.propagator_bytes > (2 * 32 + 2 * 6) * spinor - 1
    assert many.modes_bytes - few.modes_bytes > 2 * 88 * spinor
    assert (
        1.5
        < many.propagator_seconds / many.solve_seconds * few.solve_seconds / few.propagator_seconds
        < 3
    )


def test_a_given_fields_density_of_modes_enters(small):
    def forecast(**keywords):
        return po.forecast_job((8,) * 4, ranks=16, seconds=0.01, sign=small.sign_mat(**keywords))

    plain, projected = forecast(deflate=0), forecast(deflate=20)
    assert projected.solve_bytes - plain.solve_bytes == pytest.approx(20 * 1.5 * 256 * 192)
    assert plain.rough_factor == 1


def test_bench_says_what_does_not_fit(command):
    timed = ["-lattice_dims", "2,2,2,4", "-bench_seconds", 0.01, "-bench_sign", 0]
    run = command("bench", *timed, "-bench_forecast", "256,256,256,512", "-bench_forecast_ranks", 2)
    assert run.report["forecast"]["solve_bytes"] > 256**4 * 576
    assert "DOES NOT FIT" in run.out
    assert "DOES NOT FIT" not in command("bench", *timed, "-overlap_mu", 0.003).out
