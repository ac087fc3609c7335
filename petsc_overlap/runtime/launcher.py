"""Notices a launcher that has started independent copies instead of the ranks of one MPI job."""

import os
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
FIRST_SHELL_STEP = 0xFFFFFFF0  # Slurm numbers the steps of batch scripts and shells from here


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
