"""The derivative of Q against finite differences of the model's dense matrix."""

import model
import numpy as np
import pytest
from gradients import DECOMPOSITIONS, assert_is_gradient, block, field_of, gathered, noise, on_grid

from petsc_overlap.operators.wilson_derivative import BATCH, wilson_derivative

KAPPA, PHASES = 0.19, (0.3, 1, -0.7, 0.45)


def derivative(grid, links, bc, csw, spinors):
    """`spinors` is indexed [left or right, k, t, z, y, x, 12]."""
    gauge = field_of(links, grid)
    left, right = (np.array([block(gauge.lattice, x).ravel() for x in each]) for each in spinors)
    return gathered(gauge.lattice, wilson_derivative(gauge, bc, KAPPA, csw, left, right))


@pytest.mark.parametrize(
    ("bc", "phases", "csw", "count"),
    [("antiperiodic", (0, 0, 0, 1), 0, 1), (PHASES, PHASES, 1.3, BATCH + 1)],
)
def test_against_the_dense_operator(bc, phases, csw, count):
    links = model.rough_links((3, 2, 2, 3), 1)
    spinors = noise((2, count, *links.shape[:4], 12), 2)
    left, right = spinors.reshape(2, count, -1)

    def function(varied):
        q = model.times_gamma5(model.wilson(varied, KAPPA, phases, csw))
        return np.vdot(left.T, q @ right.T).real

    assert_is_gradient(derivative(None, links, bc, csw, spinors), function, links)


@pytest.mark.parametrize("csw", [0, 1.3])
@pytest.mark.parametrize(("dims", "grid"), DECOMPOSITIONS)
def test_ranks_and_precisions_agree(ranks, dims, grid, csw):
    links = model.rough_links(dims, 3)
    spinors = noise((2, 2 * BATCH + 1, *links.shape[:4], 12), 4).astype(np.complex64)
    alone = derivative(None, links, PHASES, csw, spinors.astype(complex))
    for dtype in np.complex64, np.complex128:
        shared = on_grid(ranks, grid, derivative, links, PHASES, csw, spinors.astype(dtype))
        assert np.abs(shared - alone).max() < 1e-13


def test_spinors_that_do_not_fit_are_refused():
    gauge, spinors = field_of(model.rough_links((2,) * 4, 5)), noise((2, 192), 6)
    for left in spinors[:1], spinors[:, :96], spinors.astype(np.complex64):
        with pytest.raises(ValueError, match=r"shapes|type"):
            wilson_derivative(gauge, "periodic", KAPPA, 0, left, spinors)
