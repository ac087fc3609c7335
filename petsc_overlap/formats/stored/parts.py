"""The folder PATH.parts/ of checkpoint files, which several jobs may be using at once."""

import os
import re
import stat
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from petsc_overlap.formats.jobs import NAME, Job, is_running
from petsc_overlap.formats.output import PARTIAL_PREFIX, is_stream, writing_to
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.rivals import TURN_PREFIX, Contest, Stamp, Verdict, stamp
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm, on_root

WRITE_ATTEMPTS = 3  # another job may remove the folder while it is empty
ABANDONED_SECONDS = 3600  # after which a file counts as left behind, if its job cannot be asked


@dataclass(frozen=True)
class Part:
    """A checkpoint file as it was seen. `claims` is what its format's `describe` found in it."""

    path: Path
    stamp: Stamp
    settings: dict[str, Any]
    claims: Any
    running: bool | None  # its job; None if that ran on another host
    idle: bool  # it has not been written for a long time

    @property
    def name(self) -> str:
        return self.path.name.partition(".")[0]


class Parts:
    """The files of one format whose usual names are NAME.h5, where NAME matches `pattern`.

    A job replaces and removes only its own files, damaged ones, and those that it has released.
    Where another job's file has the usual name, its own is NAME.JOB.h5. All methods are collective.
    """

    def __init__(
        self,
        comm: Comm,
        path: Path,
        pattern: str,
        format: tuple[str, int],
        describe: Callable[[Any, Mapping[str, Any]], Any],
    ) -> None:
        self.folder = folder = path.with_name(path.name + ".parts")
        self._comm, self._format, self._describe = comm, format, describe
        self._pattern = re.compile(rf"{pattern}(\.{NAME.pattern})?\.h5")
        self._job = Job()
        self.job, self._in_use = on_root(comm, lambda: (self._job.name, not is_stream(path)))
        self._released: dict[Path, Stamp] = {}
        self._damaged: dict[Path, Stamp] = {}
        if on_root(comm, lambda: _is_in_the_way(folder)):
            raise InputError(f"{folder}: is in the way of the folder for checkpoint files")

    @contextmanager
    def open(self, part: Part) -> Iterator[hdf5.Reader]:
        with hdf5.Reader(self._comm, part.path, *self._format) as reader:
            if reader.settings != part.settings:
                raise InputError(f"{part.path}: another job has replaced it")
            yield reader

    def look(self, quietly: bool = False) -> list[Part]:
        """The files that can be opened. A damaged one is passed over with a warning."""
        found = []
        for path, seen in on_root(self._comm, self._listing):
            try:
                found.append(self._part(path, seen))
            except InputError as error:
                if hdf5.NEWER in str(error):
                    if quietly:
                        continue
                    raise
                self._damaged[path] = seen
                if not quietly:
                    self._warn_of(error)
        return found

    def _listing(self) -> list[tuple[Path, Stamp]]:
        paths = _entries(self.folder) if self._in_use else []
        return [(path, stamp(path)) for path in paths if self._pattern.fullmatch(path.name)]

    def _part(self, path: Path, seen: Stamp) -> Part:
        with hdf5.Reader(self._comm, path, *self._format) as reader:
            saved = reader.settings
            claims = reader.ask(lambda file: self._describe(file, saved))
        # Files of the earliest releases name no job.
        running = "job" in saved and on_root(self._comm, lambda: is_running(saved["job"]))
        idle = on_root(self._comm, lambda: bool(seen and _is_old(seen[2] / 1e9)))
        return Part(path, seen, saved, claims, running, idle)

    def read(self, part: Part, read: Callable[[hdf5.Reader], hdf5.Answer]) -> hdf5.Answer | None:
        """What `read` finds. If it fails, the file is condemned with a warning."""
        try:
            with self.open(part) as reader:
                return read(reader)
        except InputError as error:
            self._warn_of(error)
            self.condemn(part)
            return None

    def _warn_of(self, error: InputError) -> None:
        warn(self._comm, f"{error}; what it held is computed again")

    def release(self, part: Part) -> None:
        """Let this job replace and remove that file, for as long as it stays as it was seen."""
        self._released[part.path] = part.stamp

    def condemn(self, part: Part) -> None:
        """Treat a file as damaged, whose spinors could not be read."""
        self._damaged[part.path] = part.stamp

    def _is_ours(self, path: Path, seen: Stamp, saved: Mapping[str, Any]) -> bool:
        known = self._released.get(path), self._damaged.get(path)
        return saved.get("job") == self.job or seen in known

    def save(
        self,
        lattice: Lattice,
        name: str,
        settings: Mapping[str, Any],
        fill: Callable[[hdf5.Writer], None],
    ) -> None:
        """`lattice` may belong to a group of the ranks."""
        comm, usual = lattice.comm, self.folder / f"{name}.h5"

        def judge() -> Verdict:
            seen, saved = on_root(comm, lambda: stamp(usual)), None
            with suppress(InputError), hdf5.Reader(comm, usual, *self._format) as reader:
                saved = reader.settings
            free = saved is None or self._is_ours(usual, seen, saved)
            return Verdict.REPLACE if free else Verdict.DISCARD  # ours then takes another name

        def write(path: Path, contest: Contest | None) -> None:
            on_root(comm, partial(_make_folder, self.folder))
            stated = {**settings, "job": self.job}
            with hdf5.writing(path, lattice, *self._format, stated, contest) as writer:
                fill(writer)

        for attempt in range(WRITE_ATTEMPTS if self._in_use else 0):
            try:
                if judge() is Verdict.REPLACE:
                    write(usual, contest := Contest(comm, usual, judge))
                    if contest.won:
                        return
                write(self.folder / f"{name}.{self.job}.h5", None)
                return
            except InputError:
                if attempt == WRITE_ATTEMPTS - 1:
                    raise

    def remove(self, needless: Callable[[Part], bool]) -> None:
        """Remove our `needless` files and damaged ones, and the folder if nothing else is in it."""
        if not self._in_use:
            return
        parts = self.look(quietly=True)
        doomed = {
            part.path: part.stamp
            for part in parts
            if needless(part) and self._is_ours(part.path, part.stamp, part.settings)
        }

        def remove() -> None:
            for path, seen in (self._damaged | doomed).items():
                with suppress(OSError):
                    if stamp(path) == seen:
                        path.unlink()
            _sweep(self.folder)

        on_root(self._comm, remove)


def _is_in_the_way(folder: Path) -> bool:
    with suppress(OSError):
        return not stat.S_ISDIR(folder.stat().st_mode)
    return False


def _make_folder(folder: Path) -> None:
    with writing_to(folder):
        folder.mkdir(exist_ok=True)


def _entries(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(folder / name for name in os.listdir(folder))
    return []


def _sweep(folder: Path) -> None:
    """Remove the temporary files that killed jobs have left, and then the folder if it is empty."""
    for path in _entries(folder):
        with suppress(OSError):
            if path.name.startswith(TURN_PREFIX):
                _sweep(path)
            elif path.name.startswith(PARTIAL_PREFIX) and _is_abandoned(path):
                _sweep(path) if path.is_dir() else path.unlink()
    with suppress(OSError):
        folder.rmdir()


def _is_old(modified: float) -> bool:
    return time.time() - modified > ABANDONED_SECONDS


def _is_abandoned(temporary: Path) -> bool:
    if (running := is_running(temporary.name)) is None:
        return _is_old(temporary.stat().st_mtime)
    return not running
