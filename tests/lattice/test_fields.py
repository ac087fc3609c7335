import numpy as np
import pytest
import scipy.linalg
import scipy.special
from dense import array, gauge_transformed, grid_links

import petsc_overlap as po
from petsc_overlap.gluonic.heatbath import HeatBath, _draw_su2
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import choose_rank_grid


@pytest.mark.parametrize("alpha", [0.05, 1.9, 2.1, 30.0])
def test_su2_draws_have_the_right_moments(alpha):
    q = _draw_su2(np.full(40_000, alpha), ("test",), np.arange(40_000))
    expected = [scipy.special.iv(2, alpha) / scipy.special.iv(1, alpha), 0, 0, 0]
    assert (np.abs(q.mean(axis=1) - expected) < 4 * q.std(axis=1) / 200).all()
    np.testing.assert_allclose((q**2).sum(axis=0), 1)
    np.testing.assert_allclose(q[1:].var(axis=1), q[1:].var(), rtol=0.03)


@pytest.mark.parametrize("dims", [(4, 4, 2, 4), (3, 2, 5, 4)])
def test_overrelaxation_moves_the_links_and_keeps_the_action(dims):
    gauge = po.generate_gauge(po.Lattice(dims), sweeps=2)
    links, plaquette = gauge.links.copy(), gauge.plaquette()
    HeatBath(gauge, 6.0, 1).update(heat=False)
    assert np.abs(gauge.links - links).mean() > 0.1
    assert gauge.plaquette() == pytest.approx(plaquette, abs=1e-13)


@pytest.mark.parametrize(
    ("beta", "known", "margin"), [(6.0, 0.5945, 0.002), (1.0, 1 / 18 + 1 / 216, 0.002)]
)
def test_the_heat_bath_gives_the_known_plaquette(beta, known, margin):
    """At beta 1 the strong-coupling series; at beta 6, 0.5937 and a small volume's excess."""
    gauge = po.generate_gauge(po.Lattice((6, 6, 6, 6)), beta=beta, sweeps=12)
    bath, samples = HeatBath(gauge, beta, 7), []
    for _ in range(20):
        bath.update(heat=False), bath.sweep()
        samples.append(gauge.plaquette())
    assert np.mean(samples) == pytest.approx(known, abs=margin)
    assert gauge.unitarity_defect() < 1e-14


def test_random_links_follow_the_haar_measure():
    links = po.generate_gauge(po.Lattice((8, 8, 8, 8)), "random").links
    traces = su3.trace(links)
    np.testing.assert_allclose(np.linalg.det(links), 1, atol=1e-13)
    moments = [traces.mean(), (np.abs(traces) ** 2).mean(), (traces**3).mean()]
    np.testing.assert_allclose(moments, [0, 1, 1], atol=0.07)


def test_the_seed_fixes_the_field():
    lattice = po.Lattice((2, 2, 2, 2))
    prints = [po.generate_gauge(lattice, seed=seed, sweeps=1).fingerprint() for seed in (1, 1, 2)]
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize("weight", [0.12, 0.95])
def test_a_stout_step_matches_a_dense_exponential(small, weight):
    u = grid_links(small.gauge)
    expected = np.empty_like(u)

    def at(field, mu, step):
        return np.roll(field, -step, 3 - mu)

    for mu in range(4):
        along, staples = u[..., mu, :, :], 0
        for nu in set(range(4)) - {mu}:
            across = u[..., nu, :, :]
            staples += across @ at(along, nu, 1) @ su3.adjoint(at(across, mu, 1))
            staples += at(su3.adjoint(across) @ along @ at(across, mu, 1), nu, -1)
        omega = weight * staples @ su3.adjoint(along)
        for site in np.ndindex(u.shape[:4]):
            q = 0.5j * (omega[site].conj().T - omega[site])
            step = scipy.linalg.expm(1j * (q - np.trace(q) / 3 * np.eye(3)))
            expected[(*site, mu)] = step @ along[site]
    np.testing.assert_allclose(
        grid_links(po.stout_smear(small.gauge, weight)), expected, atol=1e-14
    )


def test_stout_is_covariant_unitary_and_smoothing(small):
    smeared = po.stout_smear(small.gauge, 0.1, 3)
    other_way = po.stout_smear(gauge_transformed(small.gauge)[0], 0.1, 3)
    np.testing.assert_allclose(other_way.links, gauge_transformed(smeared)[0].links, atol=1e-13)
    np.testing.assert_allclose(np.linalg.det(smeared.links), 1, atol=1e-13)
    assert smeared.unitarity_defect() < 1e-14
    assert smeared.plaquette() > small.gauge.plaquette() + 0.2


@pytest.mark.parametrize(
    ("kind", "values"), [("wall", {1}), ("z2", {1, -1}), ("z4", {1, -1, 1j, -1j})]
)
def test_slice_sources(kind, values):
    source = po.make_source(po.Lattice((4, 4, 4, 6)), kind, position=(0, 0, 0, 2), spin=3, colour=1)
    b = array(source).reshape(6, 64, 4, 3)
    assert set(b[2, :, 3, 1]) == values
    assert np.count_nonzero(b) == 64


def test_a_point_source_lies_where_asked():
    b = array(po.make_source(po.Lattice((2, 3, 4, 5)), position=(1, 2, 0, 3), spin=1, colour=2))
    assert np.argwhere(b.reshape(5, 4, 3, 2, 4, 3)).tolist() == [[3, 0, 2, 1, 1, 2]]


def test_rank_grids():
    assert choose_rank_grid((8, 8, 8, 16), 2) == (1, 1, 1, 2)
    assert choose_rank_grid((4, 6, 4, 4), 3) == (1, 3, 1, 1)
    with pytest.raises(po.InputError, match="counts that work include 1, 2, 4, 8"):
        choose_rank_grid((4, 4, 4, 4), 3)
