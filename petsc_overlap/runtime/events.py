"""Our own rows in PETSc's -log_view."""

from functools import cache

from petsc4py import PETSc


@cache
def event(name: str) -> PETSc.LogEvent:
    """A context manager that books its time and flops under `name`."""
    return PETSc.Log.Event(name, PETSc.Log.Class("Overlap"))
