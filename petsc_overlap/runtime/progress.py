"""Progress of long work, from rank 0: one live line on a terminal, plain lines in a log.

The library is silent until a command, or the user's program, calls `show_progress`.
"""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from traceback import walk_stack

from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.ranks import Comm

TERMINAL_SECONDS = 1.0
LOG_SECONDS = 15.0
CLEAR_LINE = "\r\033[K"

LOGGER = logging.getLogger("petsc_overlap")

_shown, _speaks, _level_before = False, True, logging.NOTSET
_warned: set[str] | None = None  # what the running command has printed


class _ShownNotices(logging.Handler):
    """Prints notices while progress is shown, and clears its live line first."""

    def emit(self, record: logging.LogRecord) -> None:
        _print(f"note: {record.getMessage()}")


_HANDLER = _ShownNotices()


@checked
def show_progress(shown: bool = True) -> None:
    """Turn progress lines and notices on standard error on or off.

    Notices, such as that of a resumed run, are records of level INFO of the logger
    ``petsc_overlap``, from rank 0. So `logging` can send them elsewhere without this function.
    Warnings are Python warnings either way.

    Parameters
    ----------
    shown : bool, optional
        Whether to show them. Until the first call they are not shown. Default: True.
    """
    global _shown, _level_before
    if shown and not _shown:
        _level_before = LOGGER.level
        LOGGER.setLevel(min(LOGGER.getEffectiveLevel(), logging.INFO) or logging.INFO)
        LOGGER.addHandler(_HANDLER)
    elif _shown and not shown:
        LOGGER.removeHandler(_HANDLER)
        LOGGER.setLevel(_level_before)
    _shown = bool(shown)


@contextmanager
def as_command() -> Iterator[None]:
    """Within the block progress is shown, and each warning is printed once."""
    global _warned
    was_shown, before, _warned = _shown, _warned, set()
    show_progress()
    try:
        yield
    finally:
        _warned = before
        show_progress(was_shown)


def in_command() -> bool:
    return _warned is not None


@contextmanager
def speaking(speaks: bool) -> Iterator[None]:
    """Of several groups of ranks that work at once, only one shows its progress."""
    global _speaks
    before, _speaks = _speaks, speaks
    try:
        yield
    finally:
        _speaks = before


def _print(message: str) -> None:
    print(CLEAR_LINE * sys.stderr.isatty() + message, file=sys.stderr, flush=True)


def notice(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        LOGGER.info(message)


def _level_of_user() -> int:
    """How far up from our caller the program is that has called the package."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
    inside = takewhile(lambda name: name.startswith(("petsc_overlap.", "contextlib")), names)
    return 1 + len(list(inside))


def warn(comm: Comm, message: str) -> None:
    """From rank 0: a Python warning in the library, and a line on standard error in a command."""
    if comm.rank != 0:
        return
    if _warned is None:
        warnings.warn(message, stacklevel=_level_of_user())
    elif message not in _warned:
        _warned.add(message)
        _print(f"warning: {message}")


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Progress:
    """Reports the fraction done and the time left. Work that ends quickly prints nothing."""

    def __init__(self, comm: Comm, label: str) -> None:
        self._label = label
        self._active = _shown and _speaks and comm.rank == 0
        self._terminal = self._active and sys.stderr.isatty()
        self._start = self._last = time.monotonic()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._terminal and self._last != self._start:
            print(CLEAR_LINE, end="", file=sys.stderr, flush=True)

    def update(self, done: float, detail: str = "") -> None:
        now = time.monotonic()
        interval = TERMINAL_SECONDS if self._terminal else LOG_SECONDS
        if not self._active or now - self._last < interval:
            return
        self._last = now
        parts = [f"{self._label}: {min(max(done, 0), 1):.0%}", detail]
        if 0 < done < 1:
            left = (now - self._start) * (1 - done) / done
            parts.append(f"about {duration(left)} left")
        line = ", ".join(filter(None, parts))
        print(CLEAR_LINE + line if self._terminal else line + "\n", end="", file=sys.stderr)
        sys.stderr.flush()
