import numpy as np
import pytest
from dense import distance, noise
from launch import ROOT, python

UNIT = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2"]


def test_files_in_and_out(small, small_options, command, tmp_path):
    b = noise(576)
    np.save("my source.npy", b.reshape(4, 2, 3, 2, 4, 3))
    files = ["-source_file", "my source.npy", "-solution_file", "x.npy", "-plot_file", "plot.png"]
    run = command("solve", *small_options, "-overlap_mu", 0.1, *files)
    x, report = np.load("x.npy"), run.report
    assert (x.shape, x.dtype) == ((4, 2, 3, 2, 4, 3), np.complex128)
    residual = distance(small.overlap(1.1 / 0.9) @ x.ravel(), b)
    assert report["true_residual"] == pytest.approx(residual, abs=3e-10)
    assert report["solution_norm"] == pytest.approx(np.linalg.norm(x))
    assert report["plaquette"] == pytest.approx(small.gauge.plaquette())
    assert report["quark_mass"] == pytest.approx(0.2 / (0.21 * 0.9))
    assert (report["format_version"], report["ranks"], report["converged"]) == (1, 1, True)
    assert report["lattice_dims"] == [2, 3, 2, 4]
    for key in (
        "iterations",
        "sign_applications",
        "wilson_applications",
        "setup_seconds",
        "solve_seconds",
        "sign_poles",
    ):
        assert report[key] > 0
    assert "NestedPC" in run.out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-overlap_rho 0.99", "-overlap_rho"),
        ("-overlap_rho 1.1,1.2", "list of masses"),
        ("-overlap_mu 1", "-overlap_mu"),
        ("-wilson_kappa nan", "-wilson_kappa"),
        ("-wilson_kappa -inf", "-wilson_kappa"),
        ("-wilson_kappa 0,2", "-wilson_kappa"),
        ("-wilson_kappa", "has no value"),
        ("-ksp_rtol 0", "-ksp_rtol"),
        ("-ksp_max_it 1.5", "-ksp_max_it"),
        ("-lattice_dims 4,4,4", "X,Y,Z,T"),
        ("-lattice_dims 4 4 4 4", "belongs to no option"),
        ("-lattice_dims 1,4,4,4", "-lattice_dims"),
        ("-lattice_dims 512,512,512,512", "GiB"),
        ("-lattice_ranks 2,1,1,1", "rank grid"),
        ("-source_position 0,0,0,2", "t coordinate"),
        ("-source_file nowhere.npy", "nowhere.npy"),
        ("-sign_deflate 5000", "projected modes"),
        ("-sign_interval 0.5,3", "misses part"),
        ("-sign_poles 2 -sign_tol 1e-9", "2 poles"),
        ("-wilson_mass -1e-13", "singular"),
        ("-wilson_kappa 0.2 -wilson_mass -1", "conflict"),
        ("-overlap_rho 1.1 -overlap_mu 0.1", "conflict"),
        ("-gauge_file somewhere", "conflict"),
        ("-gauge_beta 5", "needs -gauge_type heatbath"),
        ("-overlap_roh 1.1", "did you mean -overlap_rho"),
        ("-ksp_rtoll 1e-3", "did you mean -ksp_rtol"),
        ("-wilson_kapa 0.1", "did you mean -wilson_kappa"),
        ("-log_veiw", "did you mean -log_view"),
        ("-propagator_file p.h5", "option of propagator"),
        ("-options_file nowhere.opts", "no such options file"),
        ("-ksp_type cg -overlap_form hermitian", "indefinite"),
        ("-ksp_type minres -overlap_form unitary", "not Hermitian"),
        ("-options_file sumr -overlap_form normal", "SUMR does not fit"),
        ("-options_file sumr -pc_type python", "no preconditioner"),
        ("-options_file fast -ksp_type gmres", "not linear"),
        ("-ksp_type cg -pc_type ilu", "approximates D_u only"),
        ("-ksp_type gmers", "gmers"),
        ("-ksp_python_type petsc_overlap.SUMMER", "SUMMER"),
        ("-solution_file no/folder/x.npy", "does not exist"),
        ("-solution_file report.json", "same file"),
        ("-plot_file plot.doc", "must end in"),
    ],
)
def test_bad_input_gets_one_line(command, options, cause):
    run = command("solve", *UNIT, *options.split(), status=2)
    assert cause in run.err
    assert run.err.startswith("error: ")
    assert run.err.count("\n") == 1
    assert run.report is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_max_it 1", "limit of 1"),
        ("-options_file minres -ksp_max_it 3 -ksp_error_if_not_converged", "converge"),
        ("-sign_max_it 3", "multishift CG stopped"),
        ("-sign_deflate 30 -sign_eps_max_it 1 -sign_eps_ncv 31", "eigensolver"),
    ],
)
def test_a_miss_gets_status_one_and_no_solution(small_options, command, tmp_path, options, cause):
    run = command("solve", *small_options, *options.split(), "-solution_file", "x.npy", status=1)
    assert cause in run.err
    assert not (tmp_path / "x.npy").exists()
    assert run.report is None or run.report["converged"] is False


def test_an_input_is_never_overwritten(small_options, command):
    before = small_options[1].read_bytes()
    run = command("solve", *small_options, "-solution_file", small_options[1], status=2)
    assert "overwrite" in run.err
    assert small_options[1].read_bytes() == before


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_process_of_its_own_tells_misspelt_from_valid_options(ranks):
    """There PETSc has the options from its start, unlike inside the tests' process."""
    line = ["-m", "petsc_overlap", "solve", *UNIT]
    misspelt = python(*line, "-wilson_kapa", 0.15, ranks=ranks, status=2)
    assert "did you mean -wilson_kappa?" in misspelt.stderr
    line += ["-ksp_monitor", "-ksp_monitor_true_residual", "-ksp_converged_reason", "-ksp_view"]
    line += ["-nested_ksp_rtol", 0.1, "-sign_eps_monitor", "-log_view", "-fallback_ksp_monitor"]
    assert python(*line, ranks=ranks).stderr == ""


def test_an_option_without_effect_is_mentioned(command):
    run = command("solve", *UNIT, "-options_file", "sumr", "-pc_wilson_sweeps", 3)
    assert "nothing in this run reads -pc_wilson_sweeps" in run.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
def test_options_files_as_people_save_them(command, tmp_path, encoding):
    text = '-overlap_rho 1.5D0 # größer\r\n\r\n-KSP_type minres\r\n-solution_file "my x.npy"\r\n'
    (tmp_path / "my run.opts").write_bytes(text.encode(encoding))
    options = ["-overlap_rho", 2, "-options_file", "my run.opts", "-ksp_type", "gmres"]
    report = command("solve", *UNIT, *options).report
    assert (report["overlap_rho"], report["ksp_type"]) == (1.5, "gmres")
    assert (tmp_path / "my x.npy").exists()


def test_the_readmes_first_command():
    done = python("examples/solve.py", "-ksp_type", "python", "-options_file", "options/sumr.opts")
    assert "SUMR on D_u" in done.stdout
    assert ": converged" in done.stdout
    assert done.stderr == ""


def test_help_lists_ours_first_and_log_view_has_our_events(tmp_path):
    text = python("-m", "petsc_overlap", "solve", "-help", cwd=tmp_path).stdout
    assert text.index("-wilson_kappa") < text.index("(default: 0.2)") < text.index("-ksp_monitor")
    log = python(ROOT / "examples/solve.py", *UNIT, "-log_view", cwd=tmp_path).stdout
    events = {line.split()[0]: line.split() for line in log.splitlines() if line.strip()}
    for name in "WilsonDouble", "WilsonSingle", "SignApply", "SignUpdate", "WilsonPC":
        assert float(events[name][5]) > 0  # flops
    calls, flops = (float(events["WilsonDouble"][column]) for column in (1, 5))
    assert flops / calls == pytest.approx(1320 * 2**4, rel=0.01)


def test_gauge_writes_what_it_generates(command):
    made = command("gauge", "-lattice_dims", "2,4,2,3", "-gauge_sweeps", 2, "-gauge_output", "u")
    read = command("gauge", "-gauge_file", "u")
    assert (read.report["format"], read.report["checksum"]) == ("nersc", "verified")
    assert read.report["plaquette"] == made.report["plaquette"]
    assert f"{made.report['link_trace']:.12f}" in read.out


def test_bench_reports_rates_that_fit_its_times(command):
    report = command("bench", "-lattice_dims", "4,4,4,4", "-bench_seconds", 0.05).report
    seconds = report["csr_seconds"] / report["csr_ratio_double"]
    assert report["wilson_gflops_double"] == pytest.approx(1320 * 256 / seconds / 1e9)
    assert report["wilson_gflops_single"] > 0
    assert 0 < report["sign_share_outside_stencil"] < 1
