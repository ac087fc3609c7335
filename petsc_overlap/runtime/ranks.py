"""Collective helpers that keep every rank on the same path."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from petsc4py import PETSc  # before mpi4py, so that PETSc starts and ends MPI

from petsc_overlap.runtime.errors import InputError

from mpi4py import MPI  # isort: skip

Comm: TypeAlias = MPI.Intracomm
Result = TypeVar("Result")


def as_comm(comm: Any = None) -> Comm:
    """An mpi4py communicator from a PETSc or mpi4py one; PETSc's world by default."""
    comm = PETSc.COMM_WORLD if comm is None else comm
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def total(comm: Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array, as NumPy values."""
    values = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values[()]


def largest(comm: Comm, local: float) -> float:
    """The maximum over ranks; NaN if any rank has one."""
    return float(np.max(comm.allgather(local)))


def root_cause(error: BaseException) -> BaseException:
    """Newer petsc4py wraps what a callback raised, and slepc4py 3.24 wraps PETSc's own errors."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__:
        error = error.__cause__
    return error


def petsc_cause(error: PETSc.Error) -> str:
    """The whole message on one line, without the calls that led to it."""
    lines = [re.sub(r"^\[\d+\] ", "", line).strip() for line in str(error).splitlines()]
    causes = [line for line in lines[1:] if line and not re.match(r"\w+\(\) (at|line) ", line)]
    return "; ".join(causes or lines[:1])


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank the InputError or OSError that any rank meets in the block.

    The block must hold no collective call, since a failing rank would skip it.
    """
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    for failure in comm.allgather(message):
        if failure is not None:
            raise InputError(failure)


def on_root(comm: Comm, task: Callable[[], Result]) -> Result:
    """Run `task` on rank 0, and give every rank its result or its InputError."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = task()
    return comm.bcast(result)
