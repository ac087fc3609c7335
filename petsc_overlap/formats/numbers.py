"""Numbers in a text file of any size, parsed by rank 0 and passed on in chunks."""

import io
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from petsc_overlap.formats.source import PathLike, Source, open_source
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.runtime.text import encoding_of
from petsc_overlap.runtime.vectors import Array

Chunk = TypeVar("Chunk")

CHUNK_CHARACTERS = 2**19
LONGEST_LINE = 2**20
# Comments and blanks may take this much, so that padding cannot keep a reader busy for ever.
SPARE_CHARACTERS, CHARACTERS_PER_NUMBER = 2**24, 256
COMMENT = re.compile("[%#].*")
PLAIN_SPELLING = str.maketrans("dD\x1a\ufeff", "ee  ")  # Fortran's exponents; DOS's end of file


def words_of(text: str) -> list[str]:
    return COMMENT.sub("", text).translate(PLAIN_SPELLING).split()


def _parse(text: str, first_line: int) -> Array:
    try:
        return np.array(words_of(text), float)
    except ValueError:
        if "\n" not in text:
            raise InputError(f"line {first_line} is not all numbers: {text[:40]!r}") from None
        lines = enumerate(text.split("\n"), first_line)
        return np.concatenate([_parse(line, number) for number, line in lines])


def read_numbers(source: Source) -> Iterator[Array]:
    """The file's numbers in order, whatever lines they are on."""
    encoding = encoding_of(source.head)
    source.stream.seek(0)
    with io.TextIOWrapper(source.stream, encoding, errors="replace") as stream:
        line, allowance = 1, SPARE_CHARACTERS
        while text := stream.read(CHUNK_CHARACTERS):
            rest = stream.readline(LONGEST_LINE)
            if len(rest) == LONGEST_LINE:
                raise InputError(f"a line is longer than {LONGEST_LINE} characters")
            text += rest
            numbers = _parse(text, line)
            if not np.isfinite(numbers).all():
                raise InputError("the file holds a NaN or an infinity")
            allowance += CHARACTERS_PER_NUMBER * len(numbers) - len(text)
            if allowance < 0:
                raise InputError("the text goes on far past what its numbers need")
            line += text.count("\n")
            yield numbers


def in_rows(chunks: Iterator[Array], width: int, count: int, what: str) -> Iterator[Array]:
    """Exactly `count` rows of `width` numbers, a chunk at a time. `what` names the rows."""
    left, seen = np.empty(0), 0
    for chunk in chunks:
        numbers = np.concatenate([left, chunk])
        if seen * width + len(numbers) > count * width:
            raise InputError(f"the file goes on past the {count} {what}")
        whole = len(numbers) // width
        seen, left = seen + whole, numbers[whole * width :]
        yield numbers[: whole * width].reshape(whole, width)
    if seen < count:
        raise InputError(f"the file is cut short: it holds {seen} of the {count} {what}")


def from_root(
    comm: Comm, path: PathLike, read: Callable[[Source], Iterator[Chunk]]
) -> Iterator[Chunk]:
    """The chunks that rank 0 alone reads from the file, or its InputError, on every rank."""

    def on_one_rank() -> Iterator[Chunk]:
        with open_source(path) as source:
            yield from read(source)

    chunks = on_one_rank()
    if comm.size == 1:  # which spares a copy of each
        yield from chunks
    while (chunk := on_root(comm, lambda: next(chunks, None))) is not None:
        yield chunk
