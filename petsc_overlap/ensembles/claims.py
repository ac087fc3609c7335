"""How jobs share an ensemble: each locks one byte of a file for the field that it has in hand.

The system lifts a lock when its job ends, however that happens, so no claim goes stale.
"""

import errno
import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from petsc_overlap.formats.output import writing_to
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI, Comm, on_root

OFFSET_BYTES = 7  # of a hash, which gives the place of a lock in the empty file


class Claims:
    """All methods are collective on a group of ranks, whose rank 0 holds the locks."""

    def __init__(self, comm: Comm, folder: Path) -> None:
        self._comm, self._path = comm, folder / "lock"
        self._file: int | None = None
        self.has_locks = on_root(comm, self._open)

    def _open(self) -> bool:
        with writing_to(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._lock("a trial", fcntl.LOCK_SH)
        except OSError:
            self.close()
        return self._file is not None

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
        self._file = None

    def _lock(self, key: str, operation: int) -> bool:
        digest = hashlib.blake2b(key.encode(), digest_size=OFFSET_BYTES).digest()
        try:
            if self._file is not None:
                fcntl.lockf(self._file, operation, 1, int.from_bytes(digest, "little"))
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise
            return False
        return True

    @contextmanager
    def claimed(self, key: str, wait: bool = False) -> Iterator[bool]:
        """False if another job has it."""
        is_ours = on_root(
            self._comm, lambda: self._lock(key, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
        )
        try:
            yield is_ours
        finally:
            if is_ours:
                self._lock(key, fcntl.LOCK_UN)


def fixed_share(folder: Path, group: int, groups: int) -> slice:
    """Without locks, each group of each task of a Slurm array takes every so many fields."""
    own, least, most, step = (
        int(os.environ.get(f"SLURM_ARRAY_TASK_{name}", 0)) for name in ("ID", "MIN", "MAX", "STEP")
    )
    task, tasks = (own - least) // (step or 1), (max(most, own) - least) // (step or 1) + 1
    if MPI.COMM_WORLD.rank == 0:
        warn(
            MPI.COMM_SELF,
            f"{folder} cannot be locked, so only the tasks of one Slurm array share its fields, "
            "and each of these tasks must run",
        )
    return slice(task * groups + group, None, tasks * groups)
