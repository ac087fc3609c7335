"""The gauge action against loops that are multiplied out, and its gradient."""

from itertools import permutations

import model
import numpy as np
import pytest
from gradients import DECOMPOSITIONS, assert_is_gradient, field_of, gathered, on_grid

from petsc_overlap.gluonic.action import gauge_action, gauge_gradient

BETA = 2.3


def model_action(links, c1):
    u, total = np.moveaxis(links, 4, 0), 0
    for mu, nu in permutations(range(4), 2):
        double = u[mu] @ model.ahead(u[mu], mu)
        for weight, line, length in ((1 - 8 * c1) / 2, u[mu], 1), (c1, double, 2):
            there, back = line @ model.ahead(u[nu], mu, length), u[nu] @ model.ahead(line, nu)
            total += weight * np.sum(1 - np.sum(there * back.conj(), axis=(-1, -2)).real / 3)
    return BETA * total


def action_and_gradient(grid, links, c1):
    gauge = field_of(links, grid)
    return gauge_action(gauge, BETA, c1), gathered(gauge.lattice, gauge_gradient(gauge, BETA, c1))


@pytest.mark.parametrize("c1", [0, -0.331])
@pytest.mark.parametrize(("dims", "grid"), DECOMPOSITIONS)
def test_action_and_gradient(ranks, dims, grid, c1):
    links = model.rough_links(dims, 1)
    action, gradient = on_grid(ranks, grid, action_and_gradient, links, c1)
    assert action == pytest.approx(model_action(links, c1), rel=1e-14)
    assert_is_gradient(gradient, lambda varied: model_action(varied, c1), links)


def test_unit_links_have_no_action_and_no_force():
    action, gradient = action_and_gradient(None, model.flux_links((2, 3, 2, 2), (0, 0)), -1.4088)
    assert action == 0 and not gradient.any()
