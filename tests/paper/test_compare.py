import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import petsc_overlap as po
from petsc_overlap.paper import audit
from petsc_overlap.paper.bounds import predicted_iterations


def test_the_prediction_is_the_first_iteration_whose_bound_is_met():
    k = predicted_iterations("SUMR", 1.06, 1e-8)
    assert 2 / 0.06 * 1.06**-k <= 1e-8 < 2 / 0.06 * 1.06 ** -(k - 1)
    assert predicted_iterations("MINRES", 1.06, 1e-8) == 2 * k


@pytest.mark.parametrize(
    ("system", "bounds"),
    [("propagator", [2, 2, 3, 3]), ("squared", [2, 2, 2, 2])],
)
def test_methods_agree_and_keep_their_bounds(small, small_options, command, system, bounds):
    options = ["-overlap_system", system, "-overlap_rho", 1.4, "-plot_file", "c.png"]
    report = command("compare", *small_options, *options).report
    matrix = small.overlap(1.4, "normal" if system == "squared" else "unitary")
    assert [len(method["bound_ratios"]) for method in report["methods"]] == bounds
    for method in report["methods"]:
        assert method["solution_norm"] == pytest.approx(np.linalg.norm(np.linalg.inv(matrix)[:, 0]))
        assert method["iterations"] < method["predicted_iterations"]
        assert all(1e-3 < ratio < 1 for ratio in method["bound_ratios"].values())
        sweep = method["sweeps"][0]
        np.testing.assert_allclose(sweep["true_residual"], sweep["residual"], rtol=0.01, atol=2e-9)


def test_measuring_is_left_out_of_the_counts(small_options, command):
    common = [*small_options, "-overlap_rho", 1.4, "-sign_deflate", 8]
    (compared,) = command("compare", *common, "-compare_methods", "cgne").report["methods"]
    alone = command("solve", *common, "-options_file", "cgne.opts").report
    for key in "iterations", "sign_applications", "wilson_applications":
        assert compared[key] == alone[key]
    assert alone["sign_applications"] == 2 * alone["iterations"] + 2


def test_a_violated_bound_gives_status_one(small_options, command, monkeypatch):
    monkeypatch.setattr(audit, "decay", lambda krylov, rho, k: math.exp(-k))
    run = command(
        "compare", *small_options, "-overlap_rho", 1.4, "-compare_methods", "sumr", status=1
    )
    assert "VIOLATED" in run.out
    assert run.report["bounds_hold"] is False


def test_a_reference_held_up_by_rounding_serves_and_an_unfinished_one_does_not(command):
    nearly_singular = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2", "-wilson_kappa", 0.1251]
    line = ["compare", *nearly_singular, "-overlap_rho", 1.01, "-sign_deflate", 0]
    line += ["-compare_methods", "cgne"]
    (method,) = command(*line).report["methods"]
    assert 0.1 < method["bound_ratios"]["energy norm"] < 1
    unfinished = command(*line, "-reference_ksp_max_it", 1, status=1)
    assert "reference solve failed" in unfinished.err


def test_the_function_gives_what_the_command_reports(small, small_options, command):
    sign, b = small.sign_mat(), po.make_source(small.gauge.lattice)
    comparison = po.compare_methods(sign, 1.6, b, methods=["minres"], check_every=3)
    options = ["-overlap_rho", 1.6, "-compare_methods", "minres", "-compare_check_every", 3]
    report = command("compare", *small_options, *options).report
    assert comparison.converged is comparison.bounds_hold is True
    (ours,), (theirs,) = comparison.methods, report["methods"]
    assert (ours.iterations, ours.bound_ratios) == (theirs["iterations"], theirs["bound_ratios"])
    assert ours.report().keys() == theirs.keys()
    assert ours.x.norm() == pytest.approx(np.linalg.norm(np.linalg.inv(small.overlap(1.6))[:, 0]))
    po.draw_convergence(axes := Figure().subplots(), comparison)
    assert list(axes.lines[0].get_ydata()) == ours.sweeps[0].residual
