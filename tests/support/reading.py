"""Reads bytes as a gauge file."""

import tempfile
from pathlib import Path

import pytest

from petsc_overlap.formats.gauge.files import read_gauge
from petsc_overlap.runtime.errors import InputError


def read(content, **options):
    """The links, of shape (T, Z, Y, X, 4, 3, 3), and the file's GaugeInfo."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "specimen")
        path.write_bytes(content)
        gauge, info = read_gauge(path, **options)
    return gauge.links.reshape(*gauge.lattice.dims[::-1], 4, 3, 3), info


def assert_refused(content, cause, **options):
    with pytest.raises(InputError, match=f"specimen: .*({cause})") as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value).partition("specimen")[2]) < 200
