"""On several ranks: reads a folder's files on each grid of ranks, and writes the links again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from petsc_overlap.formats.gauge.files import WRITE_FORMATS, read_gauge, write_gauge
from petsc_overlap.formats.output import require_writable, whole_file
from petsc_overlap.formats.source import Source
from petsc_overlap.formats.stored.spinor import read_spinor, write_spinor
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import entries

COMM = as_comm()


def own_part(path, lattice):
    return np.load(path)[lattice.block_of(COMM.rank)].ravel()


def read_counting(path, **options):
    """Also gives the size of each piece that this rank read."""
    counts, read = [], Source.read
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Source, "read", lambda s, at, count: counts.append(count) or read(s, at, count)
        )
        return read_gauge(path, **options)[0], counts


def check_grid(inputs, outputs, grid):
    for path in sorted(inputs.glob("good-*")):
        dims = np.load(inputs / "links.npy").shape[3::-1] if "bridge" in path.name else None
        gauge, _ = read_gauge(path, dims=dims, rank_grid=grid)
        assert_allclose(
            gauge.links.ravel(), own_part(inputs / "links.npy", gauge.lattice), atol=1e-6
        )
    for name in ("nersc", "openqcd", "npy"):
        gauge, counts = read_counting(inputs / f"good-{name}", format=name, rank_grid=grid)
        assert counts == ([] if COMM.rank else [COMM.size * gauge.links.nbytes])
    gauge, _ = read_gauge(inputs / "good-milc", rank_grid=grid)
    label = "".join(map(str, grid))
    for format in WRITE_FORMATS:
        write_gauge(gauge, outputs / f"{format}.{label}", format)
    vec = read_spinor(inputs / "spinor.npy", gauge.lattice)
    assert_array_equal(entries(vec), own_part(inputs / "spinor.npy", gauge.lattice))
    write_spinor(outputs / f"spinor.{label}", gauge.lattice, vec)


def assert_same_refusal(task, *arguments):
    with pytest.raises(InputError) as caught:
        task(*arguments)
    assert len(set(COMM.allgather(str(caught.value)))) == 1


def fail_on_last_rank(path):
    with whole_file(COMM, path):
        if COMM.rank == COMM.size - 1:
            raise OSError("the disk is full")


def main(inputs, outputs, grids):
    for grid in grids:
        check_grid(inputs, outputs, grid)
    for path in sorted(inputs.glob("matrix-*")):
        gauge, info = read_gauge(path)
        assert_allclose(
            gauge.links.ravel(), own_part(inputs / "hops.npy", gauge.lattice), atol=1e-14
        )
        assert info.boundary_sign
    for path in [*sorted(inputs.glob("bad-*")), inputs / "absent"]:
        assert_same_refusal(read_gauge, path)
    assert_same_refusal(require_writable, COMM, outputs / "absent" / "out")
    assert_same_refusal(fail_on_last_rank, outputs / "never")
