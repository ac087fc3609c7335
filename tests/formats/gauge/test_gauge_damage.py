"""Bad input gets one line that names the file and the cause."""

import bz2
import gzip
import os
import struct
from functools import cache

import numpy as np
import pytest
import specimens
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import assert_refused, read
from specimens import BINARY, flipped

from petsc_overlap.formats.gauge.files import read_gauge
from petsc_overlap.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error", "ignore::UserWarning")

LINKS = specimens.random_links()
DTYPES = (">f8", "<f8", ">f4", "<f4")


@cache
def whole(name):
    return BINARY[name][0](LINKS)


@pytest.mark.parametrize("name", BINARY)
@given(draw=st.data(), gzipped=st.booleans())
def test_cut_files(name, draw, gzipped):
    content = gzip.compress(whole(name), 0) if gzipped else whole(name)
    # A LIME file that ends before its checksum record is a valid one without.
    length = draw.draw(st.integers(0, 400) | st.integers(0, len(content) - 400))
    assert_refused(content[:length], "empty|cut short")


@pytest.mark.parametrize("name", BINARY)
@given(draw=st.data())
def test_flipped_bit_is_refused_or_harmless(name, draw):
    content, (_, _, precision, has_checksum) = whole(name), BINARY[name]
    bit = draw.draw(st.integers(0, 8 * 700) | st.integers(0, 8 * len(content) - 1))
    try:
        links, _ = read(flipped(content, bit))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        tolerance = 0 if has_checksum else {32: 2e-4, 64: 1e-9}[precision]
        assert_allclose(links, read(content)[0], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", [name for name in BINARY if BINARY[name][3]])
def test_checksum_finds_the_least_bit(name):
    least_byte = {"nersc-two-row-little": 0, "milc": 0}.get(name, 7)
    places = (whole(name).find(specimens.raw(LINKS[1, 1, 1, 1, 1, 0], dtype)) for dtype in DTYPES)
    content = flipped(whole(name), 8 * (max(places) + least_byte))
    assert_refused(content, "checksum mismatch")
    links, info = read(content, ignore_checks=True)
    assert_allclose(links, LINKS, atol=1e-6)
    assert info.checksum == "mismatch"
    assert "checksum" in info.notes[0]


@pytest.mark.parametrize("name", BINARY)
def test_nan_under_a_valid_checksum(name):
    links = LINKS.copy()
    links[3, 2, 1, 0, 1, 1, 1] = np.nan
    assert_refused(BINARY[name][0](links), "NaN|not a number", ignore_checks=True)


@pytest.mark.parametrize("name", [name for name in BINARY if "two-row" not in name])
def test_su2_under_an_su3_header(name):
    assert_refused(BINARY[name][0](specimens.random_links(colours=2)), r"SU\(2\)")


@pytest.mark.parametrize("name", BINARY)
def test_gzip_stream_that_unpacks_too_far(name):
    # The stream's end is missing, which only a reader that unpacks it all would report.
    assert_refused(gzip.compress(whole(name) + bytes(2**20), 1)[:-20], "unpacks past")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_header_that_claims_too_much(pack):
    huge = {f"DIMENSION_{i}": 4096 for i in range(1, 5)}
    extents = struct.pack("<4i", *[4096] * 4)
    for content in (
        specimens.nersc(LINKS, **huge),
        extents + whole("openqcd")[16:],
        whole("milc")[:4] + extents + whole("milc-site-list")[20:],
        whole("ildg")[:8] + b"\xff" * 8 + whole("ildg")[16:],
        whole("npy").replace(b"(8, 6, 2, 4, 4, 3, 3), }   ", b"(8000, 6, 2, 4, 4, 3, 3), }"),
    ):
        assert_refused(pack(content), "cut short")
    assert_refused(pack(whole("ildg").replace(b"<lt> 8 <", b"<lt>800<")), "header claims")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        (lambda: b"<html>Not found</html>", "known format"),
        (lambda: bytes(5000), "known format"),
        (lambda: gzip.compress(b""), "empty"),
        (lambda: flipped(gzip.compress(whole("npy")), -50), "gzip stream is corrupt"),
        (lambda: bz2.compress(b"links"), "bzip2"),
        (lambda: whole("nersc") + b"more", "goes on past"),
        (lambda: specimens.scidac(LINKS, "USQCD_F3_DiracPropagator", 1), "propagator"),
        (lambda: specimens.lime(("scidac-binary-data", bytes(range(192)) * 16)), "propagator"),
        (lambda: specimens.lime(("scidac-sitelist", "")) + whole("scidac"), "partitioned"),
        (lambda: specimens.milc(LINKS, site_list=specimens.SHUFFLED // 2), "site list"),
        (lambda: specimens.nersc(LINKS, DIMENSION_2=None), "lacks DIMENSION_2"),
        (lambda: specimens.nersc(LINKS, DIMENSION_2=-2), "extent"),
        (lambda: specimens.nersc(LINKS, FLOATING_POINT="TIDSP32"), "TIDSP32"),
        (lambda: specimens.nersc(LINKS, DATATYPE="SITMO"), "not an SU.3. gauge"),
        (lambda: specimens.nersc(LINKS, LINK_TRACE="0.1234"), "link trace mismatch"),
        (lambda: specimens.npy(LINKS[..., 0]), "shape"),
        (lambda: specimens.npy(np.array([{}])), "object"),
    ],
)
def test_files_of_the_wrong_kind(build, cause):
    assert_refused(build(), cause)


def test_paths_that_are_no_files(tmp_path):
    os.mkfifo(tmp_path / "queue")
    for name, cause in {"absent": "No such file", ".": "directory", "queue": "pipe"}.items():
        with pytest.raises(InputError, match=f"^{tmp_path / name}: .*{cause}"):
            read_gauge(tmp_path / name)


def test_damaged_openqcd_file_is_still_told_from_ddalphaamg():
    links, info = read(flipped(whole("openqcd"), 8 * (24 + 5)), ignore_checks=True)
    assert (info.format, info.header_plaquette) == ("openqcd", "mismatch")
    assert_allclose(links, LINKS, atol=1e-3)
