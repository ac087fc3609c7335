"""Collective helpers that keep every rank on the same path."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from petsc4py import PETSc  # before mpi4py, so that PETSc starts and ends MPI

from petsc_overlap.runtime.errors import InputError, described

from mpi4py import MPI  # isort: skip

Comm: TypeAlias = MPI.Intracomm
Result = TypeVar("Result")

MESSAGE_BYTES = 2**28  # MPI counts in 32 bits, so longer data travel in pieces


def as_comm(comm: Any = None) -> Comm:
    """An mpi4py communicator from a PETSc or mpi4py one; PETSc's world by default."""
    comm = PETSc.COMM_WORLD if comm is None else comm
    if not isinstance(comm, PETSc.Comm | MPI.Comm):
        raise InputError(f"comm must be a communicator of PETSc or mpi4py, not {described(comm)}")
    if not comm:
        raise InputError("comm is the null communicator; call this only on the ranks that have one")
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def _pieces(array: Any) -> list[Any]:
    """Flat views of a contiguous array, each short enough for a message."""
    flat, step = array.reshape(-1), MESSAGE_BYTES // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def broadcast(comm: Comm, value: Any) -> Any:
    """Rank 0's `value` on every rank, however large it is."""
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if comm.rank == 0 else b""
    if comm.size == 1:
        return pickle.loads(data)
    short = comm.bcast(data if len(data) < MESSAGE_BYTES // 2 else len(data))
    if isinstance(short, bytes):
        return pickle.loads(short)
    whole = np.frombuffer(data, np.uint8) if comm.rank == 0 else np.empty(short, np.uint8)
    for piece in _pieces(whole):
        comm.Bcast(piece)
    return pickle.loads(whole.data)


def total(comm: Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array, as NumPy values."""
    values = np.array(local, order="C")
    if comm.size > 1:
        for piece in _pieces(values) if values.nbytes > MESSAGE_BYTES else [values]:
            comm.Allreduce(MPI.IN_PLACE, piece)
    return values[()]


def count_before(comm: Comm, local: int) -> int:
    """The sum of `local` over the lower ranks, which is the number of this rank's first item."""
    return int(sum(comm.allgather(local)[: comm.rank]))


def largest(comm: Comm, local: float) -> float:
    """The maximum over ranks; NaN if any rank has one."""
    return float(np.max(comm.allgather(local)))


def root_cause(error: BaseException) -> BaseException:
    """Newer petsc4py wraps what a callback raised, and slepc4py 3.24 wraps PETSc's own errors."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__:
        error = error.__cause__
    return error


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
    return broadcast(comm, result)
