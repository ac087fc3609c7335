"""Links out of Matrix Market and MATLAB matrices."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse
import specimens
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import assert_refused, read
from specimens import hopping_matrix, mat, matrix_market

from petsc_overlap.runtime.errors import InputError

LINKS = specimens.random_links(specimens.MATRIX_DIMS)
MATRIX = hopping_matrix(LINKS)
TEXT = matrix_market(MATRIX)
MATLAB = mat(compressed=True, Problem={"A": MATRIX, "name": "specimen"})


def test_matrix_market_with_unequal_extents():
    links, info = read(gzip.compress(TEXT, 1))
    assert_allclose(links, LINKS, atol=1e-15)
    assert (info.format, info.notes) == ("matrixmarket", ())


def test_any_gamma_basis():
    assert_allclose(read(MATLAB)[0], LINKS, atol=1e-15)
    assert_allclose(read(mat(D=hopping_matrix(LINKS, basis_seed=3)))[0], LINKS, atol=1e-14)


def test_few_digits_are_projected():
    links, info = read(matrix_market(MATRIX, digits=5))
    assert_allclose(links, LINKS, atol=1e-5)
    assert "projected" in info.notes[0]


@pytest.mark.parametrize(("time", "factor"), [(0, -1), (-1, -1), (-1, 0)])
def test_boundary_inside_the_matrix(time, factor):
    stored = LINKS.copy()
    stored[time, :, :, :, 3] *= factor
    links, info = read(mat(A=hopping_matrix(stored)))
    assert_allclose(links, LINKS if factor else stored, atol=1e-15)
    assert info.boundary_sign == bool(factor)


@given(entry=st.integers(0, MATRIX.nnz - 1), factor=st.sampled_from([0, -1, 1j, 1.2]))
def test_any_wrong_entry_is_found(entry, factor):
    matrix = MATRIX.copy()
    matrix.data[entry] *= factor
    assert_refused(mat(A=matrix), "not a Wilson hopping matrix", ignore_checks=True)


@given(bit=st.integers(8 * 124, 8 * 200), compressed=st.booleans())
def test_flipped_bit_in_matlab_tags_is_refused_or_harmless(bit, compressed):
    with suppress(InputError):
        content = specimens.flipped(MATLAB if compressed else mat(A=MATRIX), bit)
        assert_allclose(read(content)[0], LINKS, atol=1e-15)


def test_other_matrices_are_refused():
    identity = scipy.sparse.identity(MATRIX.shape[0])
    far = scipy.sparse.coo_matrix(([1], ([100], [1000])), MATRIX.shape)
    thin = hopping_matrix(specimens.random_links((3, 3, 3, 2)))
    colour_major = np.arange(MATRIX.shape[0]).reshape(-1, 4, 3).swapaxes(1, 2).ravel()
    for matrix, cause in [
        (identity - 0.2 * MATRIX, "diagonal"),
        (MATRIX + far, "not neighbours"),
        (thin, "extents of 3 or more"),
        (MATRIX[colour_major][:, colour_major], "3 spin . colour"),
        (MATRIX[1:, 1:], "order"),
        (MATRIX[12:], "square"),
        (MATRIX * np.nan, "NaN"),
        (np.eye(12), "sparse"),
    ]:
        assert_refused(mat(A=matrix), cause)


def test_damaged_matrix_files():
    banner, size, first, rest = TEXT.split(b"\n", 3)

    def text(*lines):
        return b"\n".join(lines)

    for content, cause in [
        (TEXT[: len(TEXT) // 2], "cut short"),
        (banner, "cut short"),
        (TEXT + first, "goes on past"),
        (text(banner, b"12e13 12e13 1e15", first), "cut short"),
        (text(banner, b"1200000000 1200000000 1", b"1 13 1 0"), "too few"),
        (text(banner, b"12 24 1", first), "square"),
        (text(banner, size, b"0 13 1 0", rest), "index 0"),
        (text(banner, size, b"1 13 nan 0", rest), "NaN"),
        (text(banner, size, b"1 13 0,5 0", rest), "line 3"),
        (TEXT.replace(b"complex", b"real"), "real general"),
        (MATLAB[:5000], "cut short"),
        (b"MATLAB 7.3 MAT-file" + bytes(500), "corrupt"),
    ]:
        assert_refused(content, cause)
