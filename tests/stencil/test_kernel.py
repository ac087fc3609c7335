import numpy as np
import pytest
from dense import distance, hopping, noise
from hypothesis import given
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.lattice import su3
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime import memory
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.packed import Workspace, aligned_zeros, simd_paths, vector_bytes

every_path = pytest.mark.parametrize("simd", simd_paths())
both_precisions = pytest.mark.parametrize("single", [False, True])


def packed(stencil, rows):
    field = aligned_zeros(stencil.shape(len(rows)), stencil.dtype)
    stencil.pack(field, rows)
    return field


def unpacked(stencil, field, like):
    rows = np.empty_like(like)
    stencil.unpack(rows, field)
    return rows


@every_path
@both_precisions
@given(
    dims=st.tuples(*[st.sampled_from([2, 3, 4, 5, 6, 8])] * 4),
    columns=st.integers(1, 3),
    bc=st.sampled_from(["periodic", "antiperiodic"]),
)
def test_stencil_matches_the_definition(simd, single, dims, columns, bc):
    gauge = po.generate_gauge(po.Lattice(dims), "random")
    stencil = Wilson(gauge, 0.2, bc, simd).packing(single)
    psi, x, y = noise(36 * columns * gauge.lattice.volume).reshape(3, columns, -1)
    out = packed(stencil, y)
    terms = (0.3, packed(stencil, x)), (-2.0, out)
    squared = stencil.hop(out, packed(stencil, psi), (1.5, 0.5), (0.7, -0.2), *terms, measure=True)
    upper = np.arange(psi.shape[1]) % 12 < 6
    expected = np.where(upper, 1.5, 0.5) * psi + 0.3 * x - 2 * y
    expected += np.where(upper, 0.7, -0.2) * hopping(gauge, psi, bc)
    tolerance = 1e-6 if single else 1e-14
    assert distance(unpacked(stencil, out, psi), expected) < tolerance
    assert squared == pytest.approx(np.linalg.norm(expected) ** 2, rel=10 * tolerance)


@every_path
@both_precisions
@pytest.mark.parametrize("factor", [0.0, 1.3, 1 + 1e-5, np.exp(0.4j), -1.0])
def test_time_links_outside_su3_keep_their_values(simd, single, factor):
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 6)), "random")
    with gauge.edit() as links:
        links[np.isin(gauge.lattice.coordinates()[3], (1, 4)), 3] *= factor
    stencil, psi = Wilson(gauge, 0.2, simd=simd).packing(single), noise(12 * len(links))[None]
    out = packed(stencil, psi)
    stencil.hop(out, packed(stencil, psi), (0, 0), (1, 1))
    assert distance(unpacked(stencil, out, psi), hopping(gauge, psi)) < (1e-6 if single else 1e-14)


@every_path
@both_precisions
def test_time_links_are_stored_only_at_the_ends_of_a_lane(simd, single):
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 16)), "random")
    stencil = Wilson(gauge, 0.2, "antiperiodic", simd).packing(single)
    for direction in 3, 7:
        stored = stencil._link_numbers[direction] >= 0
        np.testing.assert_array_equal(stored, stencil.layout.on_edge(direction))


@every_path
@both_precisions
@pytest.mark.parametrize("cache", ["1K", "32768K", "unreadable"])
def test_prefetching_follows_the_cache_and_keeps_the_result(
    simd, single, cache, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "L3_SIZE_FILE", tmp_path / "size")
    memory.L3_SIZE_FILE.write_text(cache + "\n")
    gauge = po.generate_gauge(po.Lattice((4, 6, 4, 4)), "random")
    stencil = Wilson(gauge, 0.2, simd=simd).packing(single)
    psi = noise(24 * gauge.lattice.volume).reshape(2, -1)
    out = packed(stencil, psi)
    stencil.hop(out, packed(stencil, psi), (0, 0), (1, 1))
    assert bool(stencil._sweep(2, None).lookahead) == (cache == "1K")
    assert distance(unpacked(stencil, out, psi), hopping(gauge, psi)) < (1e-6 if single else 1e-14)


@every_path
@pytest.mark.parametrize("parity", [0, 1])
def test_a_parity_sweep_writes_only_its_own_sites(simd, parity):
    gauge = po.generate_gauge(po.Lattice((4, 8, 4, 4)), "random")
    stencil = Wilson(gauge, 0.2, simd=simd).packing(True)
    psi = noise(12 * gauge.lattice.volume)[None]
    field = packed(stencil, psi)
    stencil.hop(field, field, (0, 0), (1, 1), parity=parity)
    own = np.repeat(gauge.lattice.coordinates().sum(0) % 2 == parity, 12)
    assert distance(unpacked(stencil, field, psi), np.where(own, hopping(gauge, psi), psi)) < 1e-6


@every_path
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(length=st.integers(1, 700), seed=st.integers(0, 99))
def test_combine_is_row_by_row_linear_algebra(simd, dtype, length, seed):
    rng = np.random.default_rng(seed)
    work, rows = (
        Workspace(5, (length,), dtype, vector_bytes(simd)),
        rng.standard_normal((5, length)),
    )
    for field, row in zip(work.fields, rows, strict=True):
        field[:] = row
    coefficients = rng.standard_normal((3, 5)) * (rng.random((3, 5)) < 0.6)
    work.combine(coefficients)
    for i, weights in enumerate(coefficients):
        rows[i] = weights @ rows if weights.any() else rows[i]
    np.testing.assert_allclose(work.fields, rows, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_link_products(first, second):
    a, b = noise(90).reshape(2, 5, 3, 3)
    expected = (su3.adjoint(a) if first else a) @ (su3.adjoint(b) if second else b)
    np.testing.assert_allclose(su3.multiply(a, b, adjoint_a=first, adjoint_b=second), expected)


def misaligned(field):
    return aligned_zeros((field.size + 1,), field.dtype)[1:].reshape(field.shape)


def read_only(field):
    field.flags.writeable = False
    return field


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda field: field[1:], "shape"),
        (lambda field: field[::-1], "contiguous"),
        (lambda field: field.astype(int), "type"),
        (lambda field: field.ravel(), "dimensions"),
        (lambda field: field.tolist(), "array"),
        (misaligned, "aligned"),
        (read_only, "writable"),
    ],
)
def test_the_kernel_refuses_a_bad_field(spoil, complaint):
    stencil = Wilson(po.GaugeField(po.Lattice((4, 4, 4, 4))), 0.2).packing(False)
    good, other = (aligned_zeros(stencil.shape(1), float) for _ in range(2))
    with pytest.raises(ValueError, match=complaint):
        stencil.hop(spoil(other), good, (1, 1), (1, 1))


def test_the_kernel_refuses_tables_that_point_outside():
    field, links = aligned_zeros((2, 1, 24, 2), float), aligned_zeros((2, 18, 2), float)
    rows, crossings = np.zeros((1, 25), np.int32), np.zeros((8, 33), np.int32)

    def hop(rows, crossings):
        _loops.hop(
            field,
            field,
            links,
            _loops.table(rows),
            crossings,
            np.zeros(2),
            2,
            (1, 1),
            (1, 1),
            0,
            None,
            0,
            None,
            False,
        )

    links_beyond = (17, -1, "link"), (20, -2, "link"), (24, 2, "link")
    for place, value, complaint in (0, 2, "site"), (3, -1, "site"), (12, 1, "halo"), *links_beyond:
        bad = rows.copy()
        bad[0, place] = value
        with pytest.raises(ValueError, match=complaint):
            hop(bad, crossings)
    with pytest.raises(ValueError, match="lane"):
        hop(rows, crossings + 4)
    with pytest.raises(ValueError, match="short"):
        _loops.faces(np.zeros(8), field, np.zeros((1, 2), np.int32), crossings + 1)
    with pytest.raises(ValueError, match="range"):
        sites = np.full((2, 2), 4, np.int32)
        _loops.transpose(field, np.zeros((1, 4, 24)), sites, links, 0, 1, True)
    with pytest.raises(ValueError, match="outside"):
        _loops.combine(aligned_zeros((2, 64), float), np.array([[0, 2]], np.int32), np.ones(1), 2)
    with pytest.raises(ValueError, match="shape"):
        _loops.multiply(*(np.zeros((n, 3, 3), complex) for n in (2, 2, 1)), False, False)


@every_path
@pytest.mark.parametrize("dims", [(4, 4, 4, 4), (8, 2, 6, 4), (3, 3, 3, 2)])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e9])
def test_half_storage_keeps_three_digits_at_any_size(simd, dims, size):
    gauge = po.generate_gauge(po.Lattice(dims), "random")
    stencil = Wilson(gauge, 0.2, "antiperiodic", simd).packing(single=True).halved()
    halves = _loops.has_half() and simd != "portable" and dims != (3, 3, 3, 2)
    assert stencil.dtype == (np.float16 if halves else np.float32)
    psi = size * noise(24 * gauge.lattice.volume).reshape(2, -1)
    (field, out, _), scale = stencil.work_fields(2), stencil.range_factor(psi)
    stencil.pack(field, psi, scale)
    stencil.hop(out, field, (0, 0), (0.2, 0.2), (0.5, field))
    stencil.mix(out, (1, -1), out, (2.0, field))
    chirality = np.where(np.arange(psi.shape[1]) % 12 < 6, 1, -1)
    expected = chirality * (0.2 * hopping(gauge, psi, "antiperiodic") + 0.5 * psi) + 2 * psi
    assert distance(unpacked(stencil, out, psi) / scale, expected) < (6e-4 if halves else 1e-6)


def test_half_storage_is_refused_on_few_lanes():
    field, sites = aligned_zeros((2, 1, 24, 2), np.float16), np.zeros((2, 2), np.int32)
    with pytest.raises(ValueError, match="half precision"):
        _loops.transpose(field, np.zeros((1, 4, 24)), sites, field, 0, 1, True)
