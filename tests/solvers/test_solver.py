import gc
import resource

import numpy as np
import pytest
from dense import array, distance, free_propagator, noise, vec
from petsc4py import PETSc
from raising import raises

import petsc_overlap as po
from petsc_overlap.runtime.options_file import shipped_names
from petsc_overlap.solvers import formulation
from petsc_overlap.stencil import _loops

METHODS = [name for name in shipped_names() if name not in ("spectrum", "hmc_2+1")]


@pytest.fixture(scope="module")
def sign(small):
    return small.sign_mat(deflate=16)


def dense_residual(small, rho, solution, b):
    form = "normal" if solution.settings["overlap_system"] == "squared" else "unitary"
    return distance(small.overlap(rho, form) @ array(solution.x), b)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("quick", [False, True], ids=["plain", "relaxed"])
def test_every_options_file_reports_its_true_residual(small, sign, method, quick):
    options = {"overlap_relax": quick, "overlap_mixed_precision": quick}
    b = noise(576)
    solution = po.OverlapSolver(sign, 1.15, method=method, options=options).solve(vec(b))
    exact = dense_residual(small, 1.15, solution, b)
    assert solution.converged
    assert exact <= 1e-8
    assert abs(solution.true_residual - exact) <= solution.residual_uncertainty < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_rtol": 1e-12},
        {"ksp_rtol": 1e-12, "overlap_system": "squared"},
        {"ksp_type": "gmres", "overlap_relax": True, "ksp_gmres_restart": 7},
        {"ksp_type": "gmres", "overlap_form": "hermitian"},
        {"ksp_type": "gmres", "pc_python_type": "petsc_overlap.WilsonPC"},
        {"nested_pc_type": "none", "pc_nested_degree": 11},
        {"overlap_form": "normal"},
        {"pc_type": "none"},
    ],
    ids=str,
)
def test_pieces_combine(small, sign, options):
    b = noise(576)
    solution = po.OverlapSolver(sign, 1.15, options=options).solve(vec(b))
    assert solution.converged
    assert dense_residual(small, 1.15, solution, b) <= options.get("ksp_rtol", 1e-8)


def test_half_storage_costs_the_preconditioner_little(monkeypatch):
    gauge, work = po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=8), {}
    for slow in True, False:
        monkeypatch.setattr(_loops, "half_is_slow", lambda slow=slow: slow)
        sign = po.sign_mat(po.wilson_mat(gauge), deflate=0)
        solution = po.OverlapSolver(sign).solve(po.make_source(gauge.lattice))
        assert solution.converged
        work[slow] = solution.wilson_applications
    assert work[False] < 1.15 * work[True]


def test_each_gain_saves_applications_of_q():
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=8)
    sign, b = po.sign_mat(po.wilson_mat(gauge), deflate=10), po.make_source(gauge.lattice)
    ladder = ("sumr", {}), ("sumr", {"overlap_relax": True}), ("wilson_pc", {}), (None, {})
    plain, relaxed, wilson, default = (
        po.OverlapSolver(sign, method=method, options=options).solve(b)
        for method, options in ladder
    )
    assert relaxed.wilson_applications < 0.7 * plain.wilson_applications
    assert wilson.wilson_applications < 0.6 * relaxed.wilson_applications
    assert default.wilson_applications < 0.6 * relaxed.wilson_applications
    assert default.sign_applications < wilson.sign_applications / 2


@pytest.mark.parametrize("bc", ["periodic", "antiperiodic"])
def test_free_field_closed_form(bc):
    lattice = po.Lattice((3, 4, 2, 6))
    sign = po.sign_mat(po.wilson_mat(po.GaugeField(lattice), 0.19, bc=bc))
    x = array(po.OverlapSolver(sign, 1.1).solve(po.make_source(lattice, spin=2, colour=1)).x)
    exact = free_propagator(lattice.dims, 0.19, 1.1, bc)[..., 2, None] * [0, 1, 0]
    assert distance(x, exact.ravel()) < 2e-7


@pytest.mark.parametrize("method", ["sumr", "minres", "cgne", "cg_chiral", "fast"])
def test_zero_and_eigenvector_sources(small, sign, method):
    solver = po.OverlapSolver(sign, 1.15, method=method)
    zero = solver.solve(vec(np.zeros(576, complex)))
    assert (zero.converged, zero.iterations, zero.solution_norm) == (True, 0, 0)
    phi, upper = np.linalg.eigh((small.sign + small.g5 @ small.sign @ small.g5) / 2 @ small.g5)
    value = phi[100] + 1j * np.sqrt(1 - phi[100] ** 2)
    b = (small.g5 @ small.sign - value.conjugate() * small.one) @ upper[:, 100]
    solution = solver.solve(vec(b))
    assert distance(array(solution.x), b / (1.15 + value)) < 1e-7
    assert solution.iterations <= 2 or method == "fast"


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_sources_scale_does_not_matter(small, sign, scale):
    solution = po.OverlapSolver(sign, 1.15).solve(vec(scale * noise(576)))
    assert distance(small.overlap(1.15) @ array(solution.x) / scale, noise(576)) < 1e-8


def test_a_guess_and_a_new_mass_reuse_the_solver(small, sign):
    solver, b = po.OverlapSolver(sign, 1.15), vec(noise(576))
    assert solver.solve(b, guess=solver.solve(b).x).iterations == 0
    solver.rho = 1.4
    assert dense_residual(small, 1.4, solver.solve(b), noise(576)) < 1e-8


def test_a_solver_follows_a_new_kappa(small):
    q = po.wilson_mat(small.gauge, bc=small.bc)
    solver, b = po.OverlapSolver(po.sign_mat(q, deflate=4), 1.15), noise(576)
    solver.solve(vec(b))
    q.getPythonContext().kappa = small.kappa
    assert dense_residual(small, 1.15, solver.solve(vec(b)), b) < 1e-8


@pytest.mark.parametrize("coarse", [{"tol": 1e-3}, {"poles": 3}])
def test_a_coarse_sign_function_is_mended_by_more_passes(small, coarse):
    b = noise(576)
    solution = po.OverlapSolver(small.sign_mat(**coarse), 1.15, method="sumr").solve(vec(b))
    assert solution.passes > 1
    assert solution.converged
    assert dense_residual(small, 1.15, solution, b) < 1e-8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_max_it": 2}, "limit of 2"),
        ({"ksp_rtol": 1e-17}, "double precision"),
        ({"ksp_type": "preonly"}, "stopped falling"),
    ],
)
def test_a_miss_is_no_success(small, sign, options, cause):
    solution = po.OverlapSolver(sign, 1.15, options=options).solve(vec(noise(576)))
    assert not solution.converged
    assert cause in solution.reason
    assert solution.true_residual == pytest.approx(
        dense_residual(small, 1.15, solution, noise(576)), rel=0.02, abs=1e-13
    )


class Useless:
    def apply(self, pc, x, y):
        y.set(1.0)


def test_a_stalled_preconditioner_falls_back_to_sumr(small, sign):
    options = {"ksp_type": "fgmres", "pc_python_type": f"{__name__}.Useless"}
    solution = po.OverlapSolver(sign, 1.15, options=options).solve(vec(noise(576)))
    assert "SUMR (after Useless stalled)" in solution.method
    assert solution.settings["preconditioner"] is None
    assert dense_residual(small, 1.15, solution, noise(576)) < 1e-8


@pytest.mark.parametrize("context", ["WilsonPC", "NestedPC"])
def test_preconditioners_serve_a_users_ksp_and_refuse_other_mats(small, sign, context):
    def solve(mat):
        ksp, x = PETSc.KSP().create(), vec(noise(576))
        ksp.setOperators(mat)
        ksp.setType("fgmres")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonType(f"petsc_overlap.{context}")
        ksp.solve(vec(noise(576)), x)
        return array(x)

    assert distance(small.overlap(1.15) @ solve(po.overlap_mat(sign, 1.15)), noise(576)) < 1e-5
    for wrong in sign, po.overlap_mat(sign, 1.15, "normal"):
        with raises(po.InputError, "needs the unitary overlap_mat"):
            solve(wrong)


def test_bad_sources_are_refused(sign):
    solver = po.OverlapSolver(sign)
    with pytest.raises(po.InputError, match="spinor Vec"):
        solver.solve(vec(noise(100)))
    with pytest.raises(po.InputError, match="NaN"):
        solver.solve(vec(np.nan * noise(576)))


def test_dropped_solvers_free_their_memory():
    gauge = po.GaugeField(po.Lattice((4, 4, 4, 4)))
    b = po.make_source(gauge.lattice)

    def resident_after(count):
        for i in range(count):
            sign = po.sign_mat(po.wilson_mat(gauge), deflate=0)
            method = ("fast", "sumr")[i % 2]
            po.OverlapSolver(sign, 3.0, method=method, options={"ksp_rtol": 0.1}).solve(b)
        gc.collect()
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize()

    # One solver holds about 5 MB.
    assert -resident_after(20) + resident_after(200) < 20e6


def test_a_misspelt_key_is_refused(sign):
    with pytest.raises(po.InputError, match="ksp_rtoll"):
        po.OverlapSolver(sign, options={"ksp_rtoll": 1e-12})


@pytest.mark.parametrize("rho", [1.15, 1.01])
def test_taking_turns_in_memory_keeps_the_answer(small, sign, monkeypatch, rho):
    monkeypatch.setattr(formulation, "LARGE_VOLUME", 1)
    solver = po.OverlapSolver(sign, rho)
    for _ in range(2):
        solution = solver.solve(vec(noise(576)))
        assert "SUMR" not in solution.method
        assert dense_residual(small, rho, solution, noise(576)) < 1e-8
        assert not sign.getPythonContext().set_up()._solvers


@pytest.mark.parametrize("method", ["fast", "wilson_pc"])
def test_heavy_masses_stay_within_the_range_of_half_storage(method):
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=3)
    sign, b = po.sign_mat(po.wilson_mat(gauge), deflate=0), po.make_source(gauge.lattice)
    for rho in 200, 1e4, 1e9:
        solution = po.OverlapSolver(sign, rho, method=method).solve(b)
        assert solution.converged
        assert "SUMR" not in solution.method
        assert solution.solution_norm == pytest.approx(1 / rho, rel=2 / rho + 1e-8)
