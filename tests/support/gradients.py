"""Fields shared among ranks, and slopes by finite differences, for the tests of forces."""

import model
import numpy as np
import pytest

import petsc_overlap as po

# Extents and rank grids, with local extents of 1, 2 and 3.
DECOMPOSITIONS = [
    ((3, 2, 3, 3), (1, 1, 1, 1)),
    ((2, 3, 2, 2), (2, 1, 1, 1)),
    ((3, 2, 2, 4), (1, 1, 1, 2)),
    *(
        pytest.param(*each, marks=pytest.mark.exhaustive)
        for each in [((2, 3, 2, 3), (1, 3, 1, 1)), ((2, 2, 4, 3), (1, 2, 2, 1))]
    ),
]


def on_grid(ranks, grid, function, *arguments):
    """function(grid, ...) on each rank, whose results are alike."""
    size = int(np.prod(grid))
    return (ranks(size, function, grid, *arguments) if size > 1 else [function(grid, *arguments)])[
        0
    ]


def block(lattice, whole):
    """This rank's sites of an array (T, Z, Y, X, ...)."""
    return whole[lattice.block_of(lattice.comm.rank)].reshape(-1, *whole.shape[4:])


def field_of(links, grid=None):
    lattice = po.Lattice(links.shape[3::-1], rank_grid=grid)
    return po.GaugeField.of(lattice, block(lattice, links))


def gathered(lattice, local):
    whole = np.empty((*lattice.dims[::-1], *local.shape[1:]), local.dtype)
    for rank, part in enumerate(lattice.comm.allgather(local)):
        whole[lattice.block_of(rank)] = part.reshape(*lattice.local_dims[::-1], *part.shape[1:])
    return whole


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def generators(shape, seed):
    return model.traceless_antihermitian(noise(shape, seed))


def assert_is_gradient(gradient, function, links, step=2e-4):
    """Compare with a difference quotient of fourth order, along a random direction."""
    assert np.abs(gradient - model.traceless_antihermitian(gradient)).max() < 1e-13
    x = generators(links.shape, 11)
    turn = model.exponentials(step * x)
    near, far = (
        function(each @ links) - function(model.dagger(each) @ links)
        for each in (turn, turn @ turn)
    )
    slope = (8 * near - far) / (12 * step)
    assert abs(np.vdot(gradient, x).real - slope) < 1e-9 * np.linalg.norm(gradient)
