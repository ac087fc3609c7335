"""When PETSc objects are freed.

petsc4py never destroys a parallel object from Python's garbage collector, since ranks collect at
different times; PETSc 3.18 treats every object so. They wait for a collective clean-up.
"""

import atexit
import gc
from functools import cache

from petsc4py import PETSc

from petsc_overlap.runtime.ranks import Comm, as_comm


def free_dropped_objects(comm: Comm) -> None:
    """Destroy the objects that all ranks have dropped. Collective."""
    if comm == as_comm():
        _hold_world()
    PETSc.garbage_cleanup(comm)


@cache
def _hold_world() -> None:
    hold(as_comm())


def hold(comm: Comm) -> None:
    """PETSc frees its copy of a communicator with the last object on it. If at exit only some
    ranks have collected their last one, the others wait for ever in petsc4py's clean-up.
    So one small object stays for good.
    """
    PETSc.IS().createStride(0, comm=comm).incRef()


@atexit.register
def _outlive_the_interpreter() -> None:
    """Keep PetscFinalize from destroying shell objects: it would call a Python that has ended."""
    if PETSc.Sys.isFinalized():
        return
    for item in gc.get_objects():
        kind = type(item)
        if (
            issubclass(kind, PETSc.Object)
            and not issubclass(kind, PETSc.Viewer | PETSc.Vec)
            and item
        ):
            item.incRef()
