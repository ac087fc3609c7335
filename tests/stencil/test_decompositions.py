"""Every way to split a lattice gives what one rank computes alone."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime.ranks import MPI, as_comm
from petsc_overlap.runtime.vectors import entries
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.packed import aligned_zeros, simd_paths


def share(lattice, whole):
    return whole.reshape(-1, lattice.volume, 12)[:, lattice.global_sites].reshape(len(whole), -1)


def hop(q, x, single, parity):
    stencil, image = q.packing(single), np.empty_like(x)
    if parity is not None and not stencil.layout.has_parity:
        return None
    field, out = (aligned_zeros(stencil.shape(2), stencil.dtype) for _ in range(2))
    stencil.pack(field, x)
    stencil.hop(out, field, (1, 2), (3, 4), parity=parity)
    stencil.unpack(image, out)
    return image


def all_hops(gauge, paths, precisions):
    """The images by [path, precision, parity], from one operator a path."""
    operators = {simd: Wilson(gauge, 0.2, (0.3, 0, 1, 0.5), simd) for simd in paths}
    x = np.vstack([operators[paths[0]].random(key) for key in (1, 2)])
    cases = itertools.product(paths, precisions, (None, 1))
    return {case: hop(operators[case[0]], x, *case[1:]) for case in cases}


def check_all_splits():
    checked = 0
    for grid in itertools.product(range(1, 5), repeat=4):
        if math.prod(grid) != as_comm().size:
            continue
        for block in (4, 4, 4, 4), (2, 3, 2, 2), tuple(1 if n > 1 else 2 for n in grid):
            dims = np.multiply(grid, block).tolist()
            split, alone = po.Lattice(dims, rank_grid=grid), po.Lattice(dims, MPI.COMM_SELF)
            fields = [po.generate_gauge(lattice, "random") for lattice in (split, alone)]
            whole = all_hops(fields[1], ["portable"], [False])
            for case, ours in all_hops(fields[0], simd_paths(), (False, True)).items():
                if ours is not None:
                    expected = share(split, whole["portable", False, case[2]])
                    np.testing.assert_allclose(ours, expected, atol=3e-5 if case[1] else 1e-13)
                    checked += 1
            if block[0] == 4:
                continue
            fields = [po.stout_smear(po.generate_gauge(each, sweeps=1)) for each in (split, alone)]
            np.testing.assert_allclose(
                fields[0].links, fields[1].links[split.global_sites], atol=1e-14
            )
            assert abs(fields[0].plaquette() - fields[1].plaquette()) < 1e-14
            for kind in "random", "z4":
                ours, whole = (
                    entries(po.make_source(each, kind)).copy() for each in (split, alone)
                )
                np.testing.assert_array_equal(ours, share(split, whole[None])[0])
    return checked


@pytest.mark.parametrize("count", [2, 3, 4])
def test_every_split_matches_one_rank(ranks, count):
    assert min(ranks(count, check_all_splits)) > 0


def half_storage_error():
    q = Wilson(po.generate_gauge(po.Lattice((4, 4, 4, 8)), "random"), 0.2, "antiperiodic")
    with mock.patch.object(_loops, "half_is_slow", return_value=False):
        stencil, x = q.fastest_packing(), q.random(1)
    (field, out, _), scale, image = stencil.work_fields(1), stencil.range_factor(x), 0 * x
    stencil.pack(field, x, scale)
    q.step(out, field)
    stencil.mix(out, (2, 2), out)
    stencil.unpack(image, out, 0.5 / scale)
    return np.linalg.norm(image - q.apply(x)) / np.linalg.norm(image)


def test_half_storage_crosses_ranks(ranks):
    assert max(ranks(2, half_storage_error)) < 6e-4


def rough_itemsize_beside_a_slow_rank():
    q = Wilson(po.generate_gauge(po.Lattice((4, 4, 4, 8)), "random"), 0.2)
    with mock.patch.object(_loops, "half_is_slow", return_value=q.comm.rank == 1):
        return q.fastest_packing().dtype.itemsize


def test_one_rank_that_converts_slowly_keeps_all_in_single_precision(ranks):
    assert list(ranks(2, rough_itemsize_beside_a_slow_rank)) == [4, 4]
