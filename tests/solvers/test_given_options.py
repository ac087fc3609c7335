"""What the user gave is used, or is named as without effect."""

import warnings

import pytest
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.runtime.options import gmres_restart
from petsc_overlap.solvers import formulation

QUICK = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2", "-ksp_rtol", 1e-3]


def nested_parts(solver):
    pc = solver.ksp.getPC().getPythonContext()
    return pc, pc.ksp.getPC().getPythonContext()


@pytest.mark.parametrize("way", [None, "database", "mapping", "attributes"])
def test_a_value_that_equals_the_default_stays(small, way):
    values = {"nested_ksp_rtol": 0.05, "nested_pc_wilson_sweeps": 12}
    for name in values if way == "database" else ():
        PETSc.Options("p_")[name] = values[name]
    options = values if way == "mapping" else None
    solver = po.OverlapSolver(small.sign_mat(), options=options, prefix="p_")
    pc, wilson = nested_parts(solver)
    if way == "attributes":
        pc.ksp.rtol, wilson.sweeps = values.values()
    pc._basis = ["a mode"]
    pc.prepare_multimass()
    assert (pc.ksp.rtol, wilson.sweeps) == ((0.05, 12) if way else (0.12, 7))


def test_attributes_hold_between_solves_and_on_large_lattices(small, monkeypatch):
    monkeypatch.setattr(formulation, "LARGE_VOLUME", 1)
    solver = po.OverlapSolver(small.sign_mat(), 1.5, options={"ksp_rtol": 1e-3})
    b, (pc, wilson) = po.make_source(small.gauge.lattice), nested_parts(solver)
    solver.solve(b)
    pc.degree, wilson.kappa = 9, 0.1
    solver.ksp.setGMRESRestart(11)
    pc.ksp.setGMRESRestart(5)
    assert solver.solve(b).converged
    assert (pc._polynomial.degree, wilson.fitted.kappa) == (9, 0.1)
    assert (gmres_restart(solver.ksp), gmres_restart(pc.ksp)) == (11, 5)


@pytest.mark.parametrize(
    ("others", "idle"),
    [
        ("", "overlap_chiral off"),
        ("-ksp_type cg", "ksp_gmres_restart 50"),
        ("-ksp_type cg", "ksp_python_type petsc_overlap.SUMR"),
        ("-ksp_type cg", "pc_nested_degree 9"),
        ("-ksp_type cg", "fallback_ksp_type gmres"),
        ("-pc_type none", "pc_python_type petsc_overlap.WilsonPC"),
        ("-nested_ksp_type bcgs", "nested_ksp_gmres_restart 4"),
        ("", "ksp_sumr_verify true"),
        ("", "pc_wilson_sweeps 3"),
        ("", "fallback_ksp_rtol 1e-3"),
        ("", "fallback_ksp_typo cg"),
    ],
)
def test_an_idle_option_of_the_solver(small, others, idle):
    PETSc.Options().insertString(f"{others} -{idle}")
    with pytest.warns(UserWarning, match=f"-{idle.split()[0]}") as caught:
        po.OverlapSolver(small.sign_mat())
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        ("solve -sign_deflate 0", "-sign_eps_ncv 30"),
        ("solve -sign_deflate 0", "-sign_modes_file m.h5"),
        ("bench -bench_seconds 0.01 -bench_sign false", "-sign_poles 9"),
        ("propagator -overlap_mu 0.5,0.8 -propagator_method multimass", "-ksp_type gmres"),
        ("propagator -overlap_mu 0.5,0.8", "-ksp_gmres_restart 5"),
    ],
)
def test_an_idle_option_of_a_command(command, line, idle):
    name, *words = f"{line} {idle}".split()
    err = command(name, *QUICK[: 4 if name == "bench" else 6], *words).err
    assert [idle.split()[0] in row for row in err.splitlines() if "no effect" in row] == [True]


def test_the_fallback_keeps_the_users_choices(small):
    options = {"fallback_ksp_type": "gmres", "overlap_mixed_precision": True, "overlap_relax": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver = po.OverlapSolver(small.sign_mat(), options=options)
    solver._fall_back("NestedPC stalled")
    method = solver.formulation.method
    assert (method.ksp_type, method.mixed_precision, method.relax) == ("gmres", True, False)


def test_the_signs_tolerance_holds_for_many_masses(command, small_options):
    line = (
        "propagator",
        *small_options,
        *QUICK[4:],
        "-overlap_mu",
        "0.5,0.8",
        "-overlap_relax",
        "false",
    )
    loose, tight = (command(*line, "-sign_tol", tol).report for tol in (1e-7, 1e-13))
    assert tight["wilson_applications"] > loose["wilson_applications"]
