"""Files that could be misread in silence, or refused for a trifle."""

import numpy as np
import pytest
import specimens
from dense import grid_links
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import assert_refused, read

import petsc_overlap as po


@pytest.fixture(scope="module")
def links():
    return grid_links(po.generate_gauge(po.Lattice((4, 2, 8, 4)), sweeps=3))


@pytest.mark.parametrize("order", "CF")
def test_the_plaquette_tells_where_the_direction_stands(links, order):
    for array, name in (links, "npy"), (np.moveaxis(links, 4, 0), "npy_direction_first"):
        found, info = read(specimens.npy(np.array(array, order=order)))
        assert_allclose(found, links, atol=1e-15)
        assert info.format == name


def test_undecided_readings_are_both_named():
    random = specimens.random_links((4, 2, 8, 4))
    with pytest.warns(UserWarning, match="4x2x8x4.*npy_direction_first .4x4x2x8"):
        assert_allclose(read(specimens.npy(random))[0], random, atol=1e-15)


def test_extents_that_a_file_does_not_state_are_checked(links):
    for content in (
        specimens.bridge(links),
        specimens.lime(("ildg-binary-data", specimens.raw(links, ">f8"))),
    ):
        assert_refused(content, "extents are not 4x4x4x4")
        assert_refused(content, "extents are not 4x2x4x8", dims=(4, 2, 4, 8))
        assert_allclose(read(content, dims=(4, 2, 8, 4))[0], links, atol=1e-14)


def test_grids_extents_and_links_behind_another_field(links):
    extents = "".join(f"<elem>{n}</elem>" for n in (4, 2, 8, 4))
    grid = ("grid-format", f"<FieldMetaData><dimension>{extents}</dimension></FieldMetaData>")
    phases = [
        ("ildg-format", "<ildgFormat><field>u1phase</field><precision>32</precision></ildgFormat>"),
        ("ildg-binary-data", bytes(4096)),
    ]
    own = grid, ("ildg-binary-data", specimens.raw(links, ">f8"))
    for records in own, (*phases, *own), (*own, *phases):
        assert_allclose(read(specimens.lime(*records))[0], links, atol=1e-15)


@pytest.mark.parametrize("key", ["PLAQUETTE", "LINK_TRACE", "CHECKSUM"])
@pytest.mark.parametrize("text", ["n/a", "nan", "******"])
def test_an_unreadable_optional_field_is_a_warning(links, key, text):
    with pytest.warns(UserWarning, match=f"{key} is unreadable"):
        assert_allclose(read(specimens.nersc(links, **{key: text}))[0], links, atol=1e-15)


def test_the_same_in_binary_headers(links):
    for build, place in (specimens.openqcd, 16), (specimens.ddalphaamg, 16), (specimens.hirep, 20):
        content = build(links)
        with pytest.warns(UserWarning, match="plaquette is unreadable"):
            found = read(content[:place] + 8 * b"\xff" + content[place + 8 :])[0]
        assert_allclose(found, links, atol=1e-15)


@pytest.mark.parametrize("factor", [3, 6, 18])
def test_other_normalisations_get_a_note(links, factor):
    info = read(specimens.nersc(links, PLAQUETTE=f"{factor * specimens.plaquette(links):.8f}"))[1]
    assert info.header_plaquette == "verified"
    assert "The header's plaquette is" in info.notes[0]


def test_one_check_is_waived_alone(links, command):
    wrong = specimens.nersc(links, PLAQUETTE="0.123")
    with open("u", "wb") as file:
        file.write(wrong)
    command("gauge", "-gauge_file", "u", "-gauge_ignore_checks", "plaquette")
    assert_refused(specimens.flipped(wrong, -8), "checksum mismatch", ignore_checks=["plaquette"])


HOPS = specimens.random_links((3, 3, 3, 3))
TINY = specimens.random_links((2, 2, 2, 2))
OTHERS = {
    "bridge": (specimens.bridge, TINY),
    "matrixmarket": (lambda links: specimens.matrix_market(specimens.hopping_matrix(links)), HOPS),
    "mat": (lambda links: specimens.mat(A=specimens.hopping_matrix(links)), HOPS),
}
FORMATS = OTHERS | {
    name: (entry[0], specimens.random_links()) for name, entry in specimens.BINARY.items()
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_any_damage_gives_the_right_field_or_a_refusal(name):
    build, right = FORMATS[name]
    content = build(right)

    @given(st.data())
    def attempt(draw):
        try:
            assert_allclose(read(specimens.damaged(content, draw))[0], right, atol=2e-4)
        except po.InputError as error:
            assert "\n" not in str(error)

    attempt()


def test_chiqcds_files_need_their_extents():
    links = specimens.random_links()
    content = specimens.chiqcd(links)
    assert (
        np.frombuffer(content, ">f8")[3 * links[..., 0, 0, 0].size + 1]
        == links[0, 0, 0, 1, 0, 1, 0].imag
    )
    found, info = read(content, dims=specimens.DIMS)
    assert (info.format, (found == links).all()) == ("chiqcd", True)
    assert_refused(content, "give -lattice_dims")
    assert_refused(content, "cut short", dims=(4, 4, 6, 8))
    assert_refused(content[:8000] + bytes(8) + content[8008:], "not unitary", dims=specimens.DIMS)
