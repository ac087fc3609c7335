from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import Dense

import petsc_overlap as po

TINY = ["-gauge_type", "random", "-wilson_kappa", 0.3, "-overlap_rho", 1.1]


def values(report, name):
    found = np.array(report["eigenvalues"][name])
    return found @ [1, 1j] if found.ndim == 2 else found


def matrices(dense, rho):
    forms = {"D_u": "unitary", "D_h": "hermitian", "D_n": "normal"}
    return {"M": dense.m, "Q": dense.q} | {n: dense.overlap(rho, f) for n, f in forms.items()}


@pytest.mark.parametrize("dims", ["2,2,2,4", "2,2,2,3"])
def test_whole_spectra_match_dense(command, dims):
    run = command("spectrum", *TINY, "-lattice_dims", dims, "-spectrum_range", "all")
    dense = Dense(po.generate_gauge(po.Lattice(run.report["lattice_dims"]), "random"), 0.3)
    for name, matrix in matrices(dense, 1.1).items():
        gaps = np.abs(values(run.report, name)[:, None] - np.linalg.eigvals(matrix))
        assert gaps.shape == matrix.shape
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-9
    assert run.report["index"] == round(-np.trace(dense.sign).real / 2)


def test_ends_and_saved_vectors_match_dense(small, small_options, command):
    files = ["-spectrum_vectors_file", "v.h5", "-plot_file", "s.png"]
    report = command("spectrum", *small_options, "-options_file", "spectrum.opts", *files).report
    exact = np.linalg.eigvalsh(small.overlap(1.06, "normal"))
    found = np.sort(values(report, "D_n"))
    np.testing.assert_allclose(found[:8], exact[:8], atol=1e-9)
    assert found[-1] == pytest.approx(exact[-1], abs=3e-3)
    assert report["abs_q_min"] == pytest.approx(np.abs(small.q_values).min())
    assert report["abs_q_max"] == pytest.approx(np.abs(small.q_values).max())
    assert values(report, "M")[0].real == pytest.approx(np.linalg.eigvals(small.m).real.min())
    with h5py.File("v.h5") as file:
        for name, matrix in matrices(small, 1.06).items():
            vector = file[name]["vectors"][0].ravel()
            assert np.linalg.norm(matrix @ vector - file[name]["values"][0] * vector) < 1e-7
            assert np.linalg.norm(vector) == pytest.approx(1)
    before = Path("v.h5").read_bytes()
    reuse = command("solve", *small_options, "-sign_modes_file", "v.h5", "-sign_deflate", 140)
    assert "low modes read" in reuse.err
    assert Path("v.h5").read_bytes() == before


@pytest.mark.parametrize("options", ["", "-sign_tol 1e-7 -sign_deflate 0 -spectrum_range all"])
def test_zero_modes_are_counted_with_multiplicity(command, options):
    free = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,4"]
    report = command("spectrum", *free, *options.split()).report
    assert report["zero_modes"] == {"positive_chirality": 6, "negative_chirality": 6}
    assert report["index"] == 0


def test_a_poor_sign_function_fails(small_options, command):
    run = command("spectrum", *small_options, "-sign_poles", 2, "-eps_nev", 1, status=1)
    assert run.report["bounds_hold"] is False
    assert "circle |z - rho| = 1" in next(line for line in run.out.splitlines() if "FAILS" in line)


def test_limits(small_options, command):
    large = ["-lattice_dims", "8,8,8,8", "-spectrum_range", "all"]
    assert "at most 512 sites" in command("spectrum", *large, status=2).err
    for option in ["-eps_smallest_magnitude"], ["-eps_nev", 300]:
        assert "eps_" in command("spectrum", *small_options, *option, status=2).err
    stopped = command("spectrum", *small_options, "-eps_max_it", 1, "-eps_ncv", 6, status=1)
    assert "eigensolver" in stopped.err


@pytest.mark.parametrize(
    ("options", "kappa", "bc"),
    [
        ("-lattice_bc antiperiodic -eps_nev 14", 0.2, "antiperiodic"),
        ("-wilson_mass -1", 1 / 6, "periodic"),
    ],
)
def test_no_copy_of_a_degenerate_eigenvalue_is_skipped_or_invented(command, options, kappa, bc):
    free = ["-gauge_type", "unit", "-lattice_dims", "2,2,3,4", "-sign_deflate", 30]
    report = command("spectrum", *free, *options.split()).report
    dense = Dense(po.GaugeField(po.Lattice((2, 2, 3, 4))), kappa, bc)
    found = np.sort(values(report, "D_n")[~np.array(report["rough"])])
    exact = np.linalg.eigvalsh(dense.overlap(1.06, "normal"))
    np.testing.assert_allclose(found, exact[: len(found)], atol=1e-8)
    low = np.abs(values(report, "Q")[:-1])
    np.testing.assert_allclose(low, np.sort(np.abs(dense.q_values))[:30], atol=1e-10)


def test_the_function_gives_what_the_command_reports(small, small_options, command):
    sign = small.sign_mat()
    spectrum = po.overlap_spectrum(sign, 1.06, count=1, wilson_m=False)
    report = command("spectrum", *small_options, "-eps_nev", 1, "-spectrum_wilson_m", 0).report
    assert spectrum.report().items() <= report.items()
    assert spectrum.abs_q_min == pytest.approx(np.abs(small.q_values).min())
    assert sign.getPythonContext().tol is None
