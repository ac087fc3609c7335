"""The lattice's shifts, against rolling the whole field."""

import gc
import weakref

import model
import numpy as np
import pytest
from gradients import DECOMPOSITIONS, block, noise, on_grid

import petsc_overlap as po
from petsc_overlap.lattice.shifts import OFFSETS


def compare_with_rolls(grid, dims):
    lattice, whole = po.Lattice(dims, rank_grid=grid), noise((*dims[::-1], 2), 1)
    shifts, own = lattice.shifts, block(lattice, whole)
    padded = shifts.storage(2)
    padded[: len(own)] = own
    shifts.refresh(padded)
    for offset, rows in zip(OFFSETS, shifts.nearby, strict=True):
        rolled = np.roll(whole, np.negative(offset), (3, 2, 1, 0))
        assert np.array_equal(padded[rows], block(lattice, rolled))
    with_faces = np.concatenate([own, np.zeros((lattice.faces.count, 2))])
    lattice.faces.refresh(with_faces)
    for mu in range(4):
        rolled = block(lattice, model.ahead(whole, mu))
        assert np.array_equal(with_faces[lattice.faces.ahead[mu]], rolled)


@pytest.mark.parametrize(("dims", "grid"), DECOMPOSITIONS)
def test_shifts(ranks, dims, grid):
    on_grid(ranks, grid, compare_with_rolls, dims)


def test_the_shifts_are_made_once_and_go_with_their_lattice():
    gauge = po.GaugeField(po.Lattice((2,) * 4))
    shifts = weakref.ref(gauge.lattice.shifts)
    assert gauge.copy().lattice.shifts is shifts()
    gc.disable()
    try:
        del gauge
        assert shifts() is None
    finally:
        gc.enable()
