"""The overlap operator at a chemical potential: the kernel, solves, and what is refused."""

import combinations
import h5py
import model
import numpy as np
import pytest
from combinations import POTENTIAL_CHOICES, options_of, words_of
from dense import distance, grid_links, noise, times, vec
from pairwise import covering
from petsc4py import PETSc
from raising import raises

import petsc_overlap as po
from petsc_overlap.stencil.packed import simd_paths


def dense_overlap(m, rho):
    return rho * np.eye(len(m)) + model.times_gamma5(model.newton_sign(model.times_gamma5(m)))


@pytest.fixture(scope="module")
def sign(small):
    return po.sign_mat(po.wilson_mat(small.gauge, 0.21, chemical_potential=-0.3))


@pytest.fixture(scope="module")
def unitary(small):
    return dense_overlap(model.wilson(grid_links(small.gauge), 0.21, (0, 0, 0, 0), 0, -0.3), 0)


@pytest.mark.parametrize("csw, potential", [(0, 0.3), (1.1, -0.2)])
def test_the_kernel_equals_the_model(small, csw, potential):
    keywords, x = {"csw": csw, "chemical_potential": potential, "bc": (0.3, 0, 0, 1)}, noise(576)
    m = model.wilson(grid_links(small.gauge), 0.2, keywords["bc"], csw, potential)
    for hermitian, expected in (True, model.times_gamma5(m)), (False, m):
        mats = [
            po.wilson_mat(small.gauge, hermitian=hermitian, simd=s, **keywords)
            for s in simd_paths()
        ]
        for mat in *mats, po.wilson_matrix(small.gauge, hermitian=hermitian, **keywords):
            assert distance(times(mat, x), expected @ x) < 1e-14
            assert distance(times(mat, x, "multHermitian"), expected.conj().T @ x) < 1e-14


@pytest.mark.parametrize(
    "csw, bc, expected", [(0, (1, 1, 1, 1), 123.747358409683), (1, (0, 0, 0, 1), 124.344950541907)]
)
def test_bridges_norms(data, csw, bc, expected):
    gauge = po.read_gauge(data / "bridgepp_conf_04040408.txt.gz", dims=(4, 4, 4, 8))[0]
    m = po.wilson_mat(gauge, 0.12, csw=csw, chemical_potential=0.3, bc=bc, hermitian=False)
    b = np.tile(np.repeat(2**0.5 * (1 + 1j) * np.array([0, 0, 1, -1]), 3), 512)
    assert np.linalg.norm(times(m, b)) == pytest.approx(expected, rel=1e-12)


def test_the_norms_on_milcs_field(data):
    gauge = po.read_gauge(data / "milc_lat.sample.l4444")[0]
    sign = po.sign_mat(po.wilson_mat(gauge, chemical_potential=0.3, bc="antiperiodic"))
    rho, b = po.rho_from_mu(0.1), po.make_source(gauge.lattice)
    solution = po.OverlapSolver(sign, rho).solve(b)
    assert solution.converged and solution.report()["sign_error_is_estimate"]
    assert [(sign * b).norm(), (rho + 1) * solution.solution_norm] == pytest.approx(
        [1.0106447, 1.0928343]
    )


def sign_of_noise(links, potential):
    lattice = po.Lattice((2, 3, 2, 4))
    gauge, sites = po.GaugeField(lattice), lattice.global_sites
    with gauge.edit() as own:
        own[:] = links[sites]
    sign = po.sign_mat(po.wilson_mat(gauge, 0.2, chemical_potential=potential), tol=1e-6, degree=11)
    return sites, times(sign, noise(576).reshape(-1, 12)[sites])


@pytest.mark.parametrize("size, potential", [(2, 0.2), (3, -0.2), (4, 0.2)])
def test_the_sign_function_on_several_ranks(small, ranks, size, potential):
    gauge = po.stout_smear(small.gauge, 0.1, 10)
    m = model.wilson(grid_links(gauge), 0.2, (0, 0, 0, 0), 0, potential)
    expected = (model.newton_sign(model.times_gamma5(m)) @ noise(576)).reshape(-1, 12)
    for sites, found in ranks(size, sign_of_noise, gauge.links, potential):
        assert distance(found, expected[sites].ravel()) < 1e-6


def test_the_forms_of_the_overlap_operator(sign, unitary):
    d, x = unitary + 1.2 * np.eye(576), noise(576)
    for form, expected in ("unitary", d), ("adjoint", d.conj().T), ("normal", d.conj().T @ d):
        mat = po.overlap_mat(sign, 1.2, form)
        assert distance(times(mat, x), expected @ x) < 1e-9
        assert distance(times(mat, x, "multHermitian"), expected.conj().T @ x) < 1e-9


def test_a_propagator_is_stored_and_gives_the_nucleon_but_no_meson(small, sign, unitary, tmp_path):
    path, mus = tmp_path / "p.h5", [0.5, 0.7]
    po.solve_propagator(sign, mus, file=path, contract=False, options={"ksp_rtol": 1e-6})
    stored, d = po.read_propagator(path, contract=False), 0.75 * np.eye(576) + 0.25 * unitary
    quark = (np.linalg.inv(d) - np.eye(576))[:, :12] / 0.5
    expected = model.nucleons(quark)["positive"].reshape(4, -1).sum(axis=1)
    assert distance(po.nucleon_correlators(stored, 0.5)["positive"], expected) < 1e-5
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 203
    for contract in po.contract_propagator, lambda p: po.meson_correlators(p, 0.5, other_mu=0.7):
        with pytest.raises(po.InputError, match="gamma5-Hermitian"):
            contract(stored)
    with pytest.raises(po.InputError, match="another wilson_chemical_potential"):
        po.solve_propagator(po.sign_mat(po.wilson_mat(small.gauge, 0.21)), mus, file=path)


REFUSED = {
    "po.OverlapSolver(sign, method='sumr')": "SUMR",
    "po.OverlapSolver(sign, method='minres')": "MINRES",
    "po.OverlapSolver(sign, options={'ksp_type': 'cg'})": "CG",
    "po.OverlapSolver(sign, options={'overlap_system': 'squared'})": "squared",
    "po.OverlapSolver(sign, options={'overlap_recycle': 20})": "recycle",
    "po.OverlapSolver(sign, modes=2)": "overlap modes",
    "po.overlap_modes(sign)": "overlap modes",
    "po.overlap_mat(sign, form='hermitian')": "D_h",
    "po.overlap_spectrum(sign, 1.1)": "overlap_spectrum",
    "po.compare_methods(sign, 1.1, b)": "comparison",
    "po.solve_propagator(sign, 0.1)": "mesons",
    "po.solve_propagator(sign, 0.1, contract=False, every_slice=True)": "every_slice",
    "po.mode_number(sign, 0.5)": "mode number",
    "po.quark_loops(sign, 0.1)": "one-end trick",
    "po.index_density(sign)": "index density",
    "po.three_point_correlators(sign, quark(), 0.1, sink_time=1)": "sequential",
}


@pytest.mark.parametrize("call", REFUSED)
def test_what_needs_hermiticity_is_refused_by_name(small, sign, call):
    def quark():
        return po.solve_propagator(small.sign_mat(), 0.1, options={"ksp_max_it": 0})

    b = po.make_source(small.gauge.lattice)
    with pytest.raises(po.InputError, match=f"{REFUSED[call]}.* needs a Hermitian kernel"):
        eval(call, {"po": po, "sign": sign, "b": b, "quark": quark})


def test_sumr_refuses_it_in_a_users_own_ksp(sign):
    ksp = PETSc.KSP().create()
    ksp.setOperators(po.overlap_mat(sign))
    ksp.setType("python")
    ksp.setPythonType("petsc_overlap.SUMR")
    with raises(po.InputError, "SUMR needs a Hermitian kernel"):
        ksp.solve(vec(noise(576)), vec(noise(576)))


def test_a_solve_function_may_not_ignore_the_potential(small_options, capfd):
    def solve(problem):
        sign = po.sign_mat(po.wilson_mat(problem.gauge, problem.kappa))
        return po.OverlapSolver(sign).solve(problem.source)

    assert po.run_solve(solve, [*map(str, small_options), "-wilson_chemical_potential", "0.1"]) == 2
    assert "ignores -wilson_chemical_potential" in capfd.readouterr().err


UNFIT = {"sign": ("fixed", "stored"), "solver": ("recycling", "sumr", "cg")}
FIT = {
    k: [v for v in values if v not in UNFIT.get(k, ())] for k, values in POTENTIAL_CHOICES.items()
}
FIRST = {name: next(iter(values)) for name, values in POTENTIAL_CHOICES.items()}
QUICK = [
    FIRST | {"kernel": "clover", "potential": -0.15, "sign": "projected"},
    FIRST | {"boundary": "twisted", "solver": "plain", "smearing": "stout"},
    *(FIRST | {name: value} for name in UNFIT for value in UNFIT[name]),
]
ALL = [pytest.param(c, marks=pytest.mark.exhaustive) for c in covering(FIT, 1, bool)]


@pytest.mark.parametrize("combination", [*QUICK, *ALL])
def test_a_combination_equals_the_model_or_is_refused(combination, command):
    print(combination)
    combinations.write_inputs(combination)
    options = options_of(combination, POTENTIAL_CHOICES)
    line = ["-gauge_format", "npy", "-overlap_rho", 2, "-source_file", "source.npy"]
    line += [*words_of(options), "-solution_file", "x.npy"]
    if any(combination[name] in UNFIT[name] for name in UNFIT):
        assert "needs a Hermitian" in command("solve", *line, on=combination["ranks"], status=2).err
        return
    m = combinations.model_kernel(combination, options)[0]
    # A symmetric field can have an eigenvalue right on the axis.
    if np.abs(np.linalg.eigvals(model.times_gamma5(m)).real).min() < 1e-9:
        assert "imaginary axis" in command("solve", *line, on=combination["ranks"], status=1).err
        return
    may_fail = combination["sign"] == "mfn"  # its restarts stall on an ill-conditioned Q
    run = command("solve", *line, on=combination["ranks"], status=(0, 1) if may_fail else 0)
    if may_fail and "MFN (-sign_mfn_*) has not converged" in run.err:
        assert run.report is None
        return
    d = dense_overlap(m, 2)
    residual = distance(d @ np.load("x.npy").ravel(), np.load("source.npy").ravel())
    assert abs(residual - run.report["true_residual"]) <= run.report["residual_uncertainty"]
    assert residual < 1e-8 and "an estimate" in run.out
