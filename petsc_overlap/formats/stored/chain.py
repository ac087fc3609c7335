"""The folder of a Markov chain: its gauge fields, and a history with one JSON line a trajectory.

A trajectory counts once its whole line is in the history. Its field is written before that line,
and the field that it supersedes is removed after it. So whenever a job ends, the last whole line
has its field.
"""

import errno
import fcntl
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from petsc_overlap.formats.gauge.files import read_gauge, write_gauge
from petsc_overlap.formats.output import PARTIAL_PREFIX, whole_file, writing_to
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.runtime.results import plain

KIND, VERSION = "petsc-overlap chain", 1
HISTORY, LOCK, KEPT, LATEST = "history.jsonl", "lock", "conf", "latest"
HEADER_KEYS = {"format_version", "physics", "seed", "first_field"}
RECORD_KEYS = {
    *("number", "accepted", "delta_h", "delta_h_error", "plaquette", "index", "lowest_q", "steps"),
    *("length", "seconds", "forces", "reversal", "thermalising", "file", "gauge_fingerprint"),
}
Record = dict[str, Any]


class ChainFolder:
    """All methods are collective, and only rank 0 touches the files."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self.path, self._comm = path, comm
        self._history, self._length = path / HISTORY, 0

    def owns(self, path: str) -> bool:
        """Whether the chain has such a file, or may have it one day."""

        def check() -> bool:
            target = Path(os.path.realpath(path))
            is_inside = target.parent == Path(os.path.realpath(self.path))
            return is_inside and (target.name in (HISTORY, LOCK) or _is_field(target))

        return on_root(self._comm, check)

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
            if foreign := next(filter(_is_field, self.path.iterdir()), None):
                raise InputError(
                    f"{self.path} holds {foreign.name} and no {HISTORY}; choose another"
                )
            return None, [], 0
        whole = b"".join(self._history.read_bytes().rpartition(b"\n")[:2])
        try:
            header, *records = map(json.loads, whole.splitlines())
            if header["kind"] == KIND and header["format_version"] > VERSION:
                raise InputError(f"{self._history} is of a later version; upgrade petsc-overlap")
            is_whole = header["kind"] == KIND and header.keys() >= HEADER_KEYS
            for number, record in enumerate(records, 1):
                is_whole &= record["number"] == number and record.keys() >= RECORD_KEYS
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            is_whole = False
        if not is_whole:
            raise InputError(f"{self._history} is damaged, or is not the history of a chain")
        return header, records, len(whole)

    def begin(self, header: Mapping[str, Any]) -> None:
        line = _line({"kind": KIND, "format_version": VERSION, **header})
        with whole_file(self._comm, self._history) as temporary:
            if self._comm.rank == 0:
                temporary.write_bytes(line)
        self._length = len(line)

    def field(self, record: Record, rank_grid: Sequence[int] | None) -> GaugeField:
        path = self.path / record["file"]
        if not on_root(self._comm, path.exists):
            raise InputError(f"{path} is gone, and the chain can go on only from that field")
        gauge = read_gauge(path, format="nersc", comm=self._comm, rank_grid=rank_grid)[0]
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
        # A killed job may have left another field for this trajectory, under the name that is kept.
        rivals = {*self.path.glob(f"{LATEST}.*.nersc"), self.path / name.replace(LATEST, KEPT)}
        for superseded in rivals - {self.path / name}:
            with suppress(OSError):
                superseded.unlink()
        return self._length + len(line)


def _is_field(path: Path) -> bool:
    return any(path.match(f"{kind}.*.nersc") for kind in (KEPT, LATEST))


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(plain(record)).encode() + b"\n"
