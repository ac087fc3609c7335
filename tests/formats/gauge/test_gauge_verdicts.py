"""HiRep's weighted plaquettes, and the refusals that may advise a waiver."""

import struct

import numpy as np
import pytest
import specimens
from dense import grid_links
from numpy.testing import assert_array_equal
from reading import assert_refused, read

import petsc_overlap as po

DIMS = (4, 2, 4, 6)
# The weights of the spatial and the temporal plaquettes on each time slice.
OPEN = np.array([[0.5, 1, 1, 1, 1, 0.5], [1, 1, 1, 1, 1, 0]])
SCHROEDINGER = np.array([[0, 0, 1, 1, 1, 0], [0, 1, 1, 1, 1, 0]])


@pytest.fixture(scope="module")
def links():
    return grid_links(po.generate_gauge(po.Lattice(DIMS), sweeps=3))


def changed(links, where, value):
    links = links.copy()
    links[where] = value
    return links


@pytest.mark.parametrize(
    ("where", "value", "weights"),
    [
        (np.s_[-1, :, :, :, 3], 0, OPEN * 6 / 5),
        (0, np.eye(3), SCHROEDINGER * 6 / 4),
        (0, np.eye(3), SCHROEDINGER),
    ],
)
def test_hireps_boundaries(links, where, value, weights):
    bounded = changed(links, where, value)
    stated = specimens.plaquette(bounded, *weights)
    exported = specimens.openqcd(bounded)
    exported = exported[:16] + struct.pack("<d", 3 * stated) + exported[24:]
    for content in specimens.hirep(bounded, stated), exported:
        found, info = read(content)
        assert_array_equal(found, bounded)
        assert info.header_plaquette == "verified"
    assert_refused(specimens.hirep(bounded, stated + 1e-10), "plaquette mismatch")
    periodic = specimens.hirep(links, specimens.plaquette(links, *weights))
    assert_refused(periodic, "plaquette mismatch")


def refusal(content, **options):
    with pytest.raises(po.InputError) as caught:
        read(content, **options)
    return str(caught.value)


def test_an_advised_waiver_gives_the_field(links):
    in_u3, signed = links * np.exp(0.1j), links.copy()
    signed[:, :, :, -1, 0] *= -1
    for content, field in (
        (specimens.nersc(links, CHECKSUM="1"), links),
        (specimens.nersc(links, PLAQUETTE="0.123", LINK_TRACE="0.123"), links),
        (specimens.nersc(in_u3, PLAQUETTE="0.123", LINK_TRACE="0.123"), in_u3),
        (specimens.hirep(links, 0.123), links),
        (specimens.npy(signed), signed),
    ):
        checks = refusal(content).partition("-gauge_ignore_checks ")[2].split()[0]
        assert_array_equal(read(content, ignore_checks=checks.split(","))[0], field)


def test_no_waiver_is_advised_for_unsound_links(links):
    right = f"{specimens.plaquette(links):.10f}"
    swapped = {"DIMENSION_3": 6, "DIMENSION_4": 4}
    for content, options in (
        (specimens.nersc(links, **swapped), {}),
        (specimens.nersc(links, PLAQUETTE=None, LINK_TRACE="0.123", **swapped), {}),
        (specimens.nersc(specimens.in_order(links, "tzyx,mu=yxzt"), PLAQUETTE=right), {}),
        (specimens.nersc(links, CHECKSUM="1", PLAQUETTE="0.123"), {}),
        (specimens.openqcd(links), {"format": "ddalphaamg"}),
        (specimens.npy(changed(links, (1, 1, 1, 1, 1), 0.5)), {}),
        (specimens.npy(changed(links, (1, 1, 1, 1, 1), 1j * np.eye(3))), {}),
        (specimens.npy(changed(links, 2, 0)), {}),
        (specimens.raw(links, ">f8"), {"format": "chiqcd", "dims": DIMS}),
        (specimens.raw(links, ">f8"), {"dims": (2, 4, 4, 6)}),
    ):
        assert "ignore_checks" not in refusal(content, **options)
