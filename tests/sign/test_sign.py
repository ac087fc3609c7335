import numpy as np
import pytest
from dense import Dense, distance, noise, times, vec
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from raising import raises

import petsc_overlap as po
from petsc_overlap.runtime.options import defaults
from petsc_overlap.runtime.vectors import COMPLEX_PETSC
from petsc_overlap.sign.polynomial import PolynomialSign


def own_mat(values):
    """A Mat of the build's scalars with these eigenvalues, and its sign."""
    matrix = noise(len(values) ** 2).reshape(len(values), -1)
    basis = np.linalg.qr(matrix if COMPLEX_PETSC else matrix.real)[0]
    dense, sign = ((basis * d) @ basis.conj().T for d in (values, np.sign(values)))
    mat = PETSc.Mat().createDense(dense.shape, array=dense)
    mat.assemble()
    return mat, sign


def sign_error(mat, exact):
    x, y = mat.createVecs()
    x.array[:] = np.cos(np.arange(len(exact)) ** 2)
    mat.mult(x, y)
    return distance(y.array, exact @ x.array)


@pytest.mark.parametrize("deflate", [0, 9, None])
def test_the_error_stays_within_its_bound(small, deflate):
    sign = small.sign_mat(deflate=deflate).getPythonContext()

    @given(digits=st.floats(1, 13), single=st.booleans(), columns=st.integers(1, 3))
    def check(digits, single, columns):
        x = noise(576 * columns).reshape(columns, -1)
        signs, bound = sign.apply_with_bound(x, 10**-digits, allow_single=single)
        error = distance(signs, x @ small.sign.T)
        assert error <= bound + 2e-14
        assert bound <= 1.3 * 10**-digits + 2e-14

    check()


def test_sign_squared_is_one(small):
    sign, x = small.sign_mat(tol=1e-12), noise(576)
    assert distance(times(sign, times(sign, x)), x) < 2e-12
    assert not times(sign, 0 * x).any()


def test_the_window_holds_the_spectrum_and_the_modes_are_the_lowest(small):
    window = small.sign_mat(deflate=12).getPythonContext().set_up().spectrum
    exact = small.q_values[np.argsort(np.abs(small.q_values))]
    np.testing.assert_allclose(window.modes.values, exact[:12], atol=1e-13)
    assert 0.85 * abs(exact[12]) < window.low <= abs(exact[12])
    assert abs(exact[-1]) <= window.high < 1.05 * abs(exact[-1])


@pytest.mark.parametrize(("kappa", "deflate"), [(0.2, None), (0.2, 20), (0.125001, None)])
def test_degenerate_free_field(kappa, deflate):
    """Just off kappa = 1/8, twelve eigenvalues have modulus 8e-6."""
    free = Dense(po.GaugeField(po.Lattice((2, 4, 2, 4))), kappa)
    x = noise(len(free.q))
    assert distance(times(free.sign_mat(deflate=deflate), x), free.sign @ x) < 1e-9


@pytest.mark.parametrize("kappa", [1 / 8, 1 / 4])
def test_a_singular_q_is_named(kappa):
    sign = po.sign_mat(po.wilson_mat(po.GaugeField(po.Lattice((2, 2, 2, 4))), kappa))
    with raises(po.InputError, "singular"):
        times(sign, noise(384))


@pytest.mark.parametrize(
    "values",
    [
        np.r_[1e-7, -1e-5, np.linspace(0.05, 1, 60), -np.linspace(0.1, 2, 59)],
        1e6 * np.r_[np.linspace(1, 3, 20), -np.linspace(1, 2, 21)],
        1e-9 * np.r_[np.linspace(1, 300, 50), -1],
        np.r_[np.ones(20), -np.ones(15)],
        np.array([2.0, -1.0, 0.5]),
    ],
    ids=["tiny eigenvalues", "huge scale", "small scale", "its own sign", "three by three"],
)
def test_any_hermitian_mat(values):
    mat, exact = own_mat(values)
    assert sign_error(po.sign_mat(mat), exact) < 2e-9


def test_a_changed_mat_gets_a_new_window():
    values = np.linspace(-1, 1, 40)
    mat, _ = own_mat(values)
    sign = po.sign_mat(mat)
    assert sign_error(sign, own_mat(values)[1]) < 1e-9
    mat.shift(0.5)
    mat.scale(30)
    assert sign_error(sign, own_mat(values + 0.5)[1]) < 1e-9


def test_new_links_or_kappa_leave_nothing_stale():
    gauge, x = po.generate_gauge(po.Lattice((2, 2, 2, 4)), "random"), noise(384)
    q = po.wilson_mat(gauge)
    sign = po.sign_mat(q, deflate=6)
    times(sign, x)
    q.getPythonContext().kappa = 0.3
    assert distance(times(sign, x), Dense(gauge, 0.3).sign @ x) < 1e-9
    with pytest.raises(ValueError, match="read-only"):
        gauge.links[0] = 0
    with gauge.edit() as links:
        links[:] = links[::-1].copy()
    assert distance(times(sign, x), Dense(gauge, 0.3).sign @ x) < 1e-9


def test_m_in_place_of_q_gets_a_warning_and_is_no_kernel(small):
    with pytest.warns(UserWarning, match="sign function of M"):
        sign = po.sign_mat(po.wilson_mat(small.gauge, hermitian=False))
    with pytest.raises(po.InputError, match="kernel on a lattice"):
        po.OverlapSolver(sign)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"interval": (0.3, 3.0), "deflate": 0}, po.InputError, "misses part"),
        ({"interval": (0.001, 2.0)}, po.InputError, "misses part"),
        ({"poles": 3, "tol": 1e-9}, po.InputError, "3 poles reach only"),
        ({"max_it": 5}, po.ConvergenceError, "limit of 5"),
    ],
)
def test_choices_that_cannot_work_are_noticed(small, options, error, cause):
    with raises(error, cause):
        times(small.sign_mat(**options), noise(576))


def test_an_eigenvalue_outside_the_window_is_caught_at_run_time(small):
    sign = small.sign_mat(deflate=0).getPythonContext()
    window = sign.set_up().spectrum
    object.__setattr__(window, "low", 8 * window.low)
    with pytest.raises(po.ConvergenceError, match="outside the interval"):
        sign.apply(noise(576)[None])


def test_nans_are_named(small):
    with raises(po.ConvergenceError, "NaN"):
        small.sign_mat().mult(vec(np.full(576, np.nan, complex)), vec(noise(576)))
    gauge = po.GaugeField(small.gauge.lattice)
    with gauge.edit() as links:
        links[3, 1] = np.nan
    with raises(po.ConvergenceError, "NaN"):
        times(po.sign_mat(po.wilson_mat(gauge)), noise(576))


def test_the_polynomial_sign_improves_with_its_degree(small):
    sign, x = small.sign_mat(deflate=6).getPythonContext(), noise(576)[None]
    errors = [
        distance(PolynomialSign(sign, degree)(x), x @ small.sign.T) for degree in (9, None, 99)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 0.05


def test_saved_modes_are_reused_and_refused_elsewhere(small, tmp_path):
    path, x = tmp_path / "modes.h5", noise(576)
    first, second = (small.sign_mat(deflate=10, modes_file=path).getPythonContext() for _ in "12")
    first.set_up(), second.set_up()
    assert second.q.applications < first.q.applications / 2
    assert distance(second.apply(x[None])[0], small.sign @ x) < 1e-10
    other = po.generate_gauge(small.gauge.lattice, "random")
    for gauge, kappa, cause in (small.gauge, 0.22, "wilson_kappa"), (other, 0.21, "another gauge"):
        with raises(po.InputError, cause):
            times(po.sign_mat(po.wilson_mat(gauge, kappa, bc=small.bc), modes_file=path), x)


@pytest.mark.complex_only  # on pairs of reals the search needs more restarts than this limit
def test_a_users_limit_on_restarts_gets_the_longest_cycles():
    q = po.wilson_mat(po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=8))
    free = po.sign_mat(q, deflate=2).getPythonContext().set_up().modes
    with defaults({"sign_eps_max_it": "4"}, ""):
        limited = po.sign_mat(q, deflate=2).getPythonContext().set_up().modes
    np.testing.assert_allclose(limited.values, free.values, rtol=1e-10)
