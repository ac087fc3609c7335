"""The shipped batch script under a real Slurm with its default settings, on one node."""

import json
import os
import signal
import socket
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from launch import ROOT
from namespaces import inside, namespace, ranks_in, wait_until

import petsc_overlap as po

pytestmark = pytest.mark.cluster

MUS = [0.01, 0.02, 0.04, 0.08]
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=IDLE
PartitionName=all Nodes=ALL Default=YES State=UP
SlurmdParameters=config_overrides
"""


class Slurm:
    def __init__(self, name, folder):
        self.name = name
        self._environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PETSC_OVERLAP_ENV": sys.prefix,
            "PYTHONPATH": str(ROOT),
        }

    def __call__(self, *words):
        line = [*inside(self.name), *map(str, words)]
        done = subprocess.run(line, env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *files, options=()):
        size = "--nodes=1", "--ntasks-per-node=2"
        script = ROOT / "examples/propagator.slurm"
        return self("sbatch", "--parsable", *size, *options, script, *files)

    def states(self, job):
        return self("squeue", "--noheader", "--states=all", "--array", "-j", job, "-o%T").split()

    def wait(self, job):
        """The final state of each task."""
        active = {"PENDING", "RUNNING", "COMPLETING"}
        wait_until(lambda: not active & set(self.states(job)), 900)
        return self.states(job)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host))
    (folder / "spool").mkdir()
    (folder / "munge.key").write_bytes(os.urandom(128))
    munge_files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed"))
    with namespace("slurm") as name:
        run = Slurm(name, folder)
        # The daemons look for an address besides 127.0.0.1 before they accept that one.
        run("ip", "address", "add", "10.77.0.1/32", "dev", "lo")
        run("munged", "--force", f"--socket={folder}/munge.socket", *munge_files)
        run("slurmctld")
        run("slurmd")
        wait_until(lambda: run("sinfo", "--noheader", "-o%T") == "idle", 60)
        yield run


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    """Two gauge files, each with the pions of a run on one rank that nothing has disturbed."""
    pions = {}
    for seed in 1, 2:
        gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), beta=5.5, seed=seed)
        po.write_gauge(gauge, path := tmp_path_factory.mktemp("ensemble") / f"conf {seed}")
        smeared = po.smear_links(gauge, "hex", steps=2).gauge
        q = po.wilson_mat(smeared, po.kappa_from_wilson_mass(-1.4), bc="antiperiodic")
        pions[path] = [mass.pion for mass in po.solve_propagator(po.sign_mat(q), MUS).masses]
    return pions


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def checked_report(folder, path, pions):
    report = json.loads((folder / f"{path.name}.json").read_text())
    assert (report["ranks"], report["converged"]) == (2, True)
    np.testing.assert_allclose([mass["pion"] for mass in report["masses"]], pions, rtol=1e-5)
    assert not list(folder.glob("*.parts"))
    return report


def test_an_array_works_through_an_ensemble(slurm, ensemble, tmp_path):
    job = slurm.submit(*ensemble, options=["--array=0-2"])
    assert sorted(slurm.wait(job)) == ["COMPLETED", "COMPLETED", "FAILED"]
    assert "task 2 has no gauge file" in (tmp_path / f"slurm-{job}_2.out").read_text()
    for path, pions in ensemble.items():
        checked_report(tmp_path, path, pions)


@pytest.mark.parametrize("ending", ["TIMEOUT", "CANCELLED", "requeued"])
def test_an_interrupted_job_resumes(slurm, ensemble, tmp_path, ending):
    path, pions = next(iter(ensemble.items()))
    job, saved = slurm.submit(path), partial(tmp_path.glob, "*.parts/column-*.h5")
    wait_until(lambda: list(saved()))
    for rank in ranks_in(slurm.name):  # as if the job were long; Slurm wakes them to end them
        os.kill(rank, signal.SIGSTOP)
    done = len(list(saved()))
    if ending == "requeued":
        slurm("scontrol", "requeue", job)
        wait_until(lambda: slurm.states(job) == ["PENDING"])
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    else:
        limit = "scontrol", "update", f"JobId={job}", "TimeLimit=1"
        slurm(*(limit if ending == "TIMEOUT" else ("scancel", job)))
        assert slurm.wait(job) == [ending]
        job = slurm.submit(path)
    assert slurm.wait(job) == ["COMPLETED"]
    assert 0 < done <= checked_report(tmp_path, path, pions)["resumed_columns"] < 12
