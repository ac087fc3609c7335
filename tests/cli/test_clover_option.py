"""-wilson_csw in the commands, and in the files that they store."""

import runpy
from pathlib import Path
from unittest import mock

import h5py
import model
import numpy as np
import pytest
from launch import ROOT

import petsc_overlap as po
from petsc_overlap.formats.stored import hdf5

DIMS, CLOVER = (2, 2, 2, 2), ["-wilson_csw", 1.2]
FIELD = ["-gauge_file", "links.npy", "-gauge_format", "npy", "-lattice_bc", "antiperiodic"]
HEAVY = [*FIELD, "-overlap_rho", 2]


@pytest.fixture
def m(command):
    """The dense M of FIELD and CLOVER, whose links are saved in the command's folder."""
    np.save("links.npy", links := model.rough_links(DIMS, 4))
    return model.wilson(links, 0.2, (0, 0, 0, 1), 1.2)


def solution_norm(m):
    return np.linalg.norm(np.linalg.inv(2 * model.Overlap(m).d0 + np.eye(len(m)))[:, 0])


def test_solve_and_compare(command, m):
    run = command("solve", *HEAVY, *CLOVER)
    assert run.report["solution_norm"] == pytest.approx(solution_norm(m), rel=1e-7)
    assert run.report["wilson_csw"] == 1.2
    assert "c_sw 1.2" in run.out
    assert command("solve", *HEAVY).report["wilson_csw"] == 0
    report = command("compare", *HEAVY, *CLOVER, "-compare_methods", "sumr").report
    assert (report["wilson_csw"], report["bounds_hold"]) == (1.2, True)


def test_the_whole_spectrum_is_not_taken_for_even_odd(command, m):
    command("spectrum", *HEAVY, *CLOVER, "-spectrum_range", "all", "-spectrum_vectors_file", "s.h5")
    with h5py.File("s.h5") as file:
        distances = np.abs(file["M/values"][:][:, None] - np.linalg.eigvals(m))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


def test_bench_times_it_and_gauge_refuses_it(command, m):
    runs = [command("bench", *FIELD, "-bench_seconds", 0.01, *csw) for csw in ([], CLOVER)]
    assert ["clover" in run.out for run in runs] == [False, True]
    plain, clover = (run.report["forecast"]["solve_bytes"] for run in runs)
    assert clover - plain == 16 * 54 * (8 + 4 + 2)
    refusal = command("gauge", *FIELD, *CLOVER, "-matrix_output", "m.mtx", status=2).err
    assert "-wilson_csw is an option of" in refusal


@pytest.mark.parametrize(
    "words",
    [
        ["propagator", *HEAVY, "-propagator_file", "f.h5"],
        ["modes", *FIELD, "-overlap_modes", 2, "-overlap_modes_file", "f.h5"],
        ["solve", *HEAVY, "-sign_deflate", 2, "-sign_modes_file", "f.h5"],
    ],
    ids=lambda words: words[0],
)
def test_a_file_is_refused_for_another_value(command, m, words):
    command(*words)
    assert "wilson_csw" in command(*words, *CLOVER, status=2).err
    Path("f.h5").unlink()
    command(*words, *CLOVER)
    for other in [], ["-wilson_csw", 1]:
        assert "wilson_csw" in command(*words, *other, status=2).err
    command(*words, *CLOVER)
    with h5py.File("f.h5") as file:
        assert file.attrs["format_version"] == 101  # which earlier releases refuse


@pytest.mark.parametrize(("first", "second"), [([], CLOVER), (CLOVER, [])])
def test_checkpoints_are_refused_for_another_value(command, m, first, second):
    words = ["propagator", *HEAVY, "-propagator_file", "f.h5"]
    joining = "petsc_overlap.formats.stored.resuming.PropagatorFile.join"
    with mock.patch(joining, side_effect=po.InputError):
        command(*words, *first, status=2)
    with mock.patch("petsc_overlap.formats.stored.parts.is_running", return_value=False):
        assert "another wilson_csw" in command(*words, *second, status=2).err
        assert command(*words, *first).report["resumed_columns"] == 12


def test_a_released_file_has_no_clover_term(command, released):
    words = ["-gauge_file", "links.npy", "-wilson_kappa", 0.21, "-lattice_bc", "antiperiodic"]
    for name, *file in (
        ("propagator", "-propagator_file", "propagator.h5"),
        ("solve", "-sign_modes_file", "eigenpairs.h5"),
    ):
        refusal = command(name, *words, *file, *CLOVER, status=2).err
        assert "wilson_csw" in refusal
        assert "0.0, not 1.2" in refusal
    assert not hdf5.difference({}, {"wilson_csw": 0.0})
    assert not hdf5.difference({"wilson_csw": 0.0}, {"wilson_csw": None})


def test_results_of_two_kernels_do_not_mix(m):
    gauge = po.read_gauge("links.npy", format="npy")[0]
    signs = [po.sign_mat(po.wilson_mat(gauge, csw=csw, bc="antiperiodic")) for csw in (0, 1.2)]
    plain = po.solve_propagator(signs[0], [0.5])
    po.solve_propagator(signs[1], [0.5], file="clover.h5")
    clover = po.read_propagator("clover.h5")
    assert clover.report()["wilson_csw"] == 1.2
    for quark, antiquark in (plain, clover), (clover, plain):
        with pytest.raises(po.InputError, match="another wilson_csw"):
            po.meson_correlators(quark, 0.5, antiquark=antiquark)
    with pytest.raises(po.InputError, match="another wilson_csw"):
        po.OverlapSolver(signs[0], modes=po.overlap_modes(signs[1], 1))


def test_a_solve_function_cannot_ignore_the_option(m, capfd):
    def older(problem):
        sign = po.sign_mat(po.wilson_mat(problem.gauge, problem.kappa, bc=problem.bc))
        solutions.append(po.OverlapSolver(sign, problem.rho).solve(problem.source))
        return solutions[-1]

    def own_kernel(problem):
        sign = po.sign_mat(po.wilson_matrix(problem.gauge), lattice=problem.gauge.lattice)
        return po.OverlapSolver(sign, problem.rho).solve(problem.source)

    solutions, words = [], list(map(str, [*HEAVY, *CLOVER]))
    assert po.run_solve(older, words) == 2
    assert "ignores -wilson_csw" in capfd.readouterr().err
    assert not solutions
    assert po.run_solve(older, words[:-2]) == 0
    assert po.run_solve(own_kernel, words) == 0
    assert "no wilson_mat with -wilson_csw" in capfd.readouterr().err
    example = runpy.run_path(str(ROOT / "examples/solve.py"))["solve"]
    assert po.run_solve(example, [*words, "-solution_file", "x.npy"]) == 0
    assert np.linalg.norm(np.load("x.npy")) == pytest.approx(solution_norm(m), rel=1e-7)
