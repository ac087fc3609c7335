import numpy as np
from estimates import pieces_of
from hypothesis import given
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.observables.noise import probing_colours


@given(st.tuples(*[st.integers(2, 6)] * 4), st.integers(0, 7))
def test_the_sites_of_one_colour_lie_beyond_the_distance(dims, distance):
    lattice = po.Lattice(dims)
    colours, count = probing_colours(lattice, distance)
    assert np.array_equal(np.unique(colours), np.arange(count))
    first, second = np.nonzero(np.triu(colours[:, None] == colours, 1))
    offsets = np.abs(lattice.coordinates(first) - lattice.coordinates(second)).T
    assert (np.minimum(offsets, dims - offsets).sum(axis=1) > distance).all()


def test_the_usual_lattices_take_few_colours():
    lattice = po.Lattice((12, 12, 12, 24))
    assert [probing_colours(lattice, distance)[1] for distance in (0, 1, 3)] == [1, 2, 16]


def test_the_pieces_are_chiral_and_add_up_to_z4_noise():
    lattice = po.Lattice((3, 2, 2, 4))
    whole = pieces_of(lattice, 2, 7).sum(axis=1)
    assert set(whole.ravel()) == {1, 1j, -1, -1j} and (whole[0] != whole[1]).mean() > 0.6
    for dilution in "spin", "spin_colour":
        pieces = pieces_of(lattice, 2, 7, dilution, 1)
        assert np.array_equal(pieces.sum(axis=1), whole)
        assert (pieces.reshape(2, -1, 48, 2, 6).any(axis=(2, 4)).sum(axis=2) == 1).all()
