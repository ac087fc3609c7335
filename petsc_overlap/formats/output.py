"""Output files that appear whole or not at all, and never in place of an input."""

import os
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from petsc_overlap.formats.jobs import Job
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.suffixes import misleading_name
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm, on_root, together

PARTIAL_PREFIX = ".partial-"
CHUNK_BYTES = 2**20
NOT_READ_BACK = "what was read back differs from what was written"


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _standard_stream(path: PathLike) -> int | None:
    """The descriptor of standard output or error, if that is where `path` leads."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def is_stream(path: PathLike) -> bool:
    """Devices, pipes and redirected output are written to; renaming would destroy them."""
    try:
        return not stat.S_ISREG(os.stat(path).st_mode) or bool(_standard_stream(path))
    except (OSError, ValueError):
        return False


def _create_temporary(path: PathLike, job: Job) -> Path:
    target = Path(os.path.realpath(as_path(path)))
    with writing_to(path):
        if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
            raise OSError("it is a directory")
        with suppress(FileNotFoundError):
            os.stat(path)  # finds a loop of links, or a name that is too long
            if not (_standard_stream(path) or os.access(path, os.W_OK)):
                os.stat(path)  # another job may just have moved it aside
                raise OSError("no permission")
        folder = Path(tempfile.gettempdir()) if is_stream(path) else target.parent
        if not folder.is_dir():
            raise OSError(f"the folder {folder} does not exist")
        # The suffix stays, since some writers choose their format by it.
        temporary = folder / f"{PARTIAL_PREFIX}{job.name}{Path(path).suffix[:16]}"
        temporary.touch()
    return temporary


def _publish(temporary: Path, path: PathLike) -> None:
    with writing_to(path), open(temporary, "rb") as finished:
        if is_stream(path):
            sys.stdout.flush()
            descriptor = _standard_stream(path)
            with open(descriptor or path, "wb", closefd=not descriptor) as stream:
                shutil.copyfileobj(finished, stream)
            return
        os.fsync(finished.fileno())
        rename_onto(temporary, Path(os.path.realpath(path)))


def rename_onto(finished: Path, target: Path) -> None:
    with suppress(OSError):
        shutil.copymode(target, finished)
    rename(finished, target)


def rename(source: Path, target: Path) -> None:
    """NFS may carry out a rename, repeat it, and report that the repetition failed: rename(2)."""
    before = os.lstat(source)
    try:
        os.replace(source, target)
    except OSError:
        with suppress(OSError):
            if os.path.samestat(before, os.lstat(target)):
                return
        raise


def require_read_back(path: Path, stretches: Iterable[tuple[int, int, int]]) -> None:
    """Raise OSError unless each stretch (first byte, length, CRC-32) of the file is as written."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):  # so that the bytes come from the disk, not from the cache
            with suppress(OSError):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for start, length, written in stretches:
            file.seek(start)
            found = 0
            for done in range(0, length, CHUNK_BYTES):
                found = zlib.crc32(file.read(min(CHUNK_BYTES, length - done)), found)
            if found != written:
                raise OSError(NOT_READ_BACK)


def require_writable(comm: Comm, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a path that cannot be written, or that leads to one of `inputs`. Collective."""

    def check() -> None:
        for source in inputs:
            with suppress(OSError):
                if os.path.isfile(path) and os.path.samefile(path, source):
                    raise InputError(f"{path}: writing it would overwrite the input {source}")
        _create_temporary(path, Job()).unlink(missing_ok=True)

    on_root(comm, check)


@contextmanager
def whole_file(
    comm: Comm, path: PathLike, publish: Callable[[Path], None] | None = None
) -> Iterator[Path]:
    """Lend an empty file that becomes `path` if the block succeeds on all ranks. Collective.

    Only rank 0 may touch the file: NFS clients that write into one page undo each other's work,
    and other nodes may not see the file at all. A symbolic link stays, and the file behind it is
    replaced. A device or a pipe gets a copy. `publish`, if given, does the renaming instead.
    """
    job = Job()
    temporary = on_root(comm, lambda: _create_temporary(path, job))
    try:
        with together(comm), writing_to(path):
            yield temporary
            warning = comm.rank == 0 and misleading_name(path, temporary)
        if publish and not on_root(comm, lambda: is_stream(path)):
            publish(temporary)
        else:
            on_root(comm, lambda: _publish(temporary, path))
        if warning:
            warn(comm, warning)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                temporary.unlink()
