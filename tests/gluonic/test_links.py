"""Properties of smearing, flow and gauge fixing, and their commands."""

import os

import numpy as np
import pytest
from dense import fluxes, gauge_transformed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import petsc_overlap as po
from petsc_overlap.gluonic.projections import project
from petsc_overlap.gluonic.smearing import USUAL_ALPHAS
from petsc_overlap.runtime.ranks import MPI


@given(st.integers(0, 2**32), st.sampled_from([0, 1e-9, 1e-3, 0.1, 0.4, 3]))
@settings(max_examples=12)
def test_projections_are_the_nearest_matrices(seed, spread):
    noise = np.random.default_rng(seed).standard_normal((40, 3, 6)).view(complex)
    w = np.eye(3) + spread * noise
    left, sigmas, right = np.linalg.svd(w)
    np.testing.assert_allclose(project(w, special=False), left @ right, atol=1e-12)
    v = project(w, special=True)
    np.testing.assert_allclose(np.linalg.det(v), 1, atol=1e-12)
    np.testing.assert_allclose(v @ v.conj().swapaxes(1, 2), [np.eye(3)] * 40, atol=1e-12)
    for i in range(3):
        phase = np.angle(np.linalg.det(w[i]))
        best = minimize(lambda a, s=sigmas[i], p=phase: -s @ np.cos([*a, p - sum(a)]), [0.01, 0.02])
        assert np.vdot(v[i], w[i]).real == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize("kind", USUAL_ALPHAS)
@given(
    st.integers(0, 99), st.booleans(), st.floats(0.1, 1), st.sampled_from(["random", "heatbath"])
)
@settings(max_examples=4)
def test_every_smearing_is_covariant(kind, seed, spatial, scale, start):
    gauge = po.generate_gauge(
        po.Lattice((2, 3, 2, 4)), start, seed=seed, sweeps=1 if start == "heatbath" else None
    )
    before, alpha = gauge.links.copy(), scale * np.array(USUAL_ALPHAS[kind][-2 if spatial else 0 :])
    smeared, other_way = (
        po.smear_links(field, kind, alpha=alpha, spatial=spatial, steps=2).gauge
        for field in (gauge, gauge_transformed(gauge)[0])
    )
    np.testing.assert_allclose(other_way.links, gauge_transformed(smeared)[0].links, atol=1e-10)
    assert smeared.unitarity_defect() < 1e-12
    assert smeared.plaquette(spatial=True) > gauge.plaquette(spatial=True)
    assert (smeared.links[:, 3] == before[:, 3]).all() == spatial
    assert (gauge.links == before).all()
    assert smeared.unsmeared is gauge


def test_stout_keeps_its_meaning_and_its_bits(small):
    ours = po.smear_links(small.gauge, "stout", steps=2).gauge
    assert ours.fingerprint() == po.stout_smear(small.gauge, 0.1, 2).fingerprint()


def each_kind_of_work(gauge):
    yield from (po.smear_links(gauge, kind).gauge for kind in ("ape", "hyp", "nhyp", "hex"))
    yield po.wilson_flow(gauge, 0.05).gauge
    yield po.fix_gauge(gauge, "landau", tol=1e-3).gauge


def test_an_open_boundary_stays_open(small):
    gauge = po.GaugeField.of(small.gauge.lattice, small.gauge.links)
    with gauge.edit() as links:
        links[-12:, 3] = 0
    for result in each_kind_of_work(gauge):
        assert (result.open_slice(), result.unitarity_defect() < 1e-12) == (3, True)


def split_and_whole(grid):
    found = []
    for lattice in (
        po.Lattice((2, 3, 2, 4), rank_grid=grid),
        po.Lattice((2, 3, 2, 4), MPI.COMM_SELF),
    ):
        gauge = po.generate_gauge(lattice, sweeps=2)
        charge = po.wilson_flow(gauge, 0, improved=True).charge[0]
        found.append(
            [round(charge, 12), *(field.fingerprint() for field in each_kind_of_work(gauge))]
        )
    return found


@pytest.mark.parametrize("grid", [(1, 1, 1, 2), (1, 3, 1, 1), (2, 1, 1, 2)])
def test_the_bits_do_not_depend_on_the_ranks(ranks, grid):
    for split, whole in ranks(int(np.prod(grid)), split_and_whole, grid):
        assert split == whole


def test_constant_flux_has_its_closed_form_and_does_not_flow():
    flow = po.wilson_flow(gauge_transformed(fluxes((4, 4, 4, 4), (1, -1)))[0], 1.15, step=0.1)
    sine = np.sin(2 * np.pi / 16)
    np.testing.assert_allclose(flow.time, [*np.arange(12) / 10, 1.15])
    np.testing.assert_allclose(flow.energy, 4 * sine**2)
    np.testing.assert_allclose(flow.charge, -256 * 2 * sine**2 / (4 * np.pi**2))
    assert flow.t0 == pytest.approx((0.3 / (4 * sine**2)) ** 0.5)
    assert flow.w0 == pytest.approx((0.3 / (8 * sine**2)) ** 0.25)


@pytest.mark.parametrize(("kind", "count"), [("coulomb", 3), ("landau", 4)])
def test_fixing_is_a_rotation_that_meets_theta(small, kind, count):
    fixed = po.fix_gauge(small.gauge, kind)
    u, before = (g.links.reshape(4, 2, 3, 2, 4, 3, 3) for g in (fixed.gauge, small.gauge))
    delta = sum(u[..., mu, :, :] - np.roll(u[..., mu, :, :], 1, 3 - mu) for mu in range(count))
    delta = (delta - delta.conj().swapaxes(-1, -2)).reshape(-1, 3, 3) / 2
    delta -= np.einsum("nii,ab->nab", delta, np.eye(3) / 3)
    assert np.linalg.norm(delta) ** 2 / (3 * 48) == pytest.approx(
        fixed.gauge_fix_theta, rel=1e-4, abs=0
    )
    assert fixed.gauge_fix_theta <= 1e-14
    g = fixed.rotation.reshape(4, 2, 3, 2, 3, 3)
    rotated = g @ before[..., 3, :, :] @ np.roll(g, -1, 0).conj().swapaxes(-1, -2)
    np.testing.assert_allclose(u[..., 3, :, :], rotated, atol=1e-14)


def test_the_gauge_command(small, small_options, command):
    line = [*small_options[:2], "-gauge_fix", "coulomb", "-gauge_output", "out.nersc"]
    assert "stopped after 3 sweeps" in command("gauge", *line, "-gauge_fix_max_it", 3, status=1).err
    assert not os.path.exists("out.nersc")
    line += ["-smear_type", "hex", "-flow_time", 0.1, "-plot_file", "flow.png"]
    report, fixed = command("gauge", *line, on=2).report, po.fix_gauge(small.gauge, "coulomb")
    flow = po.wilson_flow(po.smear_links(fixed.gauge, "hex").gauge, 0.1)
    assert report["gauge_fix_functional"] == pytest.approx(fixed.gauge_fix_functional)
    assert report["smeared_plaquette"] == pytest.approx(flow.plaquette[0])
    assert report["flow"]["charge"] == pytest.approx(flow.charge)
    assert po.read_gauge("out.nersc")[0].fingerprint() == flow.gauge.fingerprint()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gauge -smear_type hyp -smear_alpha 0.5", "takes 3 alpha"),
        ("gauge -smear_type ape -smear_alpha 1.5", "at most 1"),
        ("gauge -smear_type ape -stout_steps 1", "conflict"),
        ("gauge -smear_steps 2", "needs -smear_type"),
        ("gauge -flow_time 1 -flow_step 0.5", "below 0.157"),
        ("solve -source_smear_width -1", "at least 0"),
        ("solve -source_momentum 1,0", "X,Y,Z"),
        ("solve -lattice_phases 0,1", "X,Y,Z,T"),
        ("propagator -source_type z3grid -source_grid 3,2,2", "do not divide"),
        ("propagator -source_grid 2,2,2", "only a z3grid"),
        ("propagator -sink_momenta 1,0,0,1", "three whole numbers"),
        (
            "propagator -sink_smear_width 2 -sink_smear_link_type hyp -sink_smear_link_alpha 1",
            "takes 2",
        ),
    ],
)
def test_bad_parameters_are_refused_before_the_work(command, line, cause):
    assert cause in command(*line.split(), "-gauge_sweeps", 10**9, status=2).err


@pytest.mark.parametrize("name", ["propagator -propagator_file", "modes -overlap_modes_file"])
def test_stored_results_are_refused_for_another_smearing_or_phase(command, name):
    line = [*name.split(), "f.h5", "-lattice_dims", "2,2,2,2", "-gauge_type", "random"]
    line += ["-overlap_modes", 1] if "modes" in name else ["-overlap_mu", 0.9, "-ksp_rtol", 1e-3]
    command(*line, "-smear_type", "hex")
    assert "smearing (1 hex step" in command(*line, "-smear_type", "hyp", status=2).err
    twisted = command(*line, "-smear_type", "hex", "-lattice_phases", "0.5,0,0,0", status=2)
    assert "another lattice_bc" in twisted.err
