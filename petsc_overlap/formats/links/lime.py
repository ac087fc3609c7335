"""LIME, the container of ILDG and SciDAC files: a sequence of named records."""

import struct
from dataclasses import dataclass

from petsc_overlap.formats.links.binary import SAMPLE_BYTES
from petsc_overlap.formats.source import HEAD_BYTES, Source
from petsc_overlap.runtime.errors import InputError

MAGIC = bytes.fromhex("456789ab")
HEADER = struct.Struct(">4sHHQ128s")  # magic, version, flags, length, name
MESSAGE_BEGIN, MESSAGE_END = 0x8000, 0x4000
MOST_RECORDS = 10_000


@dataclass(frozen=True)
class LimeRecord:
    name: str
    offset: int
    length: int
    start: bytes  # all of a record of metadata, and a sample of binary data


def is_binary(name: str) -> bool:
    return name.endswith("binary-data")


def scan(source: Source) -> list[LimeRecord]:
    """The file's records, each checked to be whole."""
    records: list[LimeRecord] = []
    position = 0
    while source.size_up_to(position + 1) > position:
        # The probe has taken one byte, and a gzip stream should not go back for it.
        magic, _, _, length, label = HEADER.unpack(MAGIC[:1] + source.read(position + 1, 143))
        if magic != MAGIC:
            excess = "gzip stream unpacks" if source.gzipped else "file is corrupt, or goes on"
            raise InputError(f"the {excess} past its last LIME record, at byte {position}")
        if len(records) == MOST_RECORDS:
            raise InputError(f"the file has more than {MOST_RECORDS} LIME records")
        name = label.partition(b"\0")[0].decode("latin-1").strip().lower()
        offset = position + HEADER.size
        start = source.read(offset, min(length, SAMPLE_BYTES if is_binary(name) else HEAD_BYTES))
        if source.size_up_to(offset + length) < offset + length:
            raise InputError(
                f"the file is cut short: its record {name[:30]!r} needs {length} bytes"
            )
        records.append(LimeRecord(name, offset, length, start))
        position = offset + length + -length % 8
    return records


def record_header(name: str, length: int, flags: int = 0) -> bytes:
    return HEADER.pack(MAGIC, 1, flags, length, name.encode())


def text_record(name: str, text: str, flags: int = 0) -> bytes:
    data = text.encode() + b"\0" * name.startswith("scidac")  # as QIO ends its strings
    return record_header(name, len(data), flags) + data + bytes(-len(data) % 8)
