"""The folder of a Markov chain: its gauge fields, and a history with one JSON line a trajectory.

A trajectory counts once its whole line is in the history. Its field is written before that line,
and the field that it supersedes is removed after it. So whenever a job ends, the last whole line
has its field.
"""

import errno
import fcntl
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from petsc_overlap.formats.gauge.files import read_gauge, write_gauge
from petsc_overlap.formats.output import PARTIAL_PREFIX, whole_file, writing_to
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import plain

KIND, VERSION = "petsc-overlap chain", 1
HISTORY, LOCK, KEPT, LATEST = "history.jsonl", "lock", "conf", "latest"
Record = dict[str, Any]


class ChainFolder:
    """All methods are collective, and only rank 0 touches the files."""

    def __init__(self, path: Path, lattice: Lattice) -> None:
        self.path, self._lattice, self._comm = path, lattice, lattice.comm
        self._history, self._length = path / HISTORY, 0

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system lifts the lock when its job ends, however that happens."""
        with ExitStack() as held:
            if not on_root(self._comm, lambda: self._lock(held)):
                warn(self._comm, f"{self.path} cannot be locked; start no second job in it")
            yield

    def _lock(self, held: ExitStack) -> bool:
        with writing_to(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            file = held.enter_context(open(self.path / LOCK, "a"))  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"{self.path}: another job is running this chain") from None
            return False
        for left in self.path.glob(f"{PARTIAL_PREFIX}*.nersc"):  # by a job that was killed
            with suppress(OSError):
                left.unlink()
        return True

    def read(self) -> tuple[Record | None, list[Record]]:
        """The header, or None for a new chain, and the trajectories."""
        header, records, self._length = on_root(self._comm, self._parsed)
        return header, records

    def _parsed(self) -> tuple[Record | None, list[Record], int]:
        if not self._history.exists():
            if foreign := next(self.path.glob(f"{KEPT}.*.nersc"), None):
                raise InputError(
                    f"{self.path} holds {foreign.name} and no {HISTORY}; choose another"
                )
            return None, [], 0
        whole = b"".join(self._history.read_bytes().rpartition(b"\n")[:2])
        try:
            header, *records = map(json.loads, whole.splitlines())
            is_ours = header["kind"] == KIND
            is_whole = [record["number"] for record in records] == list(range(1, len(records) + 1))
        except (ValueError, KeyError, TypeError):
            is_ours = is_whole = False
        if is_ours and header["format_version"] > VERSION:
            raise InputError(f"{self._history} is of a later version; upgrade petsc-overlap")
        if not (is_ours and is_whole):
            raise InputError(f"{self._history} is damaged, or is not the history of a chain")
        return header, records, len(whole)

    def begin(self, header: Mapping[str, Any]) -> None:
        line = _line({"kind": KIND, "format_version": VERSION, **header})
        with whole_file(self._comm, self._history) as temporary:
            if self._comm.rank == 0:
                temporary.write_bytes(line)
        self._length = len(line)

    def field(self, record: Record) -> GaugeField:
        lattice, path = self._lattice, self.path / record["file"]
        gauge = read_gauge(path, format="nersc", comm=self._comm, rank_grid=lattice.rank_grid)[0]
        if gauge.fingerprint() != record["gauge_fingerprint"]:
            raise InputError(f"{path} is not the field of trajectory {record['number']}")
        return gauge

    def add(self, gauge: GaugeField, record: Record, keep: bool) -> None:
        """Store a trajectory. Its field stays if it is to `keep`, and else until the next one."""
        name = f"{KEPT if keep else LATEST}.{record['number']:06d}.nersc"
        write_gauge(gauge, self.path / name, "nersc")
        line = _line(record | {"file": name, "gauge_fingerprint": gauge.fingerprint()})
        self._length = on_root(self._comm, lambda: self._append(line, name))

    def _append(self, line: bytes, name: str) -> int:
        with writing_to(self._history), open(self._history, "r+b", buffering=0) as file:
            file.seek(self._length)
            if b"\n" in file.read():
                raise InputError(f"{self.path}: another job has added to this chain")
            folder = os.open(self.path, os.O_RDONLY)
            with suppress(OSError):  # the field's name must reach the disk before its line
                os.fsync(folder)
            os.close(folder)
            file.truncate(file.seek(self._length))
            if file.write(line) != len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.fsync(file.fileno())
        for superseded in set(self.path.glob(f"{LATEST}.*.nersc")) - {self.path / name}:
            with suppress(OSError):
                superseded.unlink()
        return self._length + len(line)


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(plain(record)).encode() + b"\n"
