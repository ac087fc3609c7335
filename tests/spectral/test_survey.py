import numpy as np
from dense import noise
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

from petsc_overlap.operators.hermitian import AnyHermitian
from petsc_overlap.spectral.density import Survey
from petsc_overlap.spectral.modes import Modes


def diagonal(values):
    mat = PETSc.Mat().createDense((len(values),) * 2, array=np.diag(values))
    mat.assemble()
    return AnyHermitian(mat)


@given(least=st.floats(0.02, 0.2), largest=st.floats(2, 2.2), digits=st.floats(0, 3))
def test_lone_eigenvalues_are_seen_even_where_the_noise_is_weak(least, largest, digits):
    q = diagonal(np.r_[-least, largest, np.linspace(0.2, 2, 298) * (-1) ** np.arange(298)])
    start = q.random("test")
    start[0, :2] = 10**-digits
    survey = Survey(q, Modes.none(q), start)
    survey.density()
    high = survey.high()
    assert largest < high < 1.05 * largest
    assert 0.95 * least < survey.low(high) < least


def test_a_gap_too_narrow_for_single_precision_is_not_claimed():
    q = diagonal(np.r_[1e-5, np.linspace(0.2, 2, 299)])
    survey = Survey(q, Modes.none(q), q.random("test"))
    survey.density()
    assert survey.low(survey.high()) is None


def test_slepc_finds_the_ends_when_its_options_are_given(small):
    proved = small.sign_mat(deflate=3).getPythonContext().set_up()
    PETSc.Options()["sign_interval_eps_ncv"] = 20
    sign = small.sign_mat(deflate=3).getPythonContext()
    assert (proved.safe, sign.set_up().safe) == (True, False)
    for window in proved, sign.set_up():
        assert 0.89 < window.low / np.sort(np.abs(small.q_values))[3] <= 1
    x = noise(576)[None]
    assert np.linalg.norm(sign.apply(x) - x @ small.sign.T) < 1e-9 * np.linalg.norm(x)
