"""A chain is stored, resumed and refused as promised, and its statistics are right."""

import errno
import json
import os
from itertools import count

import numpy as np
import pytest
from scipy.signal import lfilter

import petsc_overlap as po
from petsc_overlap.dynamics.history import mean_and_error

TINY = "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 3
QUARKS = (
    *(*TINY, "-gauge_beta", 5.5, "-lattice_bc", "antiperiodic", "-stout_steps", 1),
    *("-hmc_mu", 0.4, "-hmc_steps", 1, "-hmc_length", 0.15, "-hmc_seed", 5),
)


def quenched(folder=None, beta=5.0, steps=4, **how):
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=3)
    return po.HMC(gauge, po.Omelyan(po.GaugeAction(beta), steps), folder=folder, **how)


def finished(chain, length):
    list(chain.run(length))
    return chain.history()


def test_a_resumed_chain_is_the_same_chain_bit_for_bit(tmp_path):
    how = {"thermalisation": 5, "acceptance": 0.7, "steps": 1, "reversal_every": 4}
    whole = finished(straight := quenched(**how), 12)
    assert len(set(whole.accepted)) == 2 and len(set(whole.steps[5:])) == 1 < whole.steps[-1]
    for length in 3, 7, 12:
        parts = finished(resumed := quenched(tmp_path, save_every=5, **how), length)
    assert (parts.delta_h == whole.delta_h).all() and parts.reversal["links"] < 1e-14
    assert (resumed.gauge.links == straight.gauge.links).all()
    names = {path.name for path in tmp_path.glob("*.nersc")}
    assert names == {"conf.000005.nersc", "conf.000010.nersc", "latest.000012.nersc"}
    assert po.read_gauge(tmp_path / "conf.000010.nersc")[1].plaquette == whole.plaquette[9]


def test_a_failure_at_any_write_loses_only_the_trajectory_in_hand(tmp_path, monkeypatch):
    expected, real = finished(quenched(), 3).plaquette, os.fsync
    for failing in count(1):
        calls, folder = count(1), tmp_path / str(failing)

        def full_disk(descriptor, failing=failing, calls=calls):
            if next(calls) >= failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            real(descriptor)

        done = []
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full_disk)
            try:
                done.extend(quenched(folder, save_every=9).run(2))
                break
            except po.InputError as error:
                assert "No space left" in str(error)
        again = quenched(folder, save_every=9)
        assert len(again.history().plaquette) >= len(done)
        assert (finished(again, 3).plaquette == expected).all()
    assert failing > 6


def test_a_torn_line_is_dropped_and_other_damage_is_named(tmp_path):
    expected, history = finished(quenched(tmp_path), 3).plaquette, tmp_path / "history.jsonl"
    whole = history.read_text()
    history.write_text(whole[:-40])
    assert (finished(quenched(tmp_path), 3).plaquette == expected).all()
    (tmp_path / "conf.000002.nersc").replace(tmp_path / "conf.000003.nersc")
    header, *lines = whole.splitlines(keepends=True)
    later = json.dumps(json.loads(header) | {"format_version": 2}) + "\n"
    for text, cause in (
        (whole, "not the field of trajectory 3"),
        (header + lines[1], "damaged"),
        (later, "later version"),
    ):
        history.write_text(text)
        with pytest.raises(po.InputError, match=cause):
            quenched(tmp_path)
        assert history.read_text() == text


def test_other_physics_and_a_second_job_are_refused(tmp_path):
    running = quenched(tmp_path, seed=3).run(5)
    next(running)
    with pytest.raises(po.InputError, match="another job is running"):
        quenched(tmp_path)
    running.close()
    for how, cause in ({"beta": 5.1}, r"gauge_beta \(5.0, not 5.1\)"), ({"seed": 4}, "the seed 3"):
        with pytest.raises(po.InputError, match=cause):
            quenched(tmp_path, **how)
    assert finished(quenched(tmp_path, steps=6), 2).steps.tolist() == [4, 6]


def test_the_command_resumes_on_other_ranks_and_stops_at_a_failed_solve(command, tmp_path):
    line = "hmc", *QUARKS, "-hmc_trajectories"
    whole = command(*line, 2, "-plot_file", "chain.png", "-hmc_reversal_every", 2)
    assert whole.out.count("\ntrajectory ") == 2 and not whole.err
    assert whole.report["index"] == [0, 0] and whole.report["quark_force_seconds"] > 0
    assert (tmp_path / "chain.png").exists() and len(list(tmp_path.glob("hmc-2x2x2x2-*"))) == 1
    line = "hmc", *QUARKS, "-hmc_folder", "parts", "-hmc_trajectories"
    command(*line, 1)
    failed = command(*line, 2, "-ksp_max_it", 1, status=1, on=2)
    assert "trajectory 2 has failed: the solve at mu 0.4 has not converged" in failed.err
    parts = command(*line, 2, on=2).report
    assert parts["accepted"] == whole.report["accepted"]
    np.testing.assert_allclose(parts["plaquette"], whole.report["plaquette"], atol=1e-7)
    for change in ("-hmc_twist", 0.3), ("-hmc_topology", "free"), ("-wilson_csw", 1):
        assert "other physics" in command(*line, 3, *change, status=2).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-hmc_mu 0.1 -wilson_chemical_potential 0.1", "chemical potential"),
        ("-hmc_mu 0.1 -smear_type hyp", "hyp"),
        ("-hmc_mu 0.1 -hmc_hasenbusch 0.05", "above the lightest"),
        ("-hmc_mu 0.1 -hmc_topology free -hmc_twist 0.1", "needs -hmc_topology fixed"),
        ("-hmc_mu 0.1 -ksp_rtol 1e-3", "-hmc_force_tol"),
        ("-hmc_mu 0.1 -sign_poles 3", "not of hmc"),
        ("-hmc_mu 0", "-hmc_mu must be"),
        ("-hmc_hasenbusch 0.3", "needs -hmc_mu"),
        ("-hmc_acceptance 0.8", "needs -hmc_thermalisation"),
        ("-gauge_action iwasaki", "needs -gauge_beta"),
        ("-hmc_step 3", "did you mean -hmc_steps"),
    ],
)
def test_bad_options_are_named(command, words, cause):
    assert cause in command("hmc", *TINY, *words.split(), status=2).err


def test_a_quenched_chain_starts_from_a_file_and_so_does_the_heat_bath(command):
    first = command("gauge", *TINY, "-gauge_output", "first").report
    bath = command("gauge", "-gauge_file", "first", "-gauge_beta", 50, "-gauge_sweeps", 5).report
    assert first["plaquette"] < 0.8 < 0.9 < bath["plaquette"]
    line = "hmc", "-gauge_file", "first", "-gauge_action", "dbw2", "-gauge_beta", 1
    plain, watched = (
        command(*line, "-hmc_seed", 1, *more).report for more in ((), ("-wilson_mass", -1))
    )
    assert plain["plaquette"] == watched["plaquette"] and plain["acceptance"] > 0.5
    assert set(plain["index"]) == {None} and min(watched["lowest_q"]) > 0


@pytest.mark.parametrize("memory", [0, 0.8])
def test_the_error_of_a_mean_covers_with_autocorrelation(memory):
    chains = lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=(400, 700)))[:, 100:]
    means, errors = np.transpose([mean_and_error(chain) for chain in chains])
    assert 0.9 < np.std(means / errors) < 1.12
