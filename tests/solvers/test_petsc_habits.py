"""A sample of PETSc's types, monitors and views: each gives the answer or names the cause."""

import os

import numpy as np
import pytest
from petsc4py import PETSc

from petsc_overlap.runtime.options_file import shipped_names
from petsc_overlap.runtime.vectors import scalar_count


@pytest.fixture
def solve(small_options, command):
    return lambda *options, **how: command(
        "solve", *small_options, "-overlap_rho", 1.5, *options, **how
    )


@pytest.mark.parametrize(
    "kind", ["cgne", "lsqr", "cgls", "bicg", "bcgs", "tfqmr", "pipeprcg", "pipecr", "gcr", "cr"]
)
def test_ksp_types(small, solve, kind):
    exact = np.linalg.norm(np.linalg.inv(small.overlap(1.5))[:, 0])
    assert solve("-ksp_type", kind).report["solution_norm"] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "method", [name for name in shipped_names() if name not in ("spectrum", "hmc_2+1")]
)
def test_a_purely_absolute_tolerance(solve, method):
    report = solve(
        "-options_file", method, "-ksp_rtol", 0, "-ksp_atol", 1e-5, "-source_type", "wall"
    ).report
    assert 1e-8 < report["true_residual"] * 12**0.5 <= 1e-5


def test_the_same_for_propagator_and_compare(small_options, command):
    line = [*small_options, "-overlap_mu", 0.5, "-ksp_rtol", 0, "-ksp_atol", 1e-5]
    assert command("propagator", *line).report["masses"][0]["true_residual"] <= 1e-5
    assert command("compare", *line, "-compare_methods", "sumr").report["bounds_hold"]


def test_sumrs_iterates_are_written(solve):
    report = solve("-options_file", "sumr", "-ksp_monitor_solution", "binary:it.bin").report
    assert os.path.getsize("it.bin") == (report["iterations"] + 1) * (
        16 * 576 + 2 * PETSc.IntType().itemsize
    )


@pytest.mark.parametrize("choice", ["-options_file sumr -ksp_view", "-nested_ksp_view"])
def test_views_of_blocks_of_columns(small_options, command, choice):
    options = ["-overlap_mu", 0.9, "-ksp_rtol", 1e-2, "-propagator_columns", 5, *choice.split()]
    shown = command("propagator", *small_options, *options).out
    assert all(f"rows={scalar_count(columns * 576)}," in shown for columns in (5, 2))


class Blind:
    """A PC that sees only the first entry."""

    def apply(self, pc, x, y):
        y.set(x.getArray(readonly=True)[0] + 1)


def test_an_error_for_a_miss_waits_for_the_fallback(solve):
    weak = f"-ksp_type fgmres -pc_python_type {__name__}.Blind -ksp_error_if_not_converged"
    assert "stalled" in solve(*weak.split()).report["method"]


def test_petscs_whole_message_is_shown(small_options, command):
    run = command("spectrum", *small_options, "-eps_type", "lanczos", status=2)
    assert "-eps_lanczos_reorthog" in run.err


@pytest.mark.parametrize("kind", ["lobpcg", "arnoldi"])
def test_eps_types(small, small_options, command, kind):
    options = ["-eps_type", kind, "-eps_nev", 1, "-spectrum_wilson_m", 0]
    report = command("spectrum", *small_options, *options).report
    lowest = np.linalg.eigvalsh(small.overlap(1.06, "normal"))[0]
    assert min(report["eigenvalues"]["D_n"]) == pytest.approx(lowest)


@pytest.mark.parametrize("option", ["-ksp_monitor", "-nested_ksp_monitor_true_residual"])
@pytest.mark.parametrize("viewer", ["binary:it.bin", "::ascii_matlab"])
def test_a_viewer_that_a_monitor_lacks_is_refused(solve, option, viewer):
    assert f"{option} cannot be shown as" in solve(option, viewer, status=2).err


@pytest.mark.parametrize("option", ["-nested_ksp_type pipelcg", "-nested_pc_type redistribute"])
def test_inner_types_that_would_crash_are_refused(solve, option):
    assert "cannot " in solve(*option.split(), status=2).err
