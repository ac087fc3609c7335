"""Text as editors and other systems save it."""

import codecs
import gzip

import pytest
import specimens
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_refused, read

from petsc_overlap.runtime.text import decode_text

DIMS = (2, 3, 2, 2)
LINKS = specimens.random_links(DIMS)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_endings(encoding, ending):
    text = "# Größe\n\n" + specimens.bridge(LINKS).decode().replace("e", "D")
    content = text.replace("\n", ending).encode(encoding)
    assert decode_text(content) == text
    assert_array_equal(read(content, dims=DIMS)[0], LINKS)


def test_latin_1_after_a_utf_8_mark():
    assert decode_text(codecs.BOM_UTF8 + b"gr\xfcn") == "grün"
    assert decode_text(b"") == ""


def test_matrix_market_from_another_system():
    links = specimens.random_links((3, 3, 3, 3))
    banner, rest = specimens.matrix_market(specimens.hopping_matrix(links)).decode().split("\n", 1)
    text = f"\n{banner.upper()}\n% Größe\n\n{rest.replace('e', 'D').replace(' ', chr(9))}\n\n"
    assert_allclose(read(text.replace("\n", "\r\n").encode("utf-16"))[0], links, atol=1e-15)


def test_damaged_text():
    text = specimens.bridge(LINKS)
    assert_refused(text[:-510], "cut short", dims=DIMS)
    assert_refused(text[:-510], "cut short")
    assert_refused(text + b"1\n", "goes on past", dims=DIMS)
    assert_refused(text + b"end\n", "line 1729", dims=DIMS)
    assert_refused(text + b" " * 2**21, "line is longer", dims=DIMS)
    assert_refused(gzip.compress(text + (b"#" * 999 + b"\n") * 20_000, 1), "far past", dims=DIMS)
    assert_refused(specimens.bridge(specimens.random_links(DIMS, colours=2)), r"SU\(2\)", dims=DIMS)
