import numpy as np
import pytest
from dense import noise
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.costs.memory import Job
from petsc_overlap.kernel_spectrum.density import Density, Survey
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.kernel_spectrum.interval import ModeFinder
from petsc_overlap.operators.square import AnyMat


def diagonal(values):
    mat = PETSc.Mat().createDense((len(values),) * 2, array=np.diag(values))
    mat.assemble()
    return AnyMat(mat)


@given(least=st.floats(0.02, 0.2), largest=st.floats(2, 2.2), digits=st.floats(0, 3))
def test_lone_eigenvalues_are_seen_even_where_the_noise_is_weak(least, largest, digits):
    q = diagonal(np.r_[-least, largest, np.linspace(0.2, 2, 298) * (-1) ** np.arange(298)])
    start = q.random("test")
    start[0, :2] = 10**-digits
    survey = Survey(q, KernelEigenpairs.none(q), start)
    survey.density()
    high = survey.high()
    assert largest < high < 1.05 * largest
    assert 0.95 * least < survey.low(high) < least


def test_a_gap_too_narrow_for_single_precision_is_not_claimed():
    q = diagonal(np.r_[1e-5, np.linspace(0.2, 2, 299)])
    survey = Survey(q, KernelEigenpairs.none(q), q.random("test"))
    survey.density()
    assert survey.low(survey.high()) is None


def test_slepc_finds_the_ends_when_its_options_are_given(small):
    proved = small.sign_mat(deflate=3).getPythonContext().set_up().spectrum
    PETSc.Options()["sign_interval_eps_ncv"] = 20
    sign = small.sign_mat(deflate=3).getPythonContext()
    assert (proved.safe, sign.set_up().spectrum.safe) == (True, False)
    for window in proved, sign.set_up().spectrum:
        assert 0.89 < window.low / np.sort(np.abs(small.q_values))[3] <= 1
    x = noise(576)[None]
    assert np.linalg.norm(sign.apply(x) - x @ small.sign.T) < 1e-9 * np.linalg.norm(x)


def test_stored_modes_do_not_hide_their_other_copies(tmp_path):
    q = po.wilson_mat(po.GaugeField(po.Lattice((2, 2, 2, 4))), bc="antiperiodic")
    for _ in range(2):
        window = (
            po.sign_mat(q, deflate=2, modes_file=tmp_path / "m.h5")
            .getPythonContext()
            .set_up()
            .spectrum
        )
        assert window.low <= abs(window.modes.values[0]) * (1 + 1e-9)


def test_an_interval_must_reach_the_true_ends(small):
    least, largest = np.sort(np.abs(small.q_values))[[0, -1]]
    small.sign_mat(deflate=0, interval=(0.999 * least, largest)).getPythonContext().set_up()
    for interval in (1.02 * least, largest), (0.9 * least, 0.99 * largest):
        with pytest.raises(po.InputError, match="misses part"):
            small.sign_mat(deflate=0, interval=interval).getPythonContext().set_up()


@given(
    known=st.integers(1, 200),
    lag=st.floats(0.5, 1),
    signs_ahead=st.sampled_from([14, 500, 1e4, 1e6]),
)
def test_a_search_goes_on_in_large_steps_or_not_at_all(known, lag, signs_ahead):
    """The bound that a search proves lags behind the estimate, however many modes it adds."""
    counts = np.geomspace(0.5, 1e5, 80)
    density = Density(0.1 * counts**0.25, counts)
    lowest = lag * float(density.level(known))
    count = density.optimal_mode_count(lowest, 2.5, signs_ahead, 1000, known)
    assert count == known or count >= known + max(known // 2, 4)


def test_a_search_that_ends_inside_a_cluster_goes_on_beyond_it():
    values = np.r_[np.linspace(0.004, 0.006, 14), np.linspace(0.3, 2, 286)] * (-1) ** np.arange(300)
    window = ModeFinder(diagonal(values), "sign_").cheapest_interval(14)
    assert len(window.modes) >= 14
    assert window.low > 0.25


def test_automatic_modes_leave_room_for_the_solver(small, monkeypatch):
    """With room for 200 spinors, of which a solve takes 92."""
    monkeypatch.setattr("petsc_overlap.kernel_spectrum.interval.usable_spinors", lambda *_: 200)
    counts = []
    for work in 92, 185:
        solver = po.OverlapSolver(small.sign_mat(), 2.0)
        solver = solver.for_job(Job(2.0, held=work - 92), solver.choice)
        solver.set_up(1000)
        counts.append(solver.sign.projected)
        assert max(solver.spinors(), 24 + 3 * counts[-1]) <= 200
    assert counts[0] > 30 > counts[1] > 0
