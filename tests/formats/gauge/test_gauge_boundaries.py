"""Signs and zeros in the links, and links that are not quite in SU(3)."""

import numpy as np
import pytest
import specimens
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_refused, read

LINKS = specimens.random_links()


def scaled(where, factor):
    links = LINKS.copy()
    links[where] *= factor
    return links


@pytest.mark.parametrize("time", [0, 7])
@pytest.mark.parametrize("build", [specimens.nersc, specimens.scidac, specimens.openqcd])
def test_sign_in_time_is_taken_out(build, time):
    stored = scaled(np.s_[time, :, :, :, 3], -1)
    links, info = read(build(stored))
    assert_allclose(links, LINKS, atol=1e-6)
    assert info.boundary_sign
    assert info.link_trace == pytest.approx(specimens.link_trace(stored), abs=1e-7)
    assert f"t = {time}" in info.notes[-1]


@pytest.mark.parametrize(
    ("where", "factor", "cause"),
    [
        (np.s_[:, :, :, -1, 0], -1, "boundary sign in x"),
        (np.s_[-1, 0, :, :, 3], -1, "determinant -1"),
        (np.s_[-2:, :, :, :, 3], -1, "determinant -1"),
        (np.s_[...], np.exp(0.1j), "not in SU.3."),
        (np.s_[-1], 0, "zero links"),
        (np.s_[...], 0, "zero links"),
        (np.s_[...], 1.01, "not unitary"),
    ],
)
def test_other_links_outside_su3_are_refused_or_left_alone(where, factor, cause):
    stored = scaled(where, factor)
    assert_refused(specimens.nersc(stored), cause)
    links, info = read(specimens.nersc(stored), ignore_checks=True)
    assert_array_equal(links, stored)
    assert not info.boundary_sign
    assert "ignored" in info.notes[0]


@pytest.mark.parametrize("name", ["openqcd", "nersc-two-row-32", "milc"])
def test_open_boundary_is_kept(name):
    stored = scaled(np.s_[-1, :, :, :, 3], 0)
    links, info = read(specimens.BINARY[name][0](stored))
    assert_allclose(links, stored, atol=1e-6)
    assert not links[-1, :, :, :, 3].any()
    assert info.unitarity_defect < 1e-6
    assert "open" in info.notes[-1]


def test_double_precision_file_made_from_single_is_projected():
    rounded = LINKS.astype(np.complex64).astype(complex)
    links, info = read(specimens.nersc(rounded, PLAQUETTE=f"{specimens.plaquette(LINKS):.14f}"))
    assert 1e-8 < info.unitarity_defect < 1e-6
    assert_allclose(np.linalg.det(links), 1, rtol=1e-14)


def test_one_slightly_wrong_link_among_exact_ones_is_damage():
    assert_refused(specimens.npy(scaled(np.s_[1, 1, 1, 1, 1], 1 + 1e-9)), "not unitary")
