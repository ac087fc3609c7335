"""The true error of the sign function never exceeds its bound, in the hard corners too."""

import numpy as np
import pytest
from dense import Dense, distance, noise, vec
from exact import dense_mat, free_sign, hadamard_model
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from raising import raises

import petsc_overlap as po
from petsc_overlap.runtime.options import defaults
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, entries
from petsc_overlap.sign.zolotarev import poles_needed, zolotarev

DIMS = 2, 2, 2, 4
EXCEPTIONAL = np.log(1.5)  # at kappa 0.2, the eigenvalues of 24 free modes meet at zero there


def seeds(quick, full):
    slow = pytest.mark.exhaustive
    return [*range(quick), *(pytest.param(seed, marks=slow) for seed in range(quick, full))]


def error_and_bound(sign, x, exact, tolerance, scale=1.0, **how):
    found, bound = sign.apply_with_bound(scale * x[None], tolerance, **how)
    return float(
        np.linalg.norm((found[0] / scale - exact).astype(complex)) / np.linalg.norm(x)
    ), bound


def free_kernel(kappa, potential=0.0, **how):
    q = po.wilson_mat(po.GaugeField(po.Lattice(DIMS)), kappa, chemical_potential=potential)
    return po.sign_mat(q, **how)


def flat_in_space(faint):
    """A wall source, which has no momentum in space, and a `faint` trace of every other mode."""
    return entries(po.make_source(po.Lattice(DIMS), "wall")) + faint * noise(384)


@pytest.mark.parametrize("seed", seeds(12, 400))
def test_near_zero_opposite_and_degenerate_eigenvalues_at_any_scale(seed):
    rng, projects = np.random.default_rng(seed), seed % 3
    values, count = rng.uniform(rng.choice([0.03, 0.3]), 2, 64) * rng.choice([-1, 1], 64), 0
    for copies in rng.integers(1, 5, rng.integers(1, 4)):
        modulus = 10 ** -rng.uniform(1, 10 if projects else 5)
        values[count : (count := count + copies)] = modulus * rng.choice([-1, 1], copies)
    q, exact, vectors = hadamard_model(values, rng)
    q_scale, x_scale = 2.0 ** rng.choice([-499, -60, 0, 30, 499], 2)  # 1e-150 to 1e150
    deflate = (0, None, count + 2)[projects]
    sign = po.sign_mat(dense_mat(q_scale * q), deflate=deflate).getPythonContext()
    white = noise(64, seed) if COMPLEX_PETSC else noise(64, seed).real.copy()
    for x in white, vectors[:count].sum(axis=0), vectors[-1]:
        for tolerance in 1e-15, 10 ** -rng.uniform(1, 13):
            expected = exact.astype(np.clongdouble) @ x
            error, bound = error_and_bound(sign, x, expected, tolerance, x_scale, allow_single=True)
            assert error <= bound


@pytest.mark.parametrize(
    ("kappa", "deflate"),
    [(0.2, 20), (0.2495, 0), (0.25 * (1 - 1e-8), None), (0.125 * (1 + 1e-6), None)],
)
def test_the_stencil_in_both_precisions_beside_a_critical_mass(kappa, deflate):
    sign = free_kernel(kappa, deflate=deflate).getPythonContext()
    for x, scale in (noise(384), 1e150), (flat_in_space(0), 1e-150):
        for tolerance in 1e-15, 1e-8, 3e-5:
            exact = free_sign(x, DIMS, kappa)
            error, bound = error_and_bound(sign, x, exact, tolerance, scale, allow_single=True)
            assert error <= bound


@given(ratio=st.floats(1.2, 1e7), digits=st.floats(4, 15))
def test_below_its_interval_the_approximation_errs_by_less_than_a_parabola(ratio, digits):
    rational, t = zolotarev(1, ratio, poles_needed(1, ratio, 10**-digits)), np.linspace(0, 1, 99)
    assert (np.abs(1 - rational(t)) <= (1 - t) ** 2 + 2 * rational.error + 1e-14).all()


def test_modes_that_rounding_mixes_are_named():
    kappa = 0.25 * (1 - 1e-10)
    sign, b = free_kernel(kappa), noise(384)
    found = po.OverlapSolver(sign, 1.1).solve(vec(b))
    x = entries(found.x)
    image = 1.1 * x + np.tile(np.repeat([1, -1], 6), 32) * free_sign(x, DIMS, kappa)
    assert (
        abs(distance(image.astype(complex), b) - found.true_residual) < found.residual_uncertainty
    )
    assert not found.converged
    assert "1.0e-10, which rounding mixes" in found.reason
    with raises(po.ConvergenceError, "which rounding mixes"):
        sign * vec(b)


@pytest.mark.parametrize("seed", seeds(4, 100))
def test_a_potential_near_an_exceptional_point_is_covered_or_refused(seed):
    rng = np.random.default_rng(seed)
    gap = 10 ** -rng.uniform(1, 5 if seed % 2 else 11)
    sign = free_kernel(0.2, EXCEPTIONAL - gap, deflate=2 * (seed % 4 == 3)).getPythonContext()
    for faint in 10 ** -rng.uniform(0, 9, 3):
        x, tolerance = flat_in_space(faint), 10 ** -rng.uniform(2, 7)
        exact = free_sign(x, DIMS, 0.2, EXCEPTIONAL - gap)
        try:
            error, bound = error_and_bound(sign, x, exact, tolerance, 1e-150, allow_single=True)
        except po.ConvergenceError as refusal:
            assert "normal matrix" in str(refusal) and gap < 1e-3
        else:
            assert error <= bound


@pytest.fixture(scope="module")
def field():
    return po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=5)


def scaled_matrix(field, scale, potential=0.0):
    q = po.wilson_matrix(field, bc="antiperiodic", chemical_potential=potential)
    q.scale(scale)
    return q


@pytest.mark.parametrize("options", [{}, {"sign_mfn_ncv": "30"}], ids=["Arnoldi", "MFN"])
def test_a_non_hermitian_product_does_not_depend_on_the_scale(field, options):
    b = vec(noise(192))
    exact = po.sign_mat(scaled_matrix(field, 1, 0.3), tol=1e-12) * b
    for scale in 1e-150, 15, 1e6, 1e150:
        with defaults(options):
            found = po.sign_mat(scaled_matrix(field, scale, 0.3), tol=1e-8) * (b * scale)
        assert distance(entries(found) / scale, entries(exact)) < 1e-8


@pytest.mark.parametrize("scale", [1e-150, pytest.param(1e150, marks=pytest.mark.exhaustive)])
def test_solves_spectra_and_files_follow_the_scale_of_q(field, scale, tmp_path):
    q, b, dense = scaled_matrix(field, scale), noise(192), Dense(field, bc="antiperiodic")
    how = {"lattice": field.lattice, "deflate": 3}
    for options in {}, {"pc_type": "ilu"}:  # the second reads the modes' file
        sign = po.sign_mat(q, modes_file=tmp_path / "q.h5", **how)
        solution = po.OverlapSolver(sign, 1.2, options=options).solve(vec(b))
        assert solution.converged and "after" not in solution.method
        assert distance(dense.overlap(1.2) @ entries(solution.x), b) < 1e-8
    moduli, ends = np.sort(np.abs(dense.q_values)), np.array(solution["sign_interval"])
    assert ends / scale == pytest.approx(moduli[[3, -1]], rel=0.15)
    spectrum = po.overlap_spectrum(po.sign_mat(q, interval=ends * [0.8, 1.1], **how), 1.2, count=1)
    found = np.array([spectrum.abs_q_min, spectrum.abs_q_max])
    assert found / scale == pytest.approx(moduli[[0, -1]], rel=1e-8)


@pytest.mark.parametrize("pc", [None, po.NestedPC])
def test_a_ksp_of_your_own_takes_a_tiny_source(field, pc):
    d, b = po.overlap_mat(po.sign_mat(po.wilson_mat(field)), 1.3), vec(noise(192))
    ksp, x = PETSc.KSP().create(), b.duplicate()
    ksp.setOperators(d)
    ksp.setType("preonly" if pc else "python")
    if pc:
        ksp.getPC().setType("python"), ksp.getPC().setPythonContext(pc())
    else:
        ksp.setPythonContext(po.SUMR()), ksp.setTolerances(1e-9, 0)
    ksp.solve(b * 1e-150, x)
    assert distance(entries(d * x) * 1e150, entries(b)) < (0.1 if pc else 2e-9)
