import json
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from dense import G5, GAMMAS, distance, free_propagator, noise
from launch import ENVIRONMENT, python_line

from petsc_overlap.contractions.correlators import effective_mass

MUS = [0.05, 0.1, 0.3]


@pytest.mark.parametrize("options", ["separate 1", "separate 5", "multimass 1", "multimass 5"])
def test_columns_and_correlators_match_dense(small, small_options, command, options):
    method, columns = options.split()
    masses = ["-overlap_mu", ",".join(map(str, MUS)), "-source_position", "1,2,0,3"]
    choice = ["-propagator_method", method, "-propagator_columns", columns]
    run = command("propagator", *small_options, *masses, *choice, "-propagator_file", "p.h5")
    site = 1 + 2 * (2 + 3 * (0 + 2 * 3))
    source = slice(12 * site, 12 * site + 12)
    with h5py.File("p.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == (
            "petsc-overlap propagator",
            1,
        )
        assert json.loads(file.attrs["settings"])["options"]["wilson_kappa"] == "0.21"
        stored = file["propagator"][:].reshape(3, 12, 576)
    for mu, mass, saved in zip(MUS, run.report["masses"], stored, strict=True):
        residuals = np.linalg.norm(small.massive(mu) @ saved.T - small.one[:, source], axis=0)
        assert residuals.max() < 1e-8
        assert mass["true_residual"] == pytest.approx(residuals.max(), abs=3e-10)
        inverse = np.linalg.inv(small.massive(mu))
        plain = (np.abs(inverse[:, source]) ** 2).reshape(4, -1).sum(axis=1)
        np.testing.assert_allclose(mass["pion_unsubtracted"], np.roll(plain, -3), rtol=1e-6)
        s = (inverse - small.one) / (1 - mu)

        def contract(sink, origin, s=s):
            """The Wick contraction with the backward propagator itself, not its gamma5 image."""
            barred = np.kron(GAMMAS[3] @ origin.conj().T @ GAMMAS[3], np.eye(3))
            loop = np.kron(np.eye(48), np.kron(sink, np.eye(3))) @ s[:, source] @ barred @ s[source]
            return np.roll(-loop.diagonal().reshape(4, -1).sum(axis=1).real, -3)

        pion, axial = contract(G5, G5), contract(GAMMAS[3] @ G5, G5)
        np.testing.assert_allclose(mass["pion"], pion, rtol=1e-6)
        np.testing.assert_allclose(
            mass["mesons"]["scalar"], contract(np.eye(4), np.eye(4)), atol=1e-6
        )
        vector = np.mean([contract(gamma, gamma) for gamma in GAMMAS[:3]], axis=0)
        np.testing.assert_allclose(mass["mesons"]["vector"], vector, atol=1e-6)
        ward = (np.roll(axial, -1) - np.roll(axial, 1)) / (4 * pion)
        np.testing.assert_allclose(mass["ward_identity_mass"], ward, atol=1e-6)


def test_free_field_closed_form_and_ward_identity(command):
    free = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,24", "-lattice_bc", "antiperiodic"]
    options = [
        "-wilson_mass",
        -1,
        "-overlap_mu",
        0.1,
        "-propagator_file",
        "p.h5",
        "-plot_file",
        "p.png",
    ]
    (mass,) = command("propagator", *free, *options).report["masses"]
    exact = 2 / 0.9 * free_propagator((2, 2, 2, 24), 1 / 6, 1.1 / 0.9, "antiperiodic")
    with h5py.File("p.h5") as file:
        columns = file["propagator"][0].reshape(4, 3, 24, 2, 2, 2, 4, 3)
    assert distance(columns, np.einsum("tzyxab,ij->bitzyxaj", exact, np.eye(3))) < 1e-7
    # At tree level the bare quark mass is 2 M0 mu.
    assert mass["ward_identity_mass"][8] == pytest.approx(0.2, rel=0.05)
    assert mass["effective_mass"][10] == pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize(("choice", "most"), [("-options_file sumr", 1.3), ("", 3)])
def test_more_masses_cost_little_more_than_the_lightest(small_options, command, choice, most):
    common = [*small_options, *choice.split(), "-propagator_method", "multimass", "-overlap_mu"]
    one, five = (
        command("propagator", *common, mus).report["wilson_applications"]
        for mus in ("0.02", "0.02,0.04,0.08,0.16,0.32")
    )
    assert five < most * one


@pytest.mark.parametrize(("choice", "method"), [("-ksp_type gmres", "separate"), ("", "multimass")])
def test_masses_share_one_space_unless_a_ksp_is_named(small_options, command, choice, method):
    options = ["-overlap_mu", "0.8,0.9", "-ksp_rtol", 1e-3, *choice.split()]
    assert command("propagator", *small_options, *options).report["propagator_method"] == method


@pytest.mark.parametrize("shape", [(), (4, 3)])
def test_sources_from_a_file(small, small_options, command, shape):
    pattern = noise(48 * int(np.prod(shape))).reshape(4, 2, 3, 2, *shape)
    np.save("eta.npy", pattern)
    files = ["-source_file", "eta.npy", "-propagator_file", "p.h5"]
    assert "-source_position" in command("propagator", *small_options, *files, status=2).err
    files += ["-source_position", "0,0,0,0"]
    command("propagator", *small_options, "-overlap_mu", 0.2, *files)
    b = (pattern.reshape(48, -1) * np.eye(12)[7]).ravel()
    with h5py.File("p.h5") as file:
        assert distance(small.massive(0.2) @ file["propagator"][0, 7].ravel(), b) < 1e-8


@pytest.mark.parametrize("scale", [1e160, 1e-170])
def test_a_source_out_of_range_is_refused(small_options, command, scale):
    np.save("eta.npy", np.full((4, 2, 3, 2), scale))
    run = command("propagator", *small_options, "-source_file", "eta.npy", status=2)
    assert "out of range" in run.err


def test_only_our_own_parts_are_removed(small_options, command, tmp_path):
    (tmp_path / "p.h5.parts").mkdir()
    (tmp_path / "p.h5.parts/notes.txt").touch()
    command("propagator", *small_options, "-overlap_mu", 0.5, "-propagator_file", "p.h5")
    assert [path.name for path in (tmp_path / "p.h5.parts").iterdir()] == ["notes.txt"]


def test_effective_mass_of_a_cosh():
    np.testing.assert_allclose(effective_mass(np.cosh(0.3 * (np.arange(16) - 8)))[1:], 0.3)


def test_a_miss_writes_no_propagator(small_options, command, tmp_path):
    run = command(
        "propagator", *small_options, "-ksp_max_it", 1, "-propagator_file", "p.h5", status=1
    )
    assert run.report["converged"] is False
    assert not list(tmp_path.glob("p.h5*"))


@pytest.mark.parametrize(
    ("ranks", "stop"), [(1, signal.SIGINT), (1, signal.SIGKILL), (2, signal.SIGTERM)]
)
def test_a_stopped_run_resumes(small, small_options, command, tmp_path, ranks, stop):
    options = [*small_options, "-overlap_mu", 0.02, "-propagator_file", "p.h5"]
    slow = ["-options_file", "minres", "-propagator_columns", 1]
    slow += ["-sign_deflate", 0, "-ksp_rtol", 1e-12]  # mpiexec waits a second to pass on a signal
    line = python_line("-m", "petsc_overlap", "propagator", *options, *slow, ranks=ranks)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(line, cwd=tmp_path, env=ENVIRONMENT, **pipes) as process:
        while process.poll() is None and not list(tmp_path.glob("p.h5.parts/column*")):
            time.sleep(0.01)
        process.send_signal(stop)
        output = process.communicate(timeout=60)[0].decode()
    assert process.returncode != 0
    assert "Traceback" not in output
    assert not (tmp_path / "p.h5").exists()
    kept = len(list(tmp_path.glob("p.h5.parts/column*")))
    assert (
        "another overlap_mu" in command("propagator", *options, "-overlap_mu", 0.03, status=2).err
    )
    assert command("propagator", *options).report["resumed_columns"] == kept > 0
    assert not (tmp_path / "p.h5.parts").exists()
    with h5py.File("p.h5") as file:
        columns = file["propagator"][0].reshape(12, 576)
    assert distance(small.massive(0.02) @ columns.T, small.one[:, :12]) < 1e-8
