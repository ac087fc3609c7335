"""Correlators that would be wrong although every residual is met."""

import numpy as np
import pytest
from dense import free_propagator
from matplotlib.figure import Figure

import petsc_overlap as po
from petsc_overlap.reports.plots import propagator_figure


def free_pion(extent, mu):
    """The closed form on 2^3 x extent, in enough digits. Only zero spatial momentum is light."""
    import mpmath

    with mpmath.workdps(80):
        momenta = [mpmath.pi * (2 * n + 1) / extent for n in range(extent)]
        pion = np.zeros(extent)
        for doubled, copies in enumerate([1, 3, 3, 1]):
            terms = []
            for p in momenta:
                m = 2 * doubled - mpmath.cos(p) + 1j * mpmath.sin(p)
                terms.append(
                    (1 / ((1 + mu) / 2 + (1 - mpmath.mpf(mu)) / 2 * m / abs(m)) - 1) / (1 - mu)
                )
            for t in range(extent):
                for way in 1, -1:
                    wave = mpmath.fsum(
                        s * mpmath.expj(way * p * t) for s, p in zip(terms, momenta, strict=True)
                    )
                    pion[t] += float(6 * copies * abs(wave / extent) ** 2 / 8)
    return pion


def test_the_closed_form_is_that_of_the_dense_model():
    s = 4 * free_propagator((2, 2, 2, 6), 1 / 6, 3, "antiperiodic")
    s[0, 0, 0, 0] -= np.eye(4)
    np.testing.assert_allclose(
        3 * (np.abs(2 * s) ** 2).reshape(6, -1).sum(axis=1), free_pion(6, 0.5)
    )


def test_a_heavy_quarks_late_slices_are_flagged_and_can_be_solved(command):
    line = ["propagator", "-gauge_type", "unit", "-lattice_dims", "2,2,2,96", "-wilson_mass", -1]
    line += ["-lattice_bc", "antiperiodic", "-overlap_mu", 0.5, "-propagator_file", "p.h5"]
    exact, run = free_pion(96, 0.5), command(*line, "-plot_file", "p.png")
    (mass,) = run.report["masses"]
    assert (np.abs(mass["pion"] - exact) <= mass["pion_error"]).all()
    assert 48 in mass["undecided_slices"]
    assert 5 not in mass["undecided_slices"]
    assert "t = 48 UNDECIDED" in run.out
    assert "warning: at mu 0.5" in run.err
    run = command(*line, "-propagator_every_slice")
    (mass,) = run.report["masses"]
    assert exact[48] < 1e-32
    np.testing.assert_allclose(mass["pion"], exact, rtol=1e-6)
    assert (np.abs(mass["pion"] - exact) <= mass["pion_error"]).all()
    assert "warning" not in run.err
    assert po.read_propagator("p.h5").masses[0].undecided_slices == []
    assert "warning" not in command(*line).err


def test_times_count_from_the_slice_of_a_source_file(small_options, command):
    point = np.zeros((4, 2, 3, 2))
    point[3, 0, 0, 0] = 1
    np.save("eta.npy", point)
    line = ["propagator", *small_options, "-overlap_mu", 0.6]
    runs = [
        command(*line, *o) for o in (["-source_file", "eta.npy"], ["-source_position", "0,0,0,3"])
    ]
    assert runs[0].report["masses"][0]["pion"] == pytest.approx(runs[1].report["masses"][0]["pion"])
    assert (runs[0].report["source_position"], runs[0].err) == ([0, 0, 0, 3], "")


def test_no_difference_is_taken_across_an_open_boundary(tmp_path):
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 6)), sweeps=3)
    with gauge.edit() as links:
        links[-8:, 3] = 0
    sign, path = po.sign_mat(po.wilson_mat(gauge)), tmp_path / "p.h5"
    solved = po.solve_propagator(sign, 0.3, position=(0, 0, 0, 2), file=path)
    for (mass,) in solved.masses, po.read_propagator(path).masses:
        assert np.flatnonzero(np.isnan(mass.ward_identity_mass)).tolist() == [3, 4]
        assert np.isnan(mass.effective_mass[[3, 4]]).all()
    both = po.solve_propagator(sign, [0.3, 0.6], position=(0, 0, 0, 2), mixed_masses=True)
    assert np.isnan(both.mixed_masses[0].effective_mass[[3, 4]]).all()


def test_the_kaon_has_an_effective_mass_in_the_report_the_text_and_the_plot(command):
    line = ["propagator", "-gauge_type", "unit", "-lattice_dims", "2,2,2,6", "-wilson_mass", -1]
    line += ["-lattice_bc", "antiperiodic", "-overlap_mu", "0.2,0.5", "-propagator_mixed_masses"]
    run, quarks = command(*line), []
    for mu in 0.2, 0.5:
        s = 2 / (1 - mu) * free_propagator((2, 2, 2, 6), 1 / 6, po.rho_from_mu(mu), "antiperiodic")
        s[0, 0, 0, 0] -= np.eye(4)
        quarks.append(s)
    kaon = (quarks[0] * quarks[1].conj()).real.reshape(6, -1).sum(axis=1)
    exact = np.arccosh((kaon[2] + kaon[4]) / (2 * kaon[3]))
    assert run.report["mixed_masses"][0]["effective_mass"][3] == pytest.approx(exact, rel=1e-6)
    assert f"{exact:.5f}" in run.out.partition("mu 0.2,0.5  Re pseudoscalar  effective mass")[2]
    propagator_figure(figure := Figure(), run.report)
    assert figure.axes[1].lines[-1].get_ydata()[3] == pytest.approx(exact, rel=1e-6)
