"""What a launcher has started: the ranks that share a node, or copies that MPI does not see."""

import os
import re
from collections.abc import Mapping

from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

from mpi4py import MPI  # isort: skip

# These come first: an mpiexec may start its own daemons as the tasks of a Slurm step.
SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
# Other launchers' variables, with the values that they have in a job of one task.
LONE_VALUES = {
    "SLURM_STEP_NUM_TASKS": 1,
    "FLUX_JOB_SIZE": 1,
    "JSM_NAMESPACE_SIZE": 1,
    "PALS_LOCAL_SIZE": 1,
    "MPI_LOCALNRANKS": 1,
    "PMIX_SIZE": 1,
    **dict.fromkeys(("PALS_RANKID", "ALPS_APP_PE", "PMIX_RANK", "PMI_RANK"), 0),
}
# How launchers tell the number of tasks on this node. Slurm lists all nodes, as in 64(x3),32.
NODE_SIZES = (
    *("OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"),
    *("PALS_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"),
)
FIRST_SHELL_STEP = 0xFFFFFFF0  # Slurm numbers the steps of batch scripts and shells from here
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")

_most_seen = 1


def sign_of_other_tasks(environment: Mapping[str, str]) -> str | None:
    """The variable, as NAME=VALUE, by which the innermost launcher tells of further tasks."""
    names = (*SIZES, *LONE_VALUES, "SLURM_STEP_ID")
    numbers = {name: int(text) for name in names if (text := environment.get(name, "")).isdecimal()}
    if "SLURM_PTY_PORT" in environment or numbers.get("SLURM_STEP_ID", 0) >= FIRST_SHELL_STEP:
        numbers.pop("SLURM_STEP_NUM_TASKS", None)
    lone = next(({name: 1} for name in SIZES if name in numbers), LONE_VALUES)
    return next(
        (f"{name}={numbers[name]}" for name in lone if numbers.get(name, 0) > lone[name]), None
    )


def tasks_on_node(environment: Mapping[str, str]) -> int:
    """As the innermost launcher tells it, or 1."""
    text = next((environment[name] for name in NODE_SIZES if name in environment), "")
    return max(map(int, re.findall(r"(?:^|,)(\d+)", text)), default=1)


def ranks_on_node(comm: Comm | None = None) -> int:
    """All that share this rank's node, also those outside `comm`. Collective on `comm` alone."""
    global _most_seen
    _most_seen = max(_most_seen, min(tasks_on_node(os.environ), MPI.COMM_WORLD.size))
    if comm is not None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        _most_seen = max(_most_seen, node.size)
        node.Free()
    return _most_seen


def share_cores() -> None:
    """Limit BLAS to this rank's share of its cores, unless the environment sets it."""
    ranks = ranks_on_node()
    if ranks == 1 or any(name in os.environ for name in THREAD_VARIABLES):
        return
    from threadpoolctl import threadpool_limits

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max((cores or 1) // ranks, 1)
    threadpool_limits(threads)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))  # for libraries loaded later


def warn_of_copies(comm: Comm) -> None:
    """A program that chose another communicator than MPI's world is taken to know its ranks."""
    if comm.size == 1 and comm == MPI.COMM_WORLD and (sign := sign_of_other_tasks(os.environ)):
        warn(
            comm,
            f"the launcher started several tasks ({sign}), but MPI sees one rank, so they are "
            "independent copies that each do all the work and write the same files. Give srun the "
            "--mpi= that fits this MPI (see srun --mpi=list), or use the mpiexec of the MPI that "
            f"PETSc was built with, which is {MPI.get_vendor()[0]}",
        )
