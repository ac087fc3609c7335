"""Files built from the formats' descriptions, and other codes' files, give the right links."""

import gzip

import numpy as np
import pytest
import specimens
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_refused, read
from specimens import BINARY, DIMS

from petsc_overlap.formats.gauge.files import read_gauge
from petsc_overlap.runtime.errors import InputError

LINKS = specimens.random_links()


@pytest.mark.parametrize("name", BINARY)
def test_unequal_extents_plain_and_gzipped(name):
    build, format, precision, has_checksum = BINARY[name]
    content = build(LINKS)
    for stored in (content, gzip.compress(content, 1)):
        links, info = read(stored)
        assert_allclose(links, LINKS, rtol=0, atol=1e-6 if precision == 32 else 1e-14)
        assert_allclose(links @ links.conj().swapaxes(-1, -2) - np.eye(3), 0, atol=1e-14)
        assert (info.format, info.precision) == (format, precision)
        assert info.checksum == ("verified" if has_checksum else "absent")
        assert info.plaquette == pytest.approx(specimens.plaquette(LINKS), abs=1e-7)
        assert info.link_trace == pytest.approx(specimens.link_trace(LINKS), abs=1e-7)
        assert any("projected" in note for note in info.notes) == (precision == 32)
    assert read(content, format=format.upper(), dims=DIMS)[1] == info


def test_real_files(data, reference):
    for name, expected in reference["gauge"].items():
        dims = expected["lattice_dims"]
        gauge, info = read_gauge(data / name, dims=dims if "bridge" in name else None)
        assert list(gauge.lattice.dims) == dims, name
        assert info.plaquette == pytest.approx(expected["plaquette"], abs=1e-12), name
        assert gauge.plaquette() == pytest.approx(expected["plaquette"], abs=1e-6), name
        assert gauge.unitarity_defect() < 1e-12, name
        assert info.boundary_sign == ("QUDA" in name), name


def test_real_files_to_refuse(data, reference):
    for name, cause in reference["refuse"].items():
        with pytest.raises(InputError) as caught:
            read_gauge(data / name)
        assert cause.partition(" (")[0] in str(caught.value)


@pytest.mark.parametrize(
    ("dtype", "spelling"),
    [(">f4", "IEEE32"), ("<f4", "IEEE32"), ("<f8", "IEEE64"), (">f8", "ieee64big"), (">f4", None)],
)
def test_nersc_floating_point_spellings(dtype, spelling):
    links, info = read(specimens.nersc(LINKS, dtype, FLOATING_POINT=spelling))
    assert_allclose(links, LINKS, atol=1e-6)
    assert info.checksum == "verified"


def test_nersc_checksum_may_cover_the_rebuilt_row():
    links = LINKS.astype(np.complex64).astype(complex)
    links[..., 2, :] = np.cross(links[..., 0, :], links[..., 1, :]).conj()
    assert read(specimens.nersc(links, ">f4", 2, summed_rows=3))[1].checksum == "verified"


def test_nersc_header_as_an_editor_saves_it():
    header, end, body = specimens.nersc(LINKS).partition(b"END_HEADER\n")
    header = header.replace(b"\nLINK", b"D+00\n\ncreator = J\xf6rg\nLINK") + end
    links, info = read(b"\xef\xbb\xbf" + header.lower().replace(b"\n", b"\r\n") + body)
    assert_array_equal(links, LINKS)
    assert (info.checksum, info.header_plaquette) == ("verified", "verified")


def test_nersc_without_checks_loads():
    info = read(specimens.nersc(LINKS, CHECKSUM=None, PLAQUETTE=None, LINK_TRACE=None))[1]
    assert (info.checksum, info.header_plaquette) == ("absent", "absent")


@pytest.mark.parametrize("digits", [3, 6, 10])
def test_plaquette_is_verified_to_the_digits_given(digits):
    right = specimens.plaquette(LINKS)
    info = read(specimens.nersc(LINKS, PLAQUETTE=f"{right:.{digits}f}"))[1]
    assert info.header_plaquette == "verified"
    wrong = specimens.nersc(LINKS, PLAQUETTE=f"{right + 2 * 10**-digits:.{digits}f}")
    assert_refused(wrong, "plaquette mismatch")
    assert read(wrong, ignore_checks=True)[1].header_plaquette == "mismatch"


@pytest.mark.parametrize(
    ("record", "text"),
    [
        ("xlf-info", "plaquette = {:.12f}\n trajectory nr = 7"),
        ("xlf-info", "<xlf-info><plaquette>{:e}</plaquette></xlf-info>"),
        ("grid-format", "<FieldMetaData><plaquette>{:g}</plaquette></FieldMetaData>"),
        ("scidac-record-xml", "<usqcdInfo><plaq>{:f}</plaq></usqcdInfo>"),
    ],
)
def test_plaquettes_in_lime_records(record, text):
    def stating(plaquette):
        return specimens.ildg(LINKS, before=[(record, text.format(plaquette))])

    assert read(stating(specimens.plaquette(LINKS)))[1].header_plaquette == "verified"
    assert read(stating(0))[1].header_plaquette == "absent"
    assert_refused(stating(0.123456), "plaquette mismatch")


def test_first_gauge_field_of_a_lime_file_is_read():
    spinor = specimens.scidac(LINKS[..., 0], "QDP_F3_DiracFermion", 1)
    other = specimens.scidac(specimens.random_links(seed=1))
    links, info = read(spinor + specimens.scidac(LINKS) + other)
    assert_allclose(links, LINKS, atol=1e-6)
    assert info.checksum == "verified"
    assert "several" in info.notes[0]


@pytest.mark.parametrize(
    "build",
    [
        specimens.bridge,
        lambda links: specimens.lime(("ildg-binary-data", specimens.raw(links, ">f4"))),
    ],
)
def test_files_without_extents(build):
    assert_allclose(read(build(LINKS), dims=DIMS)[0], LINKS, atol=1e-6)
    assert_refused(build(LINKS), "give -lattice_dims")
    assert_refused(build(LINKS), "-lattice_dims 4x4x4x4", dims=(4, 4, 4, 4))
    assert "3x3x3x3 is a guess" in read(build(specimens.random_links((3, 3, 3, 3))))[1].notes[0]


def test_options_that_contradict_the_file():
    assert_refused(specimens.nersc(LINKS), "extents are 4x2x6x8", dims=DIMS[::-1])
    assert_refused(specimens.nersc(LINKS), "not in the format milc", format="milc")
    assert_refused(specimens.openqcd(LINKS), "plaquette mismatch", format="ddalphaamg")
    with pytest.raises(InputError, match="-gauge_format must be one of"):
        read(specimens.nersc(LINKS), format="szin")


def test_free_field_cannot_tell_openqcd_from_ddalphaamg():
    unit = np.broadcast_to(np.eye(3, dtype=complex), LINKS.shape)
    links, info = read(specimens.openqcd(unit))
    assert links.shape == unit.shape
    assert "guess" in info.notes[0]
    assert read(specimens.ddalphaamg(unit), dims=DIMS)[1].format == "ddalphaamg"
