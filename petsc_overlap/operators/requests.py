"""Notices a user's `run_solve` function that builds its kernel without a requested term."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

_unmet: set[tuple[str, float]] = set()


@contextmanager
def requesting(comm: Comm, **terms: float) -> Iterator[None]:
    """Inside, no Wilson operator may be used until one has been built with each nonzero term."""
    _unmet.update(term for term in terms.items() if term[1])
    try:
        yield
        for name, _ in sorted(_unmet):
            warn(
                comm,
                f"the solve function built no wilson_mat with -wilson_{name}, so that option has "
                f"no effect unless the function's own kernel uses problem.{name}",
            )
    finally:
        _unmet.clear()


def note_built(**terms: float) -> None:
    _unmet.difference_update(terms.items())


def require_request_met() -> None:
    for name, _ in sorted(_unmet):
        raise InputError(
            f"the solve function ignores -wilson_{name}; give wilson_mat {name}=problem.{name}"
        )
