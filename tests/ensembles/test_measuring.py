"""Each field of an ensemble is measured once, and whatever is left out is named."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.cli.commands import ON_ONE_FIELD
from petsc_overlap.ensembles.files import numbered_files

NUMBERS = [5, 10, 100]
RUN = "-gauge_files", "conf.*", "-ensemble_folder", "out"
KERNEL = "-lattice_bc", "antiperiodic", "-stout_steps", 1


def write(name, seed, dims=(2, 2, 2, 4)):
    gauge = po.generate_gauge(po.Lattice(dims), seed=seed, sweeps=2)
    po.write_gauge(gauge, name, "nersc")
    return gauge.plaquette()


@pytest.fixture
def plaquettes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [write(f"conf.{number}", number) for number in NUMBERS]


def plaquette(configuration):
    return {"value": configuration.gauge.plaquette()}


def measured(measure=plaquette, files="conf.*", **how):
    return po.measure_ensemble(measure, files, "out", name="plaquette", **how)


def values():
    return po.read_ensemble("out").array("value").tolist()


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        ("b6.0_L8.100.lime b6.0_L8.20.lime", [100, 20]),
        ("8x8b6.0id3n12 8x8b6.0id3n7", [12, 7]),
        ("cfg_0030.h5", [30]),
        ("cfg_3_smeared2 cfg_1_smeared2", [3, 1]),
        ("t40/links.npy t8/links.npy", [40, 8]),
        ("b.npy a.npy", [2, 1]),
    ],
)
def test_the_number_of_a_file(names, numbers):
    expected = sorted(zip(numbers, names.split(), strict=True))
    assert list(numbered_files(names.split()).items()) == expected


def test_files_without_numbers_of_their_own_are_refused():
    for names, cause in ("a/c.1 b/c.1", "same number"), ("c.1 c", "no number"), ("x*", "matches"):
        with pytest.raises(po.InputError, match=cause):
            numbered_files(names.split())


def test_a_stopped_run_resumes_and_new_files_extend_it(plaquettes):
    def stopped(configuration):
        if configuration.number == 10:
            raise KeyboardInterrupt
        return plaquette(configuration)

    with pytest.raises(KeyboardInterrupt):
        measured(stopped)
    with pytest.warns(UserWarning, match="left out: 10; for 10, it has no result"):
        assert values() == plaquettes[:1]
    added = write("conf.20", 20)
    run = measured()
    assert (run.stored, run.measured) == ([5], [10, 20, 100])
    assert values() == [*plaquettes[:2], added, plaquettes[2]]
    assert po.read_ensemble("out", first=11).numbers.tolist() == [20, 100]


def test_a_result_belongs_to_its_field_and_not_to_a_path(plaquettes):
    measured()
    shutil.copy("conf.5", "conf.6")  # as after a rejection
    os.rename("conf.100", "conf.99")
    assert measured().measured == []
    assert po.read_ensemble("out").numbers.tolist() == [5, 6, 10, 99]
    before = os.stat("conf.10")
    other = write("conf.10", 77)
    os.utime("conf.10", ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.warns(UserWarning, match="another field than configuration 10"):
        assert measured().measured == [10]
    os.remove("conf.5")
    Path("moved").mkdir()
    shutil.copy("conf.99", "moved")
    assert measured(files=["conf.5", "moved/conf.99"]).stored == [5, 99]
    assert values() == [plaquettes[0], plaquettes[0], other, plaquettes[2]]
    write("moved/conf.6", 78)
    with pytest.raises(po.InputError, match="each chain in its own folder"):
        measured(files="moved/*")


def test_another_cpus_rounding_is_the_same_field(plaquettes):
    measured()
    gauge = po.read_gauge("conf.5")[0]
    with gauge.edit() as links:
        links *= 1 + 2e-16
    po.write_gauge(gauge, "conf.5", "nersc")
    assert measured().stored == NUMBERS


def test_other_options_are_refused(plaquettes):
    measured(options={"steps": (1, 2), "weight": 1j})
    assert measured(options={"weight": 1j, "steps": [1, 2]}).stored == NUMBERS
    with pytest.raises(po.InputError, match=r"another steps \(\[1, 2\], not the default\)"):
        measured(options={"weight": 1j})


def test_bad_fields_are_left_out_and_tried_again(plaquettes):
    def failing(configuration):
        if configuration.number == 5:
            raise po.ConvergenceError("it stalls")
        return plaquette(configuration) | {"converged": configuration.number != 10}

    Path("conf.7").write_bytes(Path("conf.5").read_bytes()[:-9])
    write("conf.200", 1, (2, 2, 2, 2))
    with pytest.warns(UserWarning, match="left out"):
        run, ensemble = measured(failing), po.read_ensemble("out")
        assert run.left_out == ensemble.left_out and ensemble.numbers.tolist() == [100]
        assert list(run.left_out) == [5, 7, 10, 200] and "it stalls" in run.left_out[5]
        assert measured().measured == [5, 10] and values() == plaquettes


def test_a_damaged_result_is_measured_again_and_a_later_one_refused(plaquettes):
    measured()
    path = next(p for p in Path("out/plaquette").glob("*.json") if p.name != "options.json")
    whole = json.loads(path.read_text())
    path.write_text(path.read_text()[:20])
    assert len(measured().measured) == 1 and values() == plaquettes
    path.write_text(json.dumps(whole | {"format_version": 2}))
    with pytest.raises(po.InputError, match="later version"):
        values()


HOLDER = """
import fcntl, hashlib, sys
file, key = open("out/plaquette/lock", "w"), hashlib.blake2b(b"number 10", digest_size=7).digest()
fcntl.lockf(file, fcntl.LOCK_EX, 1, int.from_bytes(key, "little"))
print(flush=True)
sys.stdin.read()
"""


def test_a_field_is_another_jobs_only_while_that_lives(plaquettes):
    Path("out/plaquette").mkdir(parents=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", HOLDER], **pipes) as other:
        other.stdout.readline()
        run = measured()
        other.kill()
    assert (run.measured, run.elsewhere) == ([5, 100], [10]) and measured().measured == [10]


def test_without_locks_the_tasks_of_an_array_take_fixed_shares(plaquettes, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "lockf", unsupported)
    for task, share in (7, [10]), (3, [5, 100]):
        for name, value in {"ID": task, "MIN": 3, "MAX": 7, "STEP": 4}.items():
            monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
        with pytest.warns(UserWarning, match="cannot be locked"):
            assert measured().measured == share
    assert values() == plaquettes


@pytest.mark.parametrize("groups", [1, 2])
def test_ranks_share_the_fields(plaquettes, command, groups):
    Path("conf.7").write_text("no field")
    done = command("gauge", *RUN, "-ensemble_groups", groups, on=2, status=1)
    assert done.out.count("is measured") == 3 and done.report["measured"] == NUMBERS
    assert done.err.count("configuration 7 is left out") <= groups and "left out: 7" in done.err
    with pytest.warns(UserWarning, match="left out: 7"):
        ensemble = po.read_ensemble("out")
    assert ensemble.array("plaquette") == pytest.approx(plaquettes)
    assert set(ensemble.array("ranks")) == {2 // groups}
    line = "gauge", *RUN, "-ensemble_groups", groups, "-ensemble_name", "b", "-flow_step", 0.01
    assert "needs -flow_time" in command(*line, on=2, status=2).err


def test_nothing_of_a_field_outlives_it(plaquettes):
    alive = weakref.WeakSet()

    def solve(configuration):
        assert not alive
        q = po.wilson_mat(configuration.gauge, bc="antiperiodic")
        alive.update([configuration.gauge, q.getPythonContext()])
        source = po.make_source(configuration.gauge.lattice, position=configuration.position)
        return po.OverlapSolver(po.sign_mat(q), 3.0).solve(source)

    assert measured(solve).measured == NUMBERS


def test_the_arrays_of_an_ensemble(plaquettes):
    def anything(configuration):
        n = configuration.number
        masses = [{"mu": mu, "c": np.array([mu * 1j, n])} for mu in (0.1, 0.2)]
        return {"masses": masses, "list": [1, np.nan][: n // 10], "deep": {"n": n}, "value": 0}

    po.measure_ensemble(anything, "conf.*", "out")
    measured()
    ensemble = po.read_ensemble("out")
    assert ensemble.measurements == ("anything", "plaquette")
    assert ensemble.array("c", mu=0.2).tolist() == [[0.2j, n] for n in NUMBERS]
    assert ensemble.array("deep.n").tolist() == NUMBERS
    np.testing.assert_equal(ensemble.array("list"), [[np.nan] * 2, [1, np.nan], [1, np.nan]])
    for arguments, cause in (
        ({"key": "c"}, r"mu \[0.1, 0.2\]; choose one"),
        ({"key": "c", "mu": 0.3}, r"mu \[0.1, 0.2\]"),
        ({"key": "deep.n", "time": 3}, "no choice of time"),
        ({"key": "deep"}, "holds n"),
        ({"key": "value"}, "each have their own"),
        ({"key": "pion"}, "has no 'pion'"),
    ):
        with pytest.raises(po.InputError, match=cause):
            ensemble.array(**arguments)
    assert po.read_ensemble("out", "plaquette").array("value").tolist() == plaquettes


def test_a_command_gives_each_field_its_own_source_and_files(plaquettes, command):
    line = "propagator", *KERNEL, "-overlap_mu", 0.6, "-source_type", "z2", "-ksp_rtol", 1e-4
    first = command(*line, *RUN, "-ksp_max_it", 1, "-ksp_type", "gmres", status=1)
    assert len(first.report["left_out"]) == 3 and "not converged" in first.err
    assert not command(*line, *RUN, "-propagator_file", "p{number}.h5").err
    ensemble = po.read_ensemble("out")
    seeds, sites = ensemble.array("source_seed"), ensemble.array("source_position")
    assert len(set(seeds)) == 3 and len(set(sites[:, 3])) > 1
    own = "-source_seed", seeds[1], "-source_position", ",".join(map(str, sites[1]))
    alone = command(*line, "-gauge_file", "conf.10", *own).report["masses"][0]["pion"]
    assert ensemble.array("pion", mu=0.6)[1] == pytest.approx(alone)
    assert po.read_propagator("p10.h5").masses[0].pion == pytest.approx(alone)
    expanded = *RUN[2:], "-gauge_files", *(f"conf.{number}" for number in NUMBERS)
    assert command(*line, *expanded, "-wilson_kappa", "0.20").report["stored"] == NUMBERS
    assert "5, 10, 100 have no -plot_file" in command(*line, *RUN, "-plot_file", "{number}.png").err
    for words, cause in (
        (("-wilson_kappa", 0.21), "another -wilson_kappa"),
        (("-source_position", "0,0,0,0"), "another -source_position"),
        (("-propagator_file", "p.h5"), "put {number}"),
        (("-gauge_file", "conf.5"), "conflict"),
    ):
        assert cause in command(*line, *RUN, *words, status=2).err
    assert "needs -ensemble_folder" in command(*line, *RUN[:2], status=2).err


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ON_ONE_FIELD)
def test_every_command_runs_on_groups_of_ranks(plaquettes, command, name):
    own = {"gauge": (), "loops": (*KERNEL, "-noise_vectors", 2)}.get(name, KERNEL)
    done = command(name, *own, *RUN, "-ensemble_groups", 2, on=2)
    assert done.report["measured"] == NUMBERS and "warning" not in done.err
    assert po.read_ensemble("out").array("plaquette") == pytest.approx(plaquettes)


def test_the_folder_of_a_chain_gives_its_thermalised_fields(command):
    chain = "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 2, "-hmc_folder", "run"
    kept = "-hmc_thermalisation", 3, "-hmc_save_every", 2, "-hmc_trajectories", 9
    history = command("hmc", *chain, *kept).report["plaquette"]
    command("gauge", "-gauge_files", "run", "-ensemble_folder", "out")
    ensemble = po.read_ensemble("out")
    assert ensemble.numbers.tolist() == [4, 6, 8]
    assert ensemble.array("plaquette") == pytest.approx(history[3:8:2])
