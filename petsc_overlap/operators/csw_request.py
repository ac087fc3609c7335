"""Notices a user's `run_solve` function that builds its kernel without the requested c_sw."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

_unmet: set[float] = set()


@contextmanager
def requesting_csw(comm: Comm, csw: float) -> Iterator[None]:
    """Inside, no Wilson operator may be used until one has been built with this nonzero `csw`."""
    _unmet.update({csw} - {0.0})
    try:
        yield
        if _unmet:
            warn(
                comm,
                "the solve function built no wilson_mat with -wilson_csw, so that option has no "
                "effect unless the function's own kernel uses problem.csw",
            )
    finally:
        _unmet.clear()


def note_built(csw: float) -> None:
    _unmet.discard(csw)


def require_request_met() -> None:
    if _unmet:
        raise InputError("the solve function ignores -wilson_csw; give wilson_mat csw=problem.csw")
