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


def test_bench_says_what_does_not_fit(command):
    timed = ["-lattice_dims", "2,2,2,4", "-bench_seconds", 0.01, "-bench_sign", 0]
    run = command("bench", *timed, "-bench_forecast", "256,256,256,512", "-bench_forecast_ranks", 2)
    assert run.report["forecast"]["solve_bytes"] > 256**4 * 576
    assert "DOES NOT FIT" in run.out
    assert "DOES NOT FIT" not in command("bench", *timed, "-overlap_mu", 0.003).out
