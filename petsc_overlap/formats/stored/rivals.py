"""Giving a finished file a name that other jobs may be writing too, without file locks.

A job judges the file that has the name, which may take long. It then takes a short turn, in which
it acts only if that file is still the same. Otherwise it judges again.

A turn is a folder that holds the job's finished file. Renaming a folder onto one that is not empty
fails, so only one job has the turn. Any other job may end the turn by moving that file out again.
The job that lost it then finds nothing to rename, so a killed job cannot block the others and a
slow one cannot overwrite their work.
"""

import errno
import itertools
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import TypeVar

from petsc_overlap.formats.jobs import is_running
from petsc_overlap.formats.output import is_stream, rename, rename_onto, writing_to
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm, on_root

TURN_PREFIX = ".turn-"
TURN_SECONDS, POLL_SECONDS = 2.0, 0.01

Stamp = tuple[int, int, int] | None
Value = TypeVar("Value")


class Verdict(Enum):
    REPLACE = auto()  # there is no file, or ours has all that it has
    DISCARD = auto()  # ours is not needed
    THEIRS_ASIDE = auto()  # ours takes the name, and the other file becomes PATH.oldN
    OURS_ASIDE = auto()  # the other file keeps the name, and ours becomes PATH.oldN

    @classmethod
    def of(cls, has_ours: bool, has_more: bool, keeps_name: bool = False) -> "Verdict":
        """The rule for all formats: a file is dropped only if the other has all of its work.

        The file that has the name `has_ours` if it is sound and holds our work as accurately, and
        `has_more` if it holds work that ours lacks. If both must stay, it may keep the name.
        """
        if has_ours:
            return cls.DISCARD
        if not has_more:
            return cls.REPLACE
        return cls.OURS_ASIDE if keeps_name else cls.THEIRS_ASIDE


def stamp(path: Path) -> Stamp:
    """A value that changes when the file is replaced. None if there is no file, or it is empty."""
    with suppress(OSError):  # an NFS client asks the server afresh only when a file is opened
        os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return (status.st_ino, status.st_size, status.st_mtime_ns) if status.st_size else None


def read_if_there(comm: Comm, path: Path, read: Callable[[], Value]) -> Value | None:
    """Reads again if another job replaced or moved the file meanwhile. Collective."""
    while True:
        seen, exists = on_root(comm, lambda: (stamp(path), path.exists()))
        try:
            return read() if exists else None
        except InputError:
            if seen == on_root(comm, lambda: stamp(path)):
                raise


def read_result(comm: Comm, path: Path, read: Callable[[], Value], advice: str) -> Value | None:
    """The same for a run's output, which may be empty or a stream. A refusal gets the `advice`."""
    if on_root(comm, lambda: is_stream(path) or not stamp(path)):
        return None
    try:
        return read_if_there(comm, path, read)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None


def files_aside(path: Path) -> list[Path]:
    """The files PATH.oldN, the newest first."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        ends = (name.partition(f"{target.name}.old") for name in os.listdir(target.parent))
        numbers = [int(end) for start, _, end in ends if not start and end.isdecimal()]
        return [_aside(target, number) for number in sorted(numbers, reverse=True)]
    return []


class Contest:
    """Publishes a file as `judge` decides, which is collective and asked only if `path` is taken.

    If `judge` raises InputError, the other file is no work of this kind, or is for another
    operator. Then both are kept, and ours takes the name unless it `gives_way`.
    Afterwards `verdict` is what was done, and `aside` is the file PATH.oldN if one was made.
    """

    def __init__(
        self, comm: Comm, path: Path, judge: Callable[[], Verdict], gives_way: bool = False
    ) -> None:
        self._comm, self._path, self._judge, self._gives_way = comm, path, judge, gives_way
        self.verdict = Verdict.REPLACE
        self.aside: Path | None = None

    def publish(self, temporary: Path) -> None:
        comm, done = self._comm, False
        while not done:
            seen = on_root(comm, partial(stamp, self._path))
            try:
                self.verdict = self._judge() if seen else Verdict.REPLACE
            except InputError:
                self.verdict = Verdict.of(False, True, self._gives_way)
            done, self.aside = on_root(comm, partial(self._act, temporary, seen))

    @property
    def won(self) -> bool:
        return self.verdict in (Verdict.REPLACE, Verdict.THEIRS_ASIDE)

    def tell(self, theirs: str = "another result") -> None:
        """Say where the files are, unless ours simply took the name."""
        comm, path = self._comm, self._path
        if self.verdict is Verdict.OURS_ASIDE:
            warn(comm, f"another job has written {path}, so this result is kept in {self.aside}")
        elif self.aside:
            warn(comm, f"{path} held {theirs}, and was moved to {self.aside}")
        if self.verdict is Verdict.DISCARD:
            notice(comm, f"another job has written {path}; it has all of this result, and stays")

    def _act(self, temporary: Path, seen: Stamp) -> tuple[bool, Path | None]:
        target, aside = Path(os.path.realpath(self._path)), self.aside
        if self.verdict is Verdict.DISCARD:
            return True, aside
        with writing_to(self._path), _turn(temporary, target) as ours:
            if stamp(target) != seen:
                return False, aside
            try:
                if self.verdict is Verdict.OURS_ASIDE:
                    return True, _move_aside(ours, target)
                if self.verdict is Verdict.THEIRS_ASIDE:
                    aside = _move_aside(target, target)
                rename_onto(ours, target)
            except FileNotFoundError:  # another job has ended our turn
                return False, aside
        return True, aside


def _aside(target: Path, number: int) -> Path:
    return target.with_name(f"{target.name}.old{number}")


def _move_aside(file: Path, target: Path) -> Path:
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (name := _aside(target, number)).touch(exist_ok=False)  # no other job can take it now
            break
    try:
        rename(file, name)
    except FileNotFoundError:
        name.unlink(missing_ok=True)
        raise
    return name


@contextmanager
def _turn(temporary: Path, target: Path) -> Iterator[Path]:
    """Gives the path that `temporary` has during the turn, and puts it back if it is not used."""
    turn = target.with_name(f"{TURN_PREFIX}{zlib.crc32(os.fsencode(target.name)):08x}")
    own = temporary.with_name(temporary.name + ".turn")
    own.mkdir(exist_ok=True)  # the name is ours alone, and NFS may repeat the request
    try:
        with suppress(OSError):  # whoever may write here may end our turn
            shutil.copymode(target.parent, own)
        rename(temporary, own / temporary.name)
        _wait_for(turn, own)
        yield turn / temporary.name
    finally:
        for folder in own, turn:
            with suppress(OSError):
                (folder / temporary.name).rename(temporary)
            with suppress(OSError):
                folder.rmdir()


def _wait_for(turn: Path, own: Path) -> None:
    first_seen: dict[str, float] = {}
    while True:
        try:
            own.rename(turn)
            return
        except OSError as error:
            if not os.path.lexists(own):  # it was renamed, whatever NFS says
                return
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        with suppress(FileNotFoundError):
            for name in os.listdir(turn):
                waited = time.monotonic() - first_seen.setdefault(name, time.monotonic())
                if waited > TURN_SECONDS or is_running(name) is False:
                    (turn / name).rename(turn.with_name(name))
        with suppress(OSError):
            turn.rmdir()
        time.sleep(POLL_SECONDS)
