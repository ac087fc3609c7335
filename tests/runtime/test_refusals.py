"""Options that PETSc or SLEPc cannot use on our operators are named, with the cause."""

import numpy as np
import pytest
from dense import Dense

import petsc_overlap as po

FIELD = ["-lattice_dims", "2,2,2,2", "-gauge_sweeps", 2]
BLIND = "cannot stop at its tolerance"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve -ksp_type cg -ksp_norm_type none", f"-ksp_norm_type none the KSP {BLIND}"),
        ("propagator -ksp_type bcgs -ksp_norm_type NONE", BLIND),
        ("solve -ksp_convergence_test skip", f"-ksp_convergence_test skip the KSP {BLIND}"),
        ("solve -ksp_type cg -ksp_check_norm_iteration 99999", BLIND),
        ("solve -fallback_ksp_type cg -fallback_ksp_norm_type none", "-fallback_ksp_norm_type"),
        ("solve -ksp_type gmres -ksp_norm_type natural", "-ksp_norm_type natural cannot be used"),
        ("solve -ksp_pc_side left", "-ksp_pc_side left cannot be used for the KSP fgmres"),
        ("solve -nested_ksp_pc_side left", "-nested_ksp_pc_side left cannot be used"),
        ("solve -ksp_type gmres -ksp_diagonal_scale", "needs a stored diagonal"),
        ("solve -sign_eps_interval 0,1", "-sign_eps_interval 0,1 may not choose"),
        ("spectrum -spectrum_range all -eps_interval 0,1", "may not choose"),
        ("spectrum -m_eps_hermitian", "-m_eps_hermitian does not fit"),
        ("spectrum -m_eps_type power", "-m_eps_type power cannot be used for the eigenvalues"),
        ("spectrum -m_st_type sinvert", "-m_st_type sinvert cannot be used"),
        ("modes -eps_type nosuch", "-eps_type nosuch cannot be used"),
    ],
)
def test_the_option_and_the_cause_are_named(command, line, cause):
    last = command(*line.split(), *FIELD, status=2).err.splitlines()[-1]
    assert cause in last and len(last) < 250


def test_a_fixed_number_of_iterations_still_serves(small):
    b = po.make_source(small.gauge.lattice)
    blind = {"ksp_type": "cg", "ksp_norm_type": "none"}
    with pytest.raises(po.InputError, match=BLIND):
        po.OverlapSolver(small.sign_mat(), options=blind)
    with pytest.warns(UserWarning, match=BLIND):
        po.OverlapSolver(small.sign_mat(), options=blind | {"ksp_max_it": 500})
    for options in blind | {"ksp_max_it": 20}, {"nested_ksp_norm_type": "none"}:
        assert po.OverlapSolver(small.sign_mat(), 3.0, options=options).solve(b).converged


def test_the_whole_spectrum_ignores_other_eigensolvers_and_says_so(command):
    options = ["-eps_type", "gd", "-q_st_type", "sinvert", "-m_eps_type", "jd"]
    run = command("spectrum", *FIELD, "-spectrum_range", "all", *options)
    assert "-eps_type gd -m_eps_type jd -q_st_type sinvert will have no effect" in run.err
    gauge = po.generate_gauge(po.Lattice((2,) * 4), sweeps=2)
    expected = np.linalg.eigvalsh(Dense(gauge, 0.2, "periodic").q)
    assert np.sort(run.report["eigenvalues"]["Q"]) == pytest.approx(expected, abs=1e-12)
