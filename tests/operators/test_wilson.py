import itertools

import numpy as np
import pytest
from dense import G5, GAMMAS, distance, gauge_transformed, noise, times

import petsc_overlap as po
from petsc_overlap.lattice.spin import GAMMA, GAMMA5


def test_clifford_algebra_in_the_papers_basis():
    np.testing.assert_array_equal(GAMMA, GAMMAS)
    np.testing.assert_array_equal(GAMMA5, G5)
    for (i, a), (j, b) in itertools.product(enumerate([*GAMMA, GAMMA5]), repeat=2):
        np.testing.assert_array_equal(a @ b + b @ a, 2 * (i == j) * np.eye(4))


@pytest.mark.parametrize("hermitian", [True, False])
def test_mat_and_adjoint_match_dense(small, hermitian):
    mat = po.wilson_mat(small.gauge, small.kappa, bc=small.bc, hermitian=hermitian)
    matrix, x = small.q if hermitian else small.m, noise(len(small.m))
    assert distance(times(mat, x), matrix @ x) < 1e-14
    assert distance(times(mat, x, "multHermitian"), matrix.conj().T @ x) < 1e-14
    assert mat.isHermitianKnown() == (True, hermitian)


@pytest.mark.complex_only
def test_transpose_matches_dense(small):
    mat, x = po.wilson_mat(small.gauge, small.kappa, bc=small.bc, hermitian=False), noise(576)
    assert distance(times(mat, x, "multTranspose"), small.m.T @ x) < 1e-14


def test_gamma5_hermiticity(small):
    m, x, y = po.wilson_mat(small.gauge, hermitian=False), noise(576, 1), noise(576, 2)
    assert np.vdot(y, small.g5 @ times(m, small.g5 @ x)) == pytest.approx(np.vdot(times(m, y), x))


def test_gauge_covariance(small):
    rotated, g = gauge_transformed(small.gauge)

    def rotate(psi):
        return (psi.reshape(-1, 4, 3) @ g.swapaxes(-1, -2)).ravel()

    x = noise(576)
    before = times(po.wilson_mat(small.gauge), x)
    assert distance(times(po.wilson_mat(rotated), rotate(x)), rotate(before)) < 1e-14
    assert rotated.plaquette() == pytest.approx(small.gauge.plaquette(), abs=1e-14)


@pytest.mark.parametrize(("bc", "twist"), [("periodic", 0), ("antiperiodic", 0.5)])
def test_plane_waves_on_the_free_field(bc, twist):
    lattice = po.Lattice((5, 4, 3, 6))
    p = 2 * np.pi * np.array([2, 1, 1, 1 + twist]) / lattice.dims
    wave, spinor = np.exp(1j * p @ lattice.coordinates()), noise(12).reshape(4, 3)
    symbol = (1 - 0.4 * np.cos(p).sum()) * np.eye(4) + 0.4j * np.tensordot(np.sin(p), GAMMAS, 1)
    m = po.wilson_mat(po.GaugeField(lattice), 0.2, bc=bc, hermitian=False)
    assert (
        distance(times(m, np.kron(wave, spinor.ravel())), np.kron(wave, (symbol @ spinor).ravel()))
        < 1e-13
    )


@pytest.mark.parametrize("hermitian", [True, False])
def test_the_assembled_matrix_matches_dense(small, hermitian):
    mat = po.wilson_matrix(small.gauge, small.kappa, bc=small.bc, hermitian=hermitian)
    x, dense = noise(576), small.q if hermitian else small.m
    assert mat.getType() == "seqaij"
    assert distance(times(mat, x), dense @ x) < 1e-15


def assembled_over_shell(grid):
    gauge = po.generate_gauge(po.Lattice((3, 4, 2, 6), rank_grid=grid), "random")
    x = po.make_source(gauge.lattice, "random")
    assembled, shell = (f(gauge, 0.2, bc="antiperiodic") for f in (po.wilson_matrix, po.wilson_mat))
    return (assembled * x - shell * x).norm() / x.norm()


@pytest.mark.parametrize("grid", [(3, 1, 1, 1), (1, 1, 2, 2)])
def test_the_assembled_matrix_on_ranks(ranks, grid):
    assert max(ranks(np.prod(grid), assembled_over_shell, grid)) < 1e-15


def test_views_name_the_operators(small, capfd):
    po.overlap_mat(small.sign_mat(), 1.25, "hermitian").view()
    out = capfd.readouterr().out
    for text in "D_h", "rho 1.25", "Zolotarev", "2x3x2x4", "kappa 0.21", "antiperiodic":
        assert text in out


def test_mass_conversions():
    assert po.rho_from_mu(0.2) == pytest.approx(1.5)
    assert po.mu_from_rho(1.5) == pytest.approx(0.2)
    assert po.quark_mass(1.5, 0.25) == pytest.approx(2 * 0.2 / (0.25 * 0.8))
    assert po.rho_from_quark_mass(2.0, 0.25) == pytest.approx(1.5)
    assert po.kappa_from_wilson_mass(-1.5) == pytest.approx(0.2)
    assert po.wilson_mass_from_kappa(0.2) == pytest.approx(-1.5)
    with pytest.raises(po.InputError, match="rho"):
        po.mu_from_rho(0.99)
