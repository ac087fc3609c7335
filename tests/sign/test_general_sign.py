"""The sign function of a matrix that is not Hermitian, against Newton's iteration."""

import model
import numpy as np
import pytest
from dense import array, distance, grid_links, noise, times, vec
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from raising import raises
from scipy.io import loadmat
from scipy.sparse import csr_matrix

import petsc_overlap as po
from petsc_overlap.operators.assembled import aij_from_rows
from petsc_overlap.runtime.options import defaults
from petsc_overlap.runtime.ranks import as_comm, root_cause
from petsc_overlap.runtime.vectors import COMPLEX_PETSC
from petsc_overlap.sign import arnoldi


def mat_of(matrix):
    return aij_from_rows(csr_matrix(matrix if np.iscomplexobj(matrix) else matrix + 0.0), as_comm())


def with_spectrum(values, seed=0):
    basis = (
        np.eye(len(values))
        + 0.2 * noise(len(values) ** 2, seed).reshape(len(values), -1) / len(values) ** 0.5
    )
    return basis * values @ np.linalg.inv(basis)


@pytest.fixture(scope="module")
def tilted(small):
    """The Wilson operator at a potential, its dense Q, and the sign of that."""
    q = model.times_gamma5(model.wilson(grid_links(small.gauge), 0.21, (0, 0, 0, 1), 0.7, 0.3))
    mat = po.wilson_mat(small.gauge, 0.21, csw=0.7, chemical_potential=0.3, bc="antiperiodic")
    return mat, q, model.newton_sign(q)


@pytest.mark.parametrize("keywords", [{}, {"degree": 1}, {"deflate": 3}, {"tol": 1e-5}], ids=str)
def test_products_are_as_accurate_as_asked(tilted, keywords):
    sign, x = po.sign_mat(tilted[0], **keywords), noise(576)
    limit = keywords.get("tol", 1e-10)
    assert distance(times(sign, x), tilted[2] @ x) < limit
    assert distance(times(sign, x, "multHermitian"), tilted[2].conj().T @ x) < limit
    assert sign.getPythonContext().projected == keywords.get("deflate", 0)


def test_restarts_reach_the_same_result_in_the_same_memory(tilted, monkeypatch):
    monkeypatch.setattr(arnoldi, "CYCLES", (6, 6))
    sign, x = po.sign_mat(tilted[0], degree=7), noise(576)
    assert distance(times(sign, x), tilted[2] @ x) < 1e-10
    assert sign.getPythonContext().q.applications > 3 * 6 * 14
    with raises(po.ConvergenceError, "-sign_max_it"):
        times(po.sign_mat(tilted[0], degree=7, max_it=8), x)


def test_slepcs_mfn_is_selected_by_its_options(tilted):
    with defaults({"own_sign_mfn_ncv": "100"}):
        sign, x = po.sign_mat(tilted[0], prefix="own_"), noise(576)
        assert distance(times(sign, x), tilted[2] @ x) < 1e-9
    assert sign.getPythonContext().settings()["sign_method"] == "mfn"


@settings(max_examples=8)
@given(st.integers(1, 60), st.floats(0.01, 2), st.integers(0, 99), st.booleans())
def test_any_matrix_off_the_axis(size, width, seed, is_real):
    x = noise(size, seed + 1)
    q = with_spectrum(np.sign(x.real) * (0.05 + np.abs(x.real)) + 1j * width * x.imag, seed)
    if is_real:
        q, x = np.block([[q.real, -q.imag], [q.imag, q.real]]), np.append(x.real, x.imag)
    sign = po.sign_mat(mat_of(q))
    b, y = sign.createVecs()
    b.array.view(complex if COMPLEX_PETSC or not is_real else float)[:] = x
    sign.mult(b, y)
    found = y.array if is_real else array(y)
    assert distance(found, model.newton_sign(q) @ x) < 1e-8


def test_a_jordan_block_and_a_shell_without_an_adjoint():
    class Shell:
        def mult(self, mat, x, y):
            inner.mult(x, y)

    q = np.diag(np.repeat([1 + 0.5j, -0.7], 4)) + np.diag(np.full(7, 0.5), 1)
    inner = mat_of(q)
    shell = PETSc.Mat().createPython(inner.getSizes(), Shell())
    shell.setUp()
    for mat in inner, shell:
        assert distance(times(po.sign_mat(mat), noise(8)), model.newton_sign(q) @ noise(8)) < 1e-9


@pytest.mark.parametrize("value", [0.03j, 1e-12 + 0.4j, 0])
@pytest.mark.parametrize("keywords", [{}, {"deflate": 2}, {"prefix": "own_"}], ids=str)
def test_an_eigenvalue_on_the_axis_gives_a_message(value, keywords):
    q = with_spectrum(np.append(np.linspace(0.3, 2, 80) * (-1) ** np.arange(80), value))
    with defaults({"own_sign_mfn_ncv": "81"}), raises(po.ConvergenceError, "imaginary axis"):
        times(po.sign_mat(mat_of(q), **keywords), noise(81))


@pytest.mark.parametrize("coupling", [0.1, 0.2, 0.3, 0.4, 0.5, 0.7])
def test_a_matrix_far_from_normal_is_right_or_refused(coupling):
    """The sign of a triangular matrix follows from Parlett's recurrence, here in long double."""
    values, rng = np.linspace(0.2, 1, 30) * (-1) ** np.arange(30), np.random.default_rng(0)
    q = np.diag(values) + 2 * coupling * np.triu(rng.normal(size=(30, 30)), 1)
    sign, t = np.diag(np.sign(values)).astype(np.longdouble), q.astype(np.longdouble)
    for i, j in sorted(zip(*np.triu_indices(30, 1), strict=True), key=lambda p: p[1] - p[0]):
        if sign[i, i] == sign[j, j]:
            sign[i, j] = -sign[i] @ sign[:, j] / (2 * sign[i, i])
        else:
            sign[i, j] = (sign[i] @ t[:, j] - t[i] @ sign[:, j]) / (t[i, i] - t[j, j])
    x = noise(30) / np.linalg.norm(noise(30))
    try:
        found = times(po.sign_mat(mat_of(q + 0j)), x)
    except (po.ConvergenceError, PETSc.Error) as error:
        assert "far from a normal matrix" in str(root_cause(error)) and coupling > 0.2
    else:
        assert np.abs(found - sign @ x).max() < 3e-8


@pytest.mark.parametrize("side", [1, -1])
def test_an_eigenvalue_beside_the_axis_gets_its_sign(side):
    q = with_spectrum(
        np.append(np.linspace(0.3, 2, 80) * (-1) ** np.arange(80), side * 1e-5 + 0.1j)
    )
    assert (
        distance(times(po.sign_mat(mat_of(q)), noise(81)), model.newton_sign(q) @ noise(81)) < 1e-9
    )


def test_an_unsafe_degree_and_hermitian_choices_are_refused(tilted):
    with raises(po.InputError, "across the imaginary axis"):
        times(po.sign_mat(tilted[0], degree=300), noise(576))
    for name, value in ("poles", 9), ("interval", (0.1, 3)), ("modes_file", "q.h5"):
        with pytest.raises(po.InputError, match=f"-sign_{name} needs a Hermitian"):
            po.sign_mat(tilted[0], **{name: value})


def test_a_check_notices_a_square_that_is_not_one(tilted, monkeypatch):
    sign, weights = po.sign_mat(tilted[0]).getPythonContext(), arnoldi.Restarts.finish
    monkeypatch.setattr(arnoldi.Restarts, "finish", lambda *given: 1.001 * weights(*given))
    with pytest.raises(po.ConvergenceError, match=r"sign\(Q\)\^2 differs from 1 by 2.0e-03"):
        sign.apply(noise(576)[None], 1e-8, checking=True)


def test_the_eigenvalues_near_the_axis(tilted):
    found, values = po.eigenvalues_near_axis(tilted[0], 4), np.linalg.eigvals(tilted[1])
    assert np.abs(found.q_eigenvalues[:, None] - values).min(axis=1).max() < 1e-9
    assert len(found.q_eigenvalues) == 4
    assert found.axis_distance == pytest.approx(np.abs(values.real).min())
    assert np.abs(values.real).max() < found.real_bound < 1.1 * np.abs(values.real).max()
    assert np.abs(values.imag).max() < found.imaginary_bound < 2.1 * 0.21 * np.sinh(0.3)


def test_guettel_and_schweitzers_vector(data):
    gauge = po.read_gauge(data / "ddalphaamg_8x8x8x8b6.0000id3n1")[0]
    q = po.wilson_mat(gauge, po.kappa_from_wilson_mass(-2.59115), chemical_potential=0.05)
    turn = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, -1, 1], [0, 0, -1, -1]]) / 2**0.5
    theirs = loadmat(data / "schweitzer_qcd_nonhermitian_exact.mat")["qcd_nonhermitian_exact"]
    parities = (-1.0) ** gauge.lattice.coordinates().sum(axis=0)
    expected = parities[:, None, None] * (turn @ theirs.reshape(-1, 4, 3))
    b = np.zeros(expected.shape, complex)
    b[0, :, 0] = turn[:, 0]
    sign, y = po.sign_mat(q, tol=3e-7), gauge.lattice.create_spinor()
    sign.mult(vec(b), y)
    assert distance(array(y), expected.ravel()) < 1e-6
