"""Ranks that share a node share its memory and its cores, whatever their communicator."""

import pytest
from launch import ENVIRONMENT, python

from petsc_overlap.runtime.launcher import THREAD_VARIABLES, tasks_on_node
from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import MPI

PROGRAM = """
import os, threadpoolctl, petsc_overlap as po
from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import MPI
po.Lattice((2, 2, 2, 2), MPI.COMM_SELF)
import scipy.linalg
threads = max(library["num_threads"] for library in threadpoolctl.threadpool_info())
if MPI.COMM_WORLD.rank == 0:
    print(threads, len(os.sched_getaffinity(0)), memory_per_rank(MPI.COMM_SELF))
"""


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 1),
        ({"SLURM_STEP_TASKS_PER_NODE": "32(x100),64(x3),8"}, 64),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "OMPI_COMM_WORLD_LOCAL_SIZE": "16"}, 16),
        ({"MPI_LOCALNRANKS": "unknown"}, 1),
    ],
)
def test_what_launchers_say_of_a_node(variables, count):
    assert tasks_on_node(variables) == count


def test_a_rank_on_its_own_communicator_takes_only_its_share(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delitem(ENVIRONMENT, name, raising=False)
    threads, cores, memory = map(float, python("-c", PROGRAM, ranks=2).stdout.split())
    assert threads == max(cores // 2, 1)
    assert memory == memory_per_rank(MPI.COMM_SELF) / 2
