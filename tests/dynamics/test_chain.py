"""A chain is stored, resumed and refused as promised, and its statistics are right."""

import errno
import json
import os
from dataclasses import fields
from itertools import count

import numpy as np
import pytest
from scipy.signal import lfilter

import petsc_overlap as po
from petsc_overlap.dynamics.history import Trajectory, mean_and_error
from petsc_overlap.formats.stored.chain import RECORD_KEYS

TINY = "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 3
SHORT = (
    *(*TINY, "-gauge_beta", 5.5, "-lattice_bc", "antiperiodic", "-stout_steps", 1),
    *("-hmc_steps", 1, "-hmc_length", 0.15, "-hmc_seed", 5),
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
        (header + lines[0].replace("delta_h", "delta"), "damaged"),
        (header.replace("seed", "sed"), "damaged"),
        (header + "".join(lines[:2]), "conf.000002.nersc is gone"),
        (later, "later version"),
    ):
        history.write_text(text)
        with pytest.raises(po.InputError, match=cause):
            quenched(tmp_path)
        assert history.read_text() == text


def test_the_check_of_a_line_knows_all_that_is_read_from_it():
    assert {field.name for field in fields(Trajectory)} <= RECORD_KEYS


def test_a_folder_holds_no_stray_field_and_loses_no_foreign_one(tmp_path):
    finished(chain := quenched(tmp_path), 2)
    history = tmp_path / "history.jsonl"
    history.write_text(history.read_text()[:-1])  # as if killed before the second line
    with pytest.raises(po.InputError, match="has lost trajectories"):
        finished(chain, 3)
    finished(quenched(tmp_path, steps=5, save_every=9), 2)
    assert not (tmp_path / "conf.000002.nersc").exists()
    history.unlink(), (tmp_path / "conf.000001.nersc").unlink()
    with pytest.raises(po.InputError, match=r"holds latest\.000002\.nersc and no history"):
        quenched(tmp_path)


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


QUARKS = "-hmc_mu 0.4", "-ksp_max_it", "the solve at mu 0.4 has not converged"
TOPOLOGY = "-hmc_topology fixed", "-sign_max_it", "-sign_max_it"


@pytest.mark.parametrize(
    ("terms", "limit", "cause", "size"),
    [(*QUARKS, 1), (*TOPOLOGY, 2), pytest.param(*QUARKS, 2, marks=pytest.mark.exhaustive)],
    ids=["quarks", "topology on two ranks", "quarks on two ranks"],
)
def test_the_command_resumes_and_stops_at_a_failed_solve(
    command, tmp_path, terms, limit, cause, size
):
    line = "hmc", *SHORT, *terms.split(), "-hmc_trajectories"
    checks = ("-plot_file", "chain.png", "-hmc_reversal_every", 2) if size == 1 else ()
    whole = command(*line, 2, *checks)
    assert whole.out.count("\ntrajectory ") == 2 and not whole.err
    assert whole.report["index"] == [0, 0] and len(list(tmp_path.glob("hmc-2x2x2x2-*"))) == 1
    assert bool(whole.report["quark_force_seconds"]) == ("-hmc_mu" in line)
    assert (tmp_path / "chain.png").exists() == bool(checks)
    line = *line[:-1], "-hmc_folder", "parts", "-hmc_trajectories"
    command(*line, 1)
    failed = command(*line, 2, limit, 1, status=1, on=size)
    assert "trajectory 2 has failed: " in failed.err and cause in failed.err
    parts = command(*line, 2, on=size).report
    assert parts["accepted"] == whole.report["accepted"]
    np.testing.assert_allclose(parts["plaquette"], whole.report["plaquette"], atol=1e-7)
    for change in ("-hmc_twist", 0.3), ("-hmc_topology", "free"), ("-wilson_csw", 1):
        assert "other physics" in command(*line, 3, *change, status=2).err


def test_the_command_resumes_without_its_first_field(command, tmp_path, monkeypatch):
    """The file's boundary sign chose the quarks' boundary condition, which must stay too."""
    signed = po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=3)
    with signed.edit() as links:
        links[signed.lattice.coordinates()[3] == 1, 3] *= -1
    po.write_gauge(signed, "first.npy")
    line = "hmc", "-gauge_file", "first.npy", "-hmc_topology", "fixed", "-hmc_length", 0.05
    first = command(*line, "-hmc_trajectories", 1).report
    (tmp_path / "first.npy").unlink()
    longer = command(*line, "-hmc_trajectories", 2)
    assert longer.report["lattice_phases"] == first["lattice_phases"] == [0, 0, 0, 1]
    assert longer.report["delta_h"][:-1] == first["delta_h"] and "warning" not in longer.err
    assert "first.npy" in command(*line, "-hmc_folder", "new", status=2).err

    line = "hmc", "-hmc_folder", "bath", "-hmc_trajectories"
    command(*line, 1, *TINY)
    assert "began from another field" in command(*line, 2, *TINY, "-gauge_seed", 2).err
    assert "another lattice_dims" in command(*line, 2, *TINY[2:], TINY[0], "2,2,2,4", status=2).err
    monkeypatch.delattr("petsc_overlap.gluonic.heatbath.HeatBath")
    assert "warning" not in command(*line, 3).err


def test_outputs_may_lie_in_the_folder_but_replace_none_of_its_files(command, tmp_path):
    line = "hmc", *TINY, "-hmc_trajectories", 1, "-hmc_folder", "run", "-report_file"
    command(*line, "run/report.json")
    assert json.loads((tmp_path / "run/report.json").read_text())["hmc_trajectories"] == 1
    for name in "history.jsonl", "conf.000001.nersc":
        assert "would overwrite" in command(*line, f"run/{name}", status=2).err


def test_a_smearing_without_steps_is_named(command):
    for words in "-stout_steps 0 -stout_rho 0.1", "-smear_type hex -smear_steps 0":
        assert "no effect" in command("hmc", *TINY, "-hmc_trajectories", 0, *words.split()).err


def test_a_new_chain_from_the_end_of_another_has_new_noise():
    """Under a constant action, the same momenta would turn the links alike."""

    class Constant(po.Action):
        def value(self, gauge):
            return 0.0, 0.0

        def force(self, gauge):
            return np.zeros_like(gauge.links)

    gauge, turns = po.GaugeField(po.Lattice((2, 2, 2, 2))), []
    for _ in range(2):
        before = gauge.links.copy()
        finished(po.HMC(gauge, po.Leapfrog(Constant()), seed=7), 1)
        turns.append(gauge.links @ before.conj().swapaxes(-1, -2))
    assert np.abs(turns[0] - turns[1]).mean() > 0.1


def test_a_chain_without_the_later_keys_goes_on(tmp_path):
    finished(quenched(tmp_path, thermalisation=1), 2)
    lines = map(json.loads, (history := tmp_path / "history.jsonl").read_text().splitlines())
    bare = ({k: v for k, v in n.items() if k not in ("tuning", "first_plaquette")} for n in lines)
    history.write_text("".join(json.dumps(line) + "\n" for line in bare))
    assert finished(quenched(tmp_path), 3)["hmc_thermalisation"] == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_trajectory_leaves_no_trace(error, monkeypatch):
    expected, chain = finished(quenched(), 3).plaquette, quenched()
    calls, force = count(), po.GaugeAction.force

    def interrupted(action, gauge):
        if next(calls) == 12:
            raise error
        return force(action, gauge)

    monkeypatch.setattr(po.GaugeAction, "force", interrupted)
    with pytest.raises(error):
        finished(chain, 3)
    assert chain.gauge.plaquette() == expected[0]
    assert (finished(chain, 3).plaquette == expected).all()


def test_at_free_topology_no_chirality_follows_the_index(monkeypatch):
    """Not even if the kernel has served a topology fixing. It would break detailed balance."""
    monkeypatch.setattr("petsc_overlap.actions.kernel.index_of", lambda sign: 1)
    kernel = po.WilsonKernel(bc="antiperiodic")
    fixing, quarks = po.TopologyFixing(kernel), po.OverlapQuarks(kernel, 0.9)
    for actions, chirality in ([quarks], 1), ([quarks, fixing], -1):
        finished(po.HMC(quenched().gauge, po.Leapfrog(actions), length=0.01), 1)
        assert quarks._ratios[0].chirality == chirality


def test_an_undetermined_index_stops_only_a_chain_that_needs_it(command, monkeypatch):
    def undetermined(sign):
        raise po.ConvergenceError("the index is undetermined")

    monkeypatch.setattr("petsc_overlap.actions.kernel.index_of", undetermined)
    line = "hmc", *SHORT, "-hmc_trajectories", 1
    watched = command(*line)
    assert watched.report["index"] == [None] and watched.report["lowest_q"][0] > 0
    assert "index unknown" in watched.out and "undetermined" in watched.err
    for needs in ("-hmc_topology", "fixed"), ("-hmc_topology", "free", "-hmc_mu", 0.9):
        assert "has failed: the index is undetermined" in command(*line, *needs, status=1).err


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
