"""Light and massless quarks, with and without the overlap operator's modes."""

import numpy as np
import pytest
from dense import Dense, array, distance, fluxes, noise, vec
from petsc4py import PETSc

import petsc_overlap as po

RHO = po.rho_from_mu(0.001)


@pytest.fixture(scope="module")
def charged():
    dense = Dense(fluxes((3, 3, 3, 3), (1, 1)), 0.22, "antiperiodic")
    sign = dense.sign_mat()
    return dense, sign, po.overlap_modes(sign, 6)


@pytest.mark.parametrize("method", [None, "wilson_pc", "sumr", "minres", "cg_chiral", "cg_squared"])
def test_modes_save_work_for_every_method(charged, method):
    dense, sign, modes = charged
    b, options = noise(972), {"ksp_rtol": 1e-6}
    plain, deflated = (
        po.OverlapSolver(sign, RHO, method=method, options=options, modes=m).solve(vec(b))
        for m in (0, modes)
    )
    form = "normal" if method == "cg_squared" else "unitary"
    assert deflated.converged
    assert distance(dense.overlap(RHO, form) @ array(deflated.x), b) < 1e-6
    assert deflated.wilson_applications < plain.wilson_applications


@pytest.mark.parametrize("method", [None, "sumr"])
def test_rough_modes_cost_no_accuracy(charged, method):
    dense, sign, _ = charged
    with pytest.warns(UserWarning, match="tightened to 0.01"):
        rough, b = po.overlap_modes(sign, 6, tol=0.1), noise(972)
    assert rough.residuals.max() > 1e-5
    solution = po.OverlapSolver(sign, RHO, method=method, modes=rough).solve(vec(b))
    assert distance(dense.overlap(RHO) @ array(solution.x), b) < 1e-8


def test_a_users_ksp_takes_the_modes_and_another_operator_does_not(charged, small):
    _, sign, modes = charged

    def iterations(context):
        ksp = PETSc.KSP().create()
        ksp.setOperators(po.overlap_mat(sign, RHO))
        ksp.setType("fgmres")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(context)
        ksp.solve(vec(noise(972)), vec(noise(972)))
        assert ksp.reason > 0
        return ksp.its

    assert iterations(po.WilsonPC(modes)) < iterations(po.WilsonPC())
    with pytest.raises(po.InputError, match="these modes are for another"):
        po.OverlapSolver(small.sign_mat(), modes=modes)


def test_light_masses_find_modes_by_themselves_and_heavy_ones_do_not():
    sign = po.sign_mat(po.wilson_mat(fluxes((4, 4, 4, 4), (1, 1)), 0.2, bc="antiperiodic"))
    light, heavy = (
        po.solve_propagator(sign, mus, options={"ksp_rtol": 1e-5}) for mus in ([0.002, 0.01], 0.1)
    )
    assert light.converged
    assert (light.settings["overlap_modes"], heavy.settings["overlap_modes"]) == (2, 0)


def test_many_masses_with_zero_modes_match_dense(charged):
    dense, sign, modes = charged
    mus = [0.001, 0.003, 0.02, 0.02, 0.3]
    propagator = po.solve_propagator(sign, mus, modes=modes, columns=4)
    for mu, claimed in zip(mus, propagator.true_residuals, strict=True):
        defects = dense.massive(mu) @ propagator.array(mu).reshape(-1, 12) - dense.one[:, :12]
        assert np.linalg.norm(defects, axis=0).max() < 1e-8
        np.testing.assert_allclose(np.linalg.norm(defects, axis=0), claimed, atol=1e-9)


@pytest.mark.parametrize("choice", ["-overlap_mu 0", "-overlap_rho 1 -options_file cg_chiral"])
def test_a_massless_solve(small, small_options, command, choice):
    report = command("solve", *small_options, *choice.split()).report
    exact = np.linalg.norm(np.linalg.inv(small.overlap(1))[:, 0])
    assert report["solution_norm"] == pytest.approx(exact, rel=1e-6)


def test_a_massless_solve_with_zero_modes_is_singular(charged):
    with pytest.raises(po.InputError, match=r"singular.*2 zero mode"):
        po.OverlapSolver(charged[1], 1).solve(vec(noise(972)))
