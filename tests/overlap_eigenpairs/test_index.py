"""The index is right or undetermined, and no result depends on a cut through an eigenspace."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from dense import Dense, fluxes, free_propagator, noise, vec
from hypothesis import given, settings
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.overlap_eigenpairs import convergence, finding
from petsc_overlap.overlap_eigenpairs.planning import whole_eigenspaces
from petsc_overlap.overlap_eigenpairs.stored import open_modes_file

FREE = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,4"]
SIX_AND_SIX = {"positive_chirality": 6, "negative_chirality": 6}
LOWEST_PAIRS = 12  # with antiperiodic time: two momenta, three colours and two spins


@cache
def free(bc="periodic", dims=(2, 2, 2, 4)):
    return Dense(po.GaugeField(po.Lattice(dims)), 0.2, bc)


@cache
def free_modes(bc, count, tol=1e-8):
    return po.overlap_modes(free(bc).sign_mat(), count, tol=tol)


def unmarked_file(path, sign, modes, rows):
    """A file that claims to be complete, as those of release 872e3bf do, with only these rows."""
    context, basis = sign.getPythonContext(), modes._whole
    kernel = context.set_up().modes
    open_modes_file(context, path).save(
        (basis.values[rows], basis.vectors[rows], basis.residuals[rows]),
        basis.chiralities[rows],
        (kernel.values, kernel.vectors, kernel.residuals),
        {"overlap_modes_tol": modes["overlap_modes_tol"], "complete": True, "all_modes": False},
    )
    return path


def check_index(dense, sign, count, tol):
    modes = po.overlap_modes(sign, count, tol=tol)
    singular = np.linalg.svd(dense.overlap(1), compute_uv=False)[::-1]
    assert modes.converged
    assert len(modes.moduli) == count
    assert modes.index == round(-np.trace(dense.sign).real / 2)
    assert sum(modes.zero_modes.values()) == (singular < 1e-9).sum()
    basis = whole_eigenspaces(modes, modes._basis.identity)
    held = 2 * len(basis) - np.count_nonzero(basis.chiralities)
    assert held == len(singular) or singular[held] - singular[held - 1] > 1e-7


@pytest.mark.parametrize("on", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_one_rough_mode_gives_all_zero_modes_of_the_free_field(command, on):
    options = ["-lattice_dims", "2,2,4,4", "-overlap_modes", 1, "-overlap_modes_tol", 1e-3]
    report = command("modes", "-gauge_type", "unit", *options, on=on).report
    assert (report["index"], report["zero_modes"]) == (0, SIX_AND_SIX)


@settings(max_examples=3)
@given(st.sampled_from([0, 1e-6, 1e-3, 3e-3]), st.integers(1, 14), st.integers(2, 9))
def test_tiny_pairs_are_no_zero_modes_at_any_tolerance(phase, count, digits):
    gauge = po.GaugeField(po.Lattice((2, 2, 2, 4)))
    with gauge.edit() as links:
        links[:, 3] *= np.exp(1j * phase * np.array([1, -1, 0]))
    dense = Dense(gauge)
    check_index(dense, dense.sign_mat(), count, 10.0**-digits)


def test_modes_at_the_top_of_the_spectrum_are_no_zero_modes():
    dense = free(dims=(2, 2, 2, 2))
    check_index(dense, dense.sign_mat(), 7, 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("quanta", [(0, 0), (1, 1), (2, -1)])
def test_the_index_of_flux_fields_at_many_counts_and_tolerances(quanta):
    dense = Dense(fluxes((4, 4, 2, 3), quanta), 0.22)
    sign = dense.sign_mat()
    for count, tol in itertools.product([1, 2, 5, 7, 13, 30], [1e-2, 1e-4, 1e-10]):
        check_index(dense, sign, count, tol)


def test_a_poor_sign_function_leaves_the_index_of_the_whole_spectrum(command):
    options = ["-spectrum_range", "all", "-sign_poles", 2, "-sign_deflate", 0, "-eps_nev", 2]
    run = command("spectrum", *FREE, *options, "-spectrum_wilson_m", 0, status=1)
    assert (run.report["index"], run.report["zero_modes"]) == (0, SIX_AND_SIX)
    assert "-eps_nev has no effect" in run.err


def test_a_start_that_lacks_zero_modes_is_completed(command, monkeypatch):
    basis = free_modes("periodic", 24)._whole
    upper = basis.vectors.reshape(len(basis), -1, 2, 6)[basis.chiralities >= 0, :, 0]
    monkeypatch.setattr(finding, "slepc_start", lambda *_: upper.reshape(len(upper), -1)[2:])
    report = command("modes", *FREE, "-overlap_modes", 5, "-eps_type", "gd").report
    assert report["zero_modes"] == SIX_AND_SIX


def test_a_search_that_is_cut_short_leaves_the_index_undetermined(command, monkeypatch):
    monkeypatch.setattr(convergence, "MOST_CYCLES", 1)
    for line in ["modes", "-overlap_modes", 1], ["spectrum", "-spectrum_wilson_m", 0]:
        run = command(*line, *FREE, "-plot_file", "p.png", status=1)
        assert (run.report["index"], run.report["converged"]) == (None, False)
        assert "UNDETERMINED" in run.out
        assert run.report["index_doubt"] in run.err
    with pytest.raises(po.ConvergenceError, match="undetermined"):
        po.OverlapSolver(free().sign_mat(), 1).solve(vec(noise(384)))


@pytest.mark.parametrize("rows", [slice(3, 12), slice(0, 9)])
def test_a_file_that_lacks_zero_modes_is_not_believed(tmp_path, rows):
    sign = free().sign_mat()
    path = unmarked_file(tmp_path / "m.h5", sign, free_modes("periodic", 24), rows)
    with pytest.raises(po.InputError, match="has 12 zero mode"):
        po.OverlapSolver(sign, 1, modes_file=path).solve(vec(noise(384)))
    assert po.overlap_modes(sign, 1, file=path).zero_modes == SIX_AND_SIX


def test_a_complete_file_without_the_mark_is_verified_and_kept(tmp_path):
    sign, found = free().sign_mat(), free_modes("periodic", 24)
    before = unmarked_file(tmp_path / "m.h5", sign, found, slice(None)).read_bytes()
    read = po.overlap_modes(sign, 24, file=tmp_path / "m.h5")
    assert (read.index, read.converged) == (0, True)
    assert read.wilson_applications < found.wilson_applications / 4
    assert (tmp_path / "m.h5").read_bytes() == before


@pytest.mark.parametrize("origin", ["search", "two ranks", "object", "file"])
def test_the_averaged_free_pion_is_the_pion(command, origin):
    sign, modes = free("antiperiodic").sign_mat(), free_modes("antiperiodic", 4)
    if origin == "object":
        report = po.solve_propagator(
            sign, 0.3, modes=modes, options={"overlap_modes": 3}, low_mode_average=True
        ).report()
    else:
        options = ["-overlap_modes", 4, "-overlap_modes_tol", 1e-2]
        if origin == "file":
            options = ["-overlap_modes_file", unmarked_file(Path("m.h5"), sign, modes, slice(4))]
        options += ["-lattice_bc", "antiperiodic", "-overlap_mu", 0.3, "-low_mode_average"]
        run = command("propagator", *FREE, *options, on=1 + (origin == "two ranks"))
        assert f"using {LOWEST_PAIRS} overlap modes instead of 4" in run.err
        report = run.report
    inverse = free_propagator((2, 2, 2, 4), 0.2, po.rho_from_mu(0.3), "antiperiodic") * 2 / 0.7
    inverse[0, 0, 0, 0] -= np.eye(4)
    pion = 3 * (np.abs(inverse / 0.7) ** 2).reshape(4, -1).sum(axis=1)
    assert report["overlap_modes"] == LOWEST_PAIRS
    np.testing.assert_allclose(report["masses"][0]["pion_averaged"], pion, rtol=1e-5)


def test_modes_keep_their_last_eigenspace_privately():
    modes = free_modes("antiperiodic", 4)
    assert len(modes.vectors) == len(modes.moduli) == 4
    identity = modes._basis.identity
    assert len(whole_eigenspaces(modes, identity)) == LOWEST_PAIRS
    with pytest.raises(po.InputError, match="another wilson_kappa"):
        whole_eigenspaces(modes, identity | {"wilson_kappa": 0.1})
    np.testing.assert_allclose(modes.index_density, 0, atol=1e-8)


@pytest.mark.parametrize(
    ("modes", "options", "message"),
    [
        (0, {"overlap_modes_file": "unused.h5"}, "_file has no effect: -overlap_modes 0"),
        (0, {"overlap_modes_tol": 1e-4}, "_tol has no effect: -overlap_modes 0"),
        (None, {"overlap_modes_file": "unused.h5"}, "_file has no effect: no low modes"),
        ("given", {"overlap_modes_tol": 1e-4}, "_tol has no effect: the modes are given"),
        ("given", {"overlap_modes": 0}, "the given modes have no effect"),
        ("given", {"overlap_modes": 13}, "asks for 13, but only 12"),
    ],
)
def test_a_solver_warns_of_mode_options_without_effect(modes, options, message):
    modes = free_modes("antiperiodic", 4) if modes == "given" else modes
    solver = po.OverlapSolver(free("antiperiodic").sign_mat(), 2, modes=modes, options=options)
    with pytest.warns(UserWarning, match=message):
        solver.set_up()


def test_the_command_warns_of_options_without_effect(command):
    line = ["modes", *FREE, "-overlap_modes", 1, "-overlap_modes_file", "m.h5"]
    first = command(*line, "-eps_nev", 3, "-sign_tol", 1e-2, "-overlap_modes_tol", 0.5)
    for words in "-eps_nev has no effect", "-sign_tol has no effect", "tightened to 0.01":
        assert words in first.err
    assert first.report["zero_modes"] == SIX_AND_SIX
    assert "-eps_* have no effect" in command(*line, "-eps_type", "gd").err
