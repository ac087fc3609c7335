"""Files with no header give the right field in any usual order, and ours are left alone."""

import gzip

import numpy as np
import pytest
import specimens
from dense import grid_links
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_refused, read
from specimens import dims_of, in_order

import petsc_overlap as po

pytestmark = pytest.mark.filterwarnings("error")

DIMS = (2, 4, 4, 6)
BUILDERS = {
    "npy": specimens.npy,
    "bare": lambda array: specimens.raw(array, ">f8"),
    "lime": lambda array: specimens.lime(("ildg-binary-data", specimens.raw(array, ">f8"))),
    "bridge": specimens.bridge,
    "chiqcd": specimens.chiqcd,
}


@pytest.fixture(scope="module")
def gauge():
    return po.generate_gauge(po.Lattice(DIMS), sweeps=3)


@pytest.fixture(scope="module")
def links(gauge):
    return grid_links(gauge)


@pytest.mark.parametrize(
    ("format", "order"),
    [
        ("npy", "txyz,mu=txyz"),
        ("npy", "xyzt,mu=xyzt,direction_first"),
        ("npy", "tzyx,mu=xyzt,transposed"),
        ("bare", "tzyx,mu=xyzt,direction_first,even_odd"),
        ("bare", "xyzt,mu=txyz,transposed"),
        ("lime", "tzyx,mu=tzyx"),
        ("bridge", "tzyx,mu=txyz,even_odd"),
        ("chiqcd", "txyz,mu=xyzt"),
    ],
)
def test_another_order_is_found_and_named(links, format, order):
    content = BUILDERS[format](in_order(links, order))
    with pytest.warns(UserWarning, match=f"-gauge_order {order}"):
        found, info = read(content, dims=DIMS)
    assert_array_equal(found, links)
    assert_array_equal(read(content, dims=DIMS, order=info.order)[0], links)


@pytest.mark.parametrize("dims", [(4, 4, 4, 4), (2, 2, 2, 6)])
def test_the_likeliest_names_are_taken_and_the_others_listed(dims):
    links = grid_links(po.generate_gauge(po.Lattice(dims), sweeps=3))
    with pytest.warns(UserWarning, match="as well in the order .*tzyx,mu=tzyx"):
        assert_array_equal(read(specimens.npy(in_order(links, "txyz,mu=txyz")))[0], links)
    signed = links.copy()
    signed[-1, ..., 3, :, :] *= -1
    with pytest.warns(UserWarning, match="-gauge_order xyzt,mu=xyzt"):
        assert_array_equal(read(specimens.npy(in_order(signed, "xyzt,mu=xyzt")))[0], links)
    with pytest.warns(UserWarning, match="as well in the order tzyx,mu=xyzt,adjoint"):
        read(specimens.npy(in_order(links, "tzyx,mu=xyzt,adjoint")))


@pytest.mark.parametrize("kind", ["landau", "coulomb"])
def test_gauge_fixed_links_have_a_plausible_plaquette_in_any_order(gauge, kind):
    links = grid_links(po.fix_gauge(gauge, kind, tol=1e-4).gauge)
    assert_array_equal(read(specimens.npy(links))[0], links)
    stored = in_order(links, "tzyx,mu=txyz")
    assert specimens.plaquette(stored) > 0.7 * specimens.plaquette(links)
    with pytest.warns(UserWarning, match="-gauge_order tzyx,mu=txyz"):
        assert_array_equal(read(specimens.npy(stored), dims=DIMS)[0], links)


def test_fields_that_another_order_would_smooth_are_left_alone(links):
    haar, opened = specimens.random_links(DIMS), links.copy()
    unit = np.tile(np.eye(3, dtype=complex), (*links.shape[:5], 1, 1))
    temporal, wave = haar.copy(), unit.copy()
    temporal[..., 3, :, :] = np.eye(3)
    opened[-1, ..., 3, :, :] = 0
    phases = np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None, None]
    wave[..., 0, 0, 0], wave[..., 0, 1, 1] = phases, phases.conj()
    for field in haar, opened, unit, temporal, wave:
        assert_array_equal(read(BUILDERS["bare"](field), dims=DIMS)[0], field)


@settings(max_examples=10)
@given(
    sites=st.permutations("xyzt"),
    directions=st.permutations("xyzt"),
    flags=st.sets(st.sampled_from(["direction_first", "even_odd"])),
    colours=st.sampled_from([[], ["transposed"], ["adjoint"], ["conjugate"]]),
    format=st.sampled_from(["npy", "bare"]),
)
def test_any_stated_order_is_obeyed(sites, directions, flags, colours, format):
    links = specimens.random_links((2, 4, 2, 2))
    order = ",".join(["".join(sites), "mu=" + "".join(directions), *sorted(flags), *colours])
    found, _ = read(BUILDERS[format](in_order(links, order)), dims=dims_of(links), order=order)
    assert_array_equal(found, links)


@pytest.mark.parametrize("order", ["even_odd", "direction_first,even_odd"])
def test_an_even_odd_shape_speaks_for_itself(links, order):
    assert_array_equal(read(specimens.npy(in_order(links, f"tzyx,mu=xyzt,{order}")))[0], links)


def test_orders_that_do_not_suit_the_file(links):
    content = specimens.npy(links)
    with pytest.warns(UserWarning, match="fit better with -gauge_order tzyx,mu=xyzt "):
        found, _ = read(content, order="tzyx,mu=txyz")
    assert_array_equal(in_order(found, "tzyx,mu=txyz"), links)
    assert_refused(content, "shape does not allow", order="tzyx,mu=xyzt,direction_first")
    assert_refused(content, "extents are 2x4x4x6", dims=DIMS[::-1])
    assert_refused(specimens.nersc(links), "files with no header", order="tzyx,mu=xyzt")
    assert_refused(BUILDERS["bare"](links), "give -lattice_dims 2,4,4,6", dims=DIMS[::-1])
    for text in "", "tzyx", "tzyy,mu=xyzt", "tzyx,mu=xyzt,odd", "tzyx,mu=xyzt,adjoint,conjugate":
        with pytest.raises(po.InputError, match="-gauge_order must be"):
            read(content, order=text)


@pytest.mark.parametrize("dtype", [">f8", "<f8", ">f4", "<f4"])
@pytest.mark.parametrize("rows", [2, 3])
def test_bare_links(dtype, rows):
    random = specimens.random_links((2, 2, 2, 2))
    for links, pack in (random, gzip.compress), (0 * random + np.eye(3), bytes):
        content = specimens.raw(links[..., :rows, :], dtype)
        found, info = read(pack(content))
        assert_allclose(found, links, atol=1e-6)
        assert (info.format, info.precision) == ("bare", 8 * int(dtype[2]))
    assert_refused(content[:-4], "cut short")
    assert_refused(content, "cut short", dims=DIMS)
    assert_refused(specimens.raw(specimens.random_links(colours=2), dtype), r"SU\(2\)")


def read_on_ranks(path, links):
    for grid in None, (2, 1, 1, 1), (1, 1, 1, 2):
        gauge, _ = po.read_gauge(path, dims=DIMS, rank_grid=grid)
        own = links[gauge.lattice.block_of(gauge.lattice.comm.rank)]
        assert_array_equal(gauge.links.ravel(), own.ravel())


def test_the_order_is_found_on_several_ranks(links, ranks, tmp_path):
    np.save(tmp_path / "u.npy", in_order(links, "xyzt,mu=xyzt,direction_first"))
    ranks(2, read_on_ranks, tmp_path / "u.npy", links)


def test_the_option_is_reported(links, command):
    np.save("u.npy", in_order(links, "txyz,mu=txyz"))
    line = (
        "-gauge_file u.npy -gauge_order txyz,mu=txyz -gauge_output v.npy -gauge_output_format npy"
    )
    report = command("gauge", *line.split()).report
    assert_array_equal(np.load("v.npy"), links)
    assert report["gauge_order"] == "txyz,mu=txyz"
