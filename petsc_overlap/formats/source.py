"""An input file, gzipped or not, whose every failure is an InputError."""

import gzip
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from petsc_overlap.runtime.errors import InputError

PathLike = str | os.PathLike[str]

GZIP_MAGIC = b"\x1f\x8b\x08"
HEAD_BYTES = 2**16


def as_path(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"{path!r:.60} is not the path of a file")
    return os.fspath(path)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the cause that an InputError gives."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class Source:
    """The bytes of a file, unpacked if need be. Going backwards in a gzip stream is slow."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.gzipped = isinstance(stream, gzip.GzipFile)

    @cached_property
    def head(self) -> bytes:
        """The first bytes, enough for any header."""
        self.stream.seek(0)
        return self.stream.read(HEAD_BYTES)

    def read(self, offset: int, count: int) -> bytes:
        self.stream.seek(offset)
        data = self.stream.read(count)
        if len(data) < count:
            raise InputError("the file is cut short")
        return data

    def size_up_to(self, limit: int) -> int:
        """The size, or `limit` if that is less: a gzip stream is unpacked no further."""
        if self.gzipped:
            return self.stream.seek(min(limit, 2**62))
        return min(limit, os.fstat(self.stream.fileno()).st_size)

    def require_size(self, needed: int, says: str = "its header") -> None:
        size = self.size_up_to(needed + 1)
        if size < needed:
            raise InputError(f"the file is cut short: {size} bytes, and {says} needs {needed}")
        if size > needed:
            excess = "gzip stream unpacks" if self.gzipped else "file goes on"
            raise InputError(f"the {excess} past the {needed} bytes that {says} needs")


@contextmanager
def reading() -> Iterator[None]:
    """Turn the failures of a file or of its gzip stream into an InputError."""
    try:
        yield
    except EOFError:
        raise InputError("the gzip stream is cut short") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip stream is corrupt ({error})") from None
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


@contextmanager
def open_source(path: PathLike) -> Iterator[Source]:
    with reading():
        mode = os.stat(as_path(path)).st_mode
        if not stat.S_ISREG(mode):  # opening a pipe could wait for ever
            kind = "a directory" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise InputError(f"this is {kind}, not a file")
        with ExitStack() as stack:
            stream: Any = stack.enter_context(open(path, "rb", buffering=0))
            start = stream.read(64)
            stream.seek(0)
            if not start:
                raise InputError("the file is empty")
            if start.startswith(b"version https://git-lfs"):
                raise InputError("this is a Git LFS pointer; fetch the data with 'git lfs pull'")
            if start.startswith(GZIP_MAGIC):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            yield Source(stream)
