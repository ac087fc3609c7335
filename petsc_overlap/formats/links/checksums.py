"""The checksums of gauge files. Each merges parts in any order, so ranks can share the work."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from petsc_overlap.formats.records import encode
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array

Sums = tuple[int, ...]


@dataclass(frozen=True)
class Checksum:
    """`part` takes the records of some sites, as in the file, and their places there."""

    part: Callable[[Array, Array], Sums]
    merge: np.ufunc

    def _merged(self, parts: Iterable[Sums]) -> Sums:
        return tuple(map(int, self.merge.reduce(np.array(list(parts), np.uint64)) % 2**32))

    def total(self, comm: Comm, parts: Iterable[Sums]) -> Sums:
        return self._merged(comm.allgather(self._merged(parts)))

    def of_field(self, gauge: GaugeField, dtype: str) -> Sums:
        """The sums of a file that holds the links in ILDG order, as numbers of `dtype`."""
        lattice = gauge.lattice
        parts = (
            self.part(encode(gauge.links[sites], dtype), lattice.global_sites[sites])
            for sites in lattice.chunks()
        )
        return self.total(lattice.comm, parts)


def _words(records: Array) -> Array:
    return records.view(records.dtype.str[0] + "u4")


def _rotated_xors(words: Array, positions: Array) -> Sums:
    """The XOR of the words, each rotated left by its position modulo 29, and modulo 31."""
    wide = words.astype(np.uint64)
    shifted = (wide << (positions % period).astype(np.uint64) for period in (29, 31))
    folded = (int(np.bitwise_xor.reduce(bits, axis=None)) for bits in shifted)
    return tuple((bits ^ bits >> 32) % 2**32 for bits in folded)


def _nersc_part(records: Array, places: Array) -> Sums:
    return (int(_words(records).sum(dtype=np.uint32)),)


def _milc_part(records: Array, places: Array) -> Sums:
    length = records.shape[1]
    first = (length * places % (29 * 31)).astype(np.uint16)
    return _rotated_xors(_words(records), first[:, None] + np.arange(length, dtype=np.uint16))


def _scidac_part(records: Array, places: Array) -> Sums:
    return _rotated_xors(np.array([zlib.crc32(site) for site in records.view(np.uint8)]), places)


NERSC = Checksum(_nersc_part, np.add)
MILC = Checksum(_milc_part, np.bitwise_xor)
SCIDAC = Checksum(_scidac_part, np.bitwise_xor)
