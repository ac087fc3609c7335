"""Our own rows in PETSc's -log_view."""

from functools import cache

from petsc4py import PETSc

from petsc_overlap.runtime.vectors import COMPLEX_PETSC


@cache
def event(name: str) -> PETSc.LogEvent:
    """A context manager that books its time and flops under `name`."""
    return PETSc.Log.Event(name, PETSc.Log.Class("Overlap"))


def log_flops(count: float) -> None:
    """Book real operations. A complex PETSc multiplies whatever it is told by four."""
    PETSc.Log.logFlops(count / 4 if COMPLEX_PETSC else count)
