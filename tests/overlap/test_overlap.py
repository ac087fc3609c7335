import numpy as np
import pytest
from dense import distance, noise, times

import petsc_overlap as po


@pytest.fixture(scope="module")
def sign(small):
    return small.sign_mat(tol=1e-12)


@pytest.mark.parametrize("form", ["unitary", "adjoint", "hermitian", "normal"])
def test_each_form_and_its_adjoint_match_dense(small, sign, form):
    mat, matrix, x = po.overlap_mat(sign, 1.1, form), small.overlap(1.1, form), noise(576)
    assert distance(times(mat, x), matrix @ x) < 1e-11
    assert distance(times(mat, x, "multHermitian"), matrix.conj().T @ x) < 1e-11
    assert mat.isHermitianKnown() == (True, np.allclose(matrix, matrix.conj().T))


def test_ginsparg_wilson_relation(small, sign):
    mat, g5, x = po.overlap_mat(sign, 1.5), small.g5, noise(576)

    def massless(v):
        return times(mat, v) - 0.5 * v

    assert distance(g5 @ massless(x) + massless(g5 @ x), massless(g5 @ massless(x))) < 1e-11


@pytest.mark.parametrize(("chirality", "applications"), [(1, 1), (-1, 1), (0, 2)])
def test_d_n_takes_one_sign_on_a_chiral_vector(small, sign, chirality, applications):
    x = noise(576) + chirality * small.g5 @ noise(576)
    before = sign.getPythonContext().applications
    result = times(po.overlap_mat(sign, 1.1, "normal"), x)
    assert sign.getPythonContext().applications - before == applications
    assert distance(result, small.overlap(1.1, "normal") @ x) < 1e-11


def test_wrong_arguments_are_refused(small, sign):
    with pytest.raises(po.InputError, match="needs a sign_mat"):
        po.overlap_mat(po.wilson_mat(small.gauge))
    with pytest.raises(po.InputError, match="rho"):
        po.overlap_mat(sign, 0.99)
    with pytest.raises(po.InputError, match="form"):
        po.overlap_mat(sign, 1.1, "square")
