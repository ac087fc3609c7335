"""Output files that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root, together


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
    return os.path.exists(path) and (not os.path.isfile(path) or bool(_standard_stream(path)))


def _create_temporary(path: PathLike) -> Path:
    target = Path(os.path.realpath(as_path(path)))
    with writing_to(path):
        if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
            raise OSError("it is a directory")
        with suppress(FileNotFoundError):
            os.stat(path)  # finds a loop of links, or a name that is too long
            if not (_standard_stream(path) or os.access(path, os.W_OK)):
                raise OSError("no permission")
        folder = Path(tempfile.gettempdir()) if is_stream(path) else target.parent
        if not folder.is_dir():
            raise OSError(f"the folder {folder} does not exist")
        # The suffix stays, since some writers choose their format by it.
        temporary = folder / f".partial-{secrets.token_hex(6)}{Path(path).suffix[:16]}"
        temporary.touch(exist_ok=False)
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
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(os.path.realpath(path))


def require_writable(comm: Comm, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a path that cannot be written, or that leads to one of `inputs`. Collective."""

    def check() -> None:
        for source in inputs:
            if os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
                raise InputError(f"{path}: writing it would overwrite the input {source}")
        _create_temporary(path).unlink()

    on_root(comm, check)


@contextmanager
def whole_file(comm: Comm, path: PathLike) -> Iterator[Path]:
    """Lend an empty file that becomes `path` if the block succeeds on all ranks. Collective.

    A symbolic link stays, and the file behind it is replaced. A device or a pipe gets a copy.
    """
    temporary = on_root(comm, lambda: _create_temporary(path))
    try:
        with together(comm), writing_to(path):
            yield temporary
        on_root(comm, lambda: _publish(temporary, path))
    finally:
        temporary.unlink(missing_ok=True)
