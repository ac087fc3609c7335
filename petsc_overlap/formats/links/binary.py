"""Binary links stored site by site, x fastest: the body of most gauge formats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.formats.links.checksums import Checksum, Sums
from petsc_overlap.formats.records import Records, SharedFile
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Dims, Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

SAMPLE_BYTES = 96  # two rows of a link in double precision
SU2_REFUSAL = "the file holds SU(2) links, and SU(3) is needed"


def starts_with_link(reals: Array, colours: int = 3) -> bool:
    """Whether the numbers start with two orthonormal complex rows of `colours` entries."""
    if len(reals) < 4 * colours:
        return False
    with np.errstate(all="ignore"):
        rows = reals[: 4 * colours].astype(float).view(complex).reshape(2, colours)
        return bool(np.abs(rows @ rows.conj().T - np.eye(2)).max() < 1e-3)


def dtype_of_links(sample: bytes, dtypes: Sequence[str], colours: int = 3) -> str | None:
    """The first of `dtypes` in which `sample` reads as the start of a link."""
    sample = sample[:SAMPLE_BYTES].ljust(SAMPLE_BYTES, b"\0")
    fitting = (d for d in dtypes if starts_with_link(np.frombuffer(sample, d), colours))
    return next(fitting, None)


def refuse_su2(sample: bytes, dtypes: Sequence[str]) -> None:
    if dtype_of_links(sample, dtypes, colours=2) and not dtype_of_links(sample, dtypes):
        raise InputError(SU2_REFUSAL)


@dataclass(frozen=True)
class BinaryLinks:
    """Four links a site from byte `offset`, each as `rows` rows of (re, im) pairs."""

    offset: int
    dtype: str
    rows: int = 3
    checksum: Checksum | None = None
    sums: Sums = ()
    directions: tuple[int, ...] = (0, 1, 2, 3)  # the places of x, y, z and t among a site's links

    @property
    def records(self) -> Records:
        return Records(self.offset, self.dtype, 24 * self.rows)

    @property
    def precision(self) -> int:
        return 8 * np.dtype(self.dtype).itemsize

    def require_rest_of(self, source: Source, dims: Dims) -> None:
        """Refuse a file that does not end where the links do."""
        refuse_su2(source.head[self.offset :], [self.dtype])
        source.require_size(self.records.start_of(math.prod(dims)))

    def _decode(self, records: Array) -> Array:
        links = records.astype(float).view(complex).reshape(-1, 4, self.rows, 3)
        if self.rows == 2:
            third = su3.third_row(links[:, :, 0], links[:, :, 1])
            links = np.concatenate([links, third[:, :, None]], axis=2)
        return links[:, list(self.directions)]

    def load(
        self, path: PathLike, lattice: Lattice, links: Array, places: Array | None = None
    ) -> bool | None:
        places = lattice.global_sites if places is None else places
        parts = []
        with SharedFile(lattice.comm, path) as file:
            for sites, records in self.records.read(file, places):
                links[sites] = self._decode(records)
                if self.checksum:
                    parts.append(self.checksum.part(records, places[sites]))
        return self.checksum.total(lattice.comm, parts) == self.sums if self.checksum else None
