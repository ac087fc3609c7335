"""What is written matches the formats' descriptions, and reads back bit for bit."""

import re
import struct
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import specimens
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reading import read

from petsc_overlap.formats.gauge.files import WRITE_FORMATS, write_gauge
from petsc_overlap.formats.stored.spinor import read_field, read_spinor, write_spinor
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import entries

LINKS = specimens.random_links()
SPINOR = LINKS[..., 0]


def written(links, format):
    gauge = GaugeField(Lattice(specimens.dims_of(links)))
    with gauge.edit() as stored:
        stored[...] = links.reshape(stored.shape)
    with tempfile.TemporaryDirectory() as folder:
        write_gauge(gauge, Path(folder, "links"), format)
        return Path(folder, "links").read_bytes()


@pytest.mark.parametrize("format", WRITE_FORMATS)
@given(dims=st.tuples(*[st.integers(2, 4)] * 4), seed=st.integers(0, 99), is_open=st.booleans())
def test_round_trip(format, dims, seed, is_open):
    links = specimens.random_links([n + n % 2 * (format == "openqcd") for n in dims], seed)
    links[-1, :, :, :, 3] *= not is_open
    again, info = read(written(links, format))
    assert again.shape == links.shape
    assert again.tobytes() == links.tobytes()
    assert info.format == format
    assert info.header_plaquette == ("absent" if format == "npy" else "verified")


def test_nersc_has_what_grid_needs():
    def split(content):
        header, body = content.split(b"END_HEADER\n")
        return dict(re.findall(r"(\w+) = (.*)", header.decode())), body

    (keys, body), (expected, expected_body) = map(
        split, (written(LINKS, "nersc"), specimens.nersc(LINKS))
    )
    assert body == expected_body
    assert int(keys["CHECKSUM"], 16) == int(expected.pop("CHECKSUM"), 16)
    for name in ("PLAQUETTE", "LINK_TRACE"):
        assert float(keys[name]) == pytest.approx(float(expected.pop(name)), abs=1e-10)
    assert expected.items() <= keys.items()
    assert keys["SEQUENCE_NUMBER"].isdigit()


def test_ildg_records():
    content, records = written(LINKS, "ildg"), {}
    while content:
        length, name = struct.unpack(">8xQ128s", content[:144])
        records[name.rstrip(b"\0").decode()] = content[144 : 144 + length]
        content = content[144 + -(-length // 8) * 8 :]
    assert records.pop("ildg-binary-data") == specimens.raw(LINKS, ">f8")
    assert records.pop("ildg-data-lfn").startswith(b"lfn://")
    trees = {name: ElementTree.fromstring(text.rstrip(b"\0")) for name, text in records.items()}
    extents = tuple(int(trees["ildg-format"].findtext("{*}l" + axis)) for axis in "xyzt")
    assert extents == specimens.DIMS
    expected = ElementTree.fromstring(specimens.scidac_checksum(LINKS, ">f8")[1])
    for part in expected:
        assert int(trees["scidac-checksum"].findtext(part.tag), 16) == int(part.text, 16)


def test_openqcd_layout():
    content, expected = written(LINKS, "openqcd"), specimens.openqcd(LINKS)
    assert content[:16] + content[24:] == expected[:16] + expected[24:]
    trace = struct.unpack("<d", content[16:24])[0]
    assert trace / 3 == pytest.approx(specimens.plaquette(LINKS), abs=1e-15)


def test_fields_that_cannot_be_written():
    with pytest.raises(InputError, match="even extents"):
        written(specimens.random_links((2, 3, 2, 2)), "openqcd")
    with pytest.raises(InputError, match="NaN"):
        written(LINKS * np.nan, "nersc")
    with pytest.raises(InputError, match="-gauge_output_format"):
        written(LINKS, "milc")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<c16", ">c16", "<c8", ">f4", "<f8", "<f2", "clongdouble"])
def test_spinor_round_trip(tmp_path, dtype, order):
    lattice = Lattice(specimens.DIMS)
    stored = np.array(SPINOR if "c" in dtype else SPINOR.real, dtype, order=order)
    np.save(tmp_path / "b.npy", stored)
    vec = read_spinor(tmp_path / "b.npy", lattice)
    assert_array_equal(entries(vec), stored.ravel())
    write_spinor(tmp_path / "x", lattice, vec)
    assert np.load(tmp_path / "x").dtype == complex
    assert_array_equal(np.load(tmp_path / "x"), stored)


def test_field_of_any_allowed_site_shape(tmp_path):
    lattice, path = Lattice(specimens.DIMS), tmp_path / "b.npy"
    for array in (LINKS, np.asfortranarray(LINKS[..., 0, 0, 0])):
        np.save(path, array)
        values = read_field(path, lattice, [(), (4, 3, 3)])
        assert_array_equal(values, array.reshape(-1, *array.shape[4:]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (specimens.npy(SPINOR.swapaxes(0, 3)), r"needs .*\(8, 6, 2, 4, 4, 3\)"),
        (specimens.npy(SPINOR * np.nan), "NaN"),
        (specimens.npy(SPINOR.real.astype(int)), "int64"),
        (specimens.npy(SPINOR)[:-1], "cut short"),
        (b"1 2 3", "not a .npy"),
    ],
    ids=["shape", "nan", "integers", "cut", "text"],
)
def test_bad_spinors(tmp_path, content, cause):
    (tmp_path / "b.npy").write_bytes(content)
    with pytest.raises(InputError, match=f"b.npy: .*{cause}"):
        read_spinor(tmp_path / "b.npy", Lattice(specimens.DIMS))
