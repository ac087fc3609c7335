import numpy as np
import pytest
from dense import array, distance, noise, vec
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from raising import raises

import petsc_overlap as po

pytestmark = pytest.mark.complex_only
Reason = PETSc.KSP.ConvergedReason
SIZE = 60


def unitary(seed=0):
    return np.linalg.qr(noise(SIZE**2, seed).reshape(SIZE, SIZE))[0]


class Counted:
    """A dense matrix as a shell, with an optional fault in each product."""

    def __init__(self, matrix, fault=lambda count, y: y):
        self.matrix, self.fault, self.count = matrix, fault, 0

    def mult(self, mat, x, y):
        self.count += 1
        y.array[:] = self.fault(self.count, self.matrix @ x.array_r)

    def multTranspose(self, mat, x, y):
        y.array[:] = self.matrix.T @ x.array_r


def sumr(operator, options="", prefix="", **tolerances):
    if not isinstance(operator, PETSc.Mat):
        context = operator if isinstance(operator, Counted) else Counted(operator)
        operator = PETSc.Mat().createPython(context.matrix.shape, context)
        operator.setUp()
    choice = f"-{prefix}ksp_type python -{prefix}ksp_python_type petsc_overlap.SUMR"
    PETSc.Options().insertString(f"{choice} {options}")
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix or None)
    ksp.setOperators(operator)
    ksp.setTolerances(**{"rtol": 1e-10, **tolerances})
    ksp.setFromOptions()
    return ksp


def solve(ksp, b, guess=None):
    x = vec(0 * b if guess is None else guess)
    ksp.setInitialGuessNonzero(guess is not None)
    ksp.solve(vec(b), x)
    return array(x)


def gmres_iterates(matrix, b, count):
    basis = (b / np.linalg.norm(b))[:, None]
    for _ in range(count):
        yield basis @ np.linalg.lstsq(matrix @ basis, b, rcond=None)[0]
        basis = np.linalg.qr(np.column_stack([basis, matrix @ basis[:, -1]]))[0]


@given(
    modulus=st.floats(0.5, 3),
    angle=st.floats(0, 6.28),
    decades=st.integers(-8, 8),
    seed=st.integers(0, 99),
)
def test_iterates_are_those_of_full_gmres(modulus, angle, decades, seed):
    shift = modulus * np.exp(1j * angle)
    matrix, b = 10.0**decades * (shift * np.eye(SIZE) + unitary(seed)), noise(SIZE, seed)
    ksp, iterates = sumr(matrix, max_it=15), []
    ksp.setMonitor(lambda ksp, k, r: iterates.append((array(ksp.buildSolution()), r)))
    solve(ksp, b)
    assert len(iterates) == 16
    for (x, residual), exact in zip(iterates[1:], gmres_iterates(matrix, b, 15), strict=True):
        assert distance(x, exact) < 1e-10
        assert residual == pytest.approx(np.linalg.norm(b - matrix @ exact), rel=1e-6)


@pytest.mark.parametrize("form", ["unitary", "adjoint"])
def test_overlap_and_its_adjoint(small, form):
    ksp, b = sumr(po.overlap_mat(small.sign_mat(tol=1e-12), 1.2, form)), noise(576)
    assert distance(small.overlap(1.2, form) @ solve(ksp, b), b) < 1.1e-10


def test_transposed_solve():
    matrix, b, x = (1 + 1j) * np.eye(SIZE) + unitary(), noise(SIZE), vec(noise(SIZE))
    sumr(matrix).solveTranspose(vec(b), x)
    assert distance(matrix.T @ array(x), b) < 1e-10


def test_zero_right_hand_side():
    ksp = sumr(1.1 * np.eye(SIZE) + unitary())
    assert not solve(ksp, np.zeros(SIZE, complex)).any()
    assert ksp.reason > 0
    assert ksp.its == 0


@pytest.mark.parametrize("count", [1, 3])
def test_lucky_breakdown_keeps_the_solution(count):
    matrix = 1.1 * np.eye(SIZE) + unitary()
    values, vectors = np.linalg.eig(matrix)
    ksp = sumr(matrix)
    x = solve(ksp, vectors[:, :count].sum(axis=1))
    assert (ksp.its, ksp.reason > 0) == (count, True)
    assert distance(x, vectors[:, :count] @ (1 / values[:count])) < 1e-12


@pytest.mark.parametrize("diagonal", [[2.0], [0.5, 2.5]])
def test_few_distinct_eigenvalues(diagonal):
    values, b = np.resize(diagonal, SIZE), noise(SIZE)
    assert distance(solve(sumr(np.diag(values)), b), b / values) < 1e-12


def test_a_long_run_does_not_underflow():
    phases = np.exp(1j * np.linspace(2.6, 3.7, 400))  # a short arc: every sigma is small
    ksp, b = sumr(np.diag(1.0005 + phases), max_it=5000), noise(400)
    assert distance(solve(ksp, b), b / (1.0005 + phases)) < 1e-8
    assert ksp.its > 300


def test_one_product_an_iteration_with_history_guess_and_reuse():
    operator, b = Counted(1.5 * np.eye(SIZE) + unitary()), noise(SIZE)
    ksp = sumr(operator, "-inner_ksp_sumr_verify false", prefix="inner_")
    ksp.setConvergenceHistory(reset=True)
    x, first = solve(ksp, b), ksp.its
    before = operator.count
    np.testing.assert_array_equal(solve(ksp, b), x)
    assert operator.count - before == ksp.its == len(ksp.getConvergenceHistory()) - 1
    assert distance(solve(ksp, b, guess=x + 1e-7 * noise(SIZE, 1)), x) < 1e-9
    assert 0 < ksp.its < first / 2


def test_monitors_and_views(capfd):
    options = "-ksp_monitor -ksp_monitor_true_residual -ksp_converged_reason -ksp_view"
    solve(sumr((2 + 1j) * np.eye(SIZE) + 0.5 * unitary(), options), noise(SIZE))
    out = capfd.readouterr().out
    assert "CONVERGED_RTOL" in out
    assert "shift 2+1j, scale 0.5" in out
    assert "3 KSP Residual norm" in out
    lines = [line.split() for line in out.splitlines() if "true resid norm" in line]
    assert float(lines[4][5]) == pytest.approx(float(lines[4][9]), rel=1e-8)


def test_iteration_limit():
    matrix = 1.01 * np.eye(SIZE) + unitary()
    ksp = sumr(matrix, max_it=4)
    solve(ksp, noise(SIZE))
    assert (ksp.reason, ksp.its) == (Reason.DIVERGED_MAX_IT, 4)


def test_an_inexact_operator_cannot_fake_convergence():
    matrix, b = 1.5 * np.eye(SIZE) + unitary(), noise(SIZE)
    ksp = sumr(Counted(matrix, lambda count, y: y + 1e-8 * noise(SIZE, count)), rtol=1e-13)
    assert distance(matrix @ solve(ksp, b), b) < 1e-6
    assert ksp.reason < 0


def test_a_nan_is_divergence():
    faulty = Counted(
        1.5 * np.eye(SIZE) + unitary(), lambda count, y: y * np.nan if count > 7 else y
    )
    ksp = sumr(faulty)
    solve(ksp, noise(SIZE))
    assert ksp.reason == Reason.DIVERGED_NANORINF
    faulty.count = 0
    with pytest.raises(PETSc.Error, match="DIVERGED_NANORINF"):
        solve(sumr(faulty, "-ksp_error_if_not_converged"), noise(SIZE))


def test_refusals(small):
    with raises(po.InputError, "shifted unitary"):
        solve(sumr(np.diag(np.linspace(1, 2, SIZE))), noise(SIZE))
    with raises(po.InputError, "shifted unitary"):
        solve(sumr(po.overlap_mat(small.sign_mat(), form="hermitian")), noise(576))
    with raises(po.InputError, "no preconditioner"):
        solve(sumr(np.eye(SIZE), "-pc_type jacobi"), noise(SIZE))
