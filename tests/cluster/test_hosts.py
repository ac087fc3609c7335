"""Open MPI over TCP between network namespaces, each with its own host name and TMPDIR."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
from launch import ENVIRONMENT, ROOT
from namespaces import inside, ip, namespace, processes_in, ranks_in, wait_until

import petsc_overlap as po

pytestmark = pytest.mark.cluster

NETWORK, ADDRESSES = "10.77.0.0/24", ("10.77.0.1", "10.77.0.2")
# It stands for ssh. The second host does not see the folder of the inputs.
AGENT = """#!/bin/sh
case $1 in {addresses[0]}) enter="{enter[0]}" ;; *) enter="{enter[1]}" hidden={inputs} ;; esac
name=host${{1##*.}}
shift
exec $enter unshare --uts --mount sh -ec "
  hostname $name
  for folder in $TMPDIR /dev/shm $hidden; do mount -t tmpfs none \\$folder; done
  $*"
"""


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs") / "links.nersc"
    po.write_gauge(po.generate_gauge(po.Lattice((4, 4, 4, 4)), beta=5.9), path)
    return path


@contextmanager
def two_hosts(inputs, delay=None):
    """Their namespaces, and a function that starts Python with one rank on each."""
    with ExitStack() as stack:
        names = [stack.enter_context(namespace(label)) for label in "ab"]
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if delay is None:
            pair = "link", "type", "veth", "peer", "name", "link", "netns", names[1]
            ip("-n", names[0], "link", "add", "name", *pair)
        else:
            line = [sys.executable, ROOT / "tests/support/slow_link.py", str(delay), *names]
            home = inside(stack.enter_context(namespace("link")))
            relay = subprocess.Popen([*home, *line], stdout=subprocess.PIPE)
            assert relay.stdout.readline() == b"ready\n"
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "link")
            ip("-n", name, "link", "set", "dev", "link", "up")
        agent, enter = folder / "agent", [" ".join(inside(name)) for name in names]
        agent.write_text(AGENT.format(addresses=ADDRESSES, enter=enter, inputs=inputs))
        agent.chmod(0o755)
        (folder / "tmp").mkdir()
        settings = {"btl": "self,tcp", "plm_rsh_agent": agent, "btl_tcp_if_include": NETWORK}
        environment = ENVIRONMENT | {f"OMPI_MCA_{key}": str(v) for key, v in settings.items()}
        environment |= {"TMPDIR": str(folder / "tmp"), "PRTE_MCA_plm_ssh_agent": str(agent)}

        def start(*arguments):
            line = ["mpiexec", "--host", ",".join(ADDRESSES), sys.executable, *map(str, arguments)]
            return subprocess.Popen(
                [agent, ADDRESSES[0], *line],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                text=True,
            )

        yield names, start


@pytest.mark.parametrize(("groups", "victim"), [(1, 1), (2, 0)])
def test_a_killed_rank_ends_the_job_and_the_next_resumes(field, command, tmp_path, groups, victim):
    line = ["-gauge_file", field, "-lattice_bc", "antiperiodic", "-overlap_mu", "0.05,0.1"]
    alone = command("propagator", *line).report
    line += ["-propagator_groups", groups, "-propagator_columns", 1, "-propagator_file", "p.h5"]
    with two_hosts(field.parent) as (names, start):
        job = start("-m", "petsc_overlap", "propagator", *line)
        wait_until(lambda: job.poll() is not None or list(tmp_path.glob("p.h5.parts/column-*")))
        done = len(list(tmp_path.glob("p.h5.parts/column-*")))
        assert [len(ranks_in(name)) for name in names] == [1, 1]
        os.kill(ranks_in(names[victim])[0], signal.SIGKILL)
        assert job.wait(10) != 0
        wait_until(lambda: not any(map(processes_in, names)), 10)
        job = start("-m", "petsc_overlap", "propagator", *line, "-report_file", "resumed.json")
        assert job.wait(300) == 0
    report = json.loads((tmp_path / "resumed.json").read_text())
    assert (report["ranks"], report["propagator_groups"]) == (2, groups)
    assert 0 < done <= report["resumed_columns"] < 12
    for ours, expected in zip(report["masses"], alone["masses"], strict=True):
        np.testing.assert_allclose(ours["pion"], expected["pion"], rtol=1e-6)


def test_what_a_delay_costs(field):
    """With -s it prints the numbers behind the manual's model of a cluster."""
    delays, rounds = [0.001, 0.002, 0.004], []
    for delay in delays:
        with two_hosts(field.parent, delay) as (_, start):
            job = start(ROOT / "tests/programs/link_costs.py", field)
            rounds.append(json.loads(job.communicate(timeout=600)[0]))
    for name in rounds[0]:
        seconds = [figures[name] for figures in rounds]
        slope, rest = np.polyfit(delays, seconds, 1)
        print(f"{name}: {slope:.2f} delays and {1e3 * rest:.2f} ms")
        assert min(np.divide(seconds, delays)) > 0.9  # nothing has gone round the link
